"""69 fields from 0.25 degrees to HEALPix, against `xarray.interp`, which the PEAR authors use."""

import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.harness import report, time_interleaved
from pear_jax.cli.terminal import run_command
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.grids.regrid import Method, regridder

METHODS: tuple[Method, ...] = ("bilinear", "conservative")


def main(nside: int = 64, rounds: int = 5, out: Path = Path("out/regrid.json")) -> None:
    """Time one state of random numbers that is already in memory.

    Args:
        nside: The target grid.
        rounds: Interleaved rounds, after one to warm up.
        out: Where to write the figures.
    """
    source, target = LatLonGrid.equiangular(721, 1440), HealpixGrid(nside)
    values = np.random.default_rng(0).random((69, source.size), np.float32)
    axes = {"field": range(69), "latitude": list(source.latitudes), "longitude": source.longitudes}
    labelled = xr.DataArray(values.reshape(69, *source.shape), axes)
    cells = {
        "latitude": xr.DataArray(target.cell_latitudes, dims="cell"),
        "longitude": xr.DataArray(target.cell_longitudes, dims="cell"),
    }
    contenders = {"xarray.interp": lambda: labelled.interp(cells).values}
    rows: dict[str, dict[str, object]] = {"xarray.interp": {}}
    for method in METHODS:
        start = time.perf_counter()
        regrid = regridder(source, target, method)
        regrid(values[0])
        rows[method] = {"matrix, once (s)": time.perf_counter() - start}
        contenders[method] = lambda regrid=regrid: regrid(values)  # type: ignore[misc]

    timings = time_interleaved(contenders, rounds)
    means = contenders["conservative"]().mean(axis=1, dtype=float)
    true_means = np.array([field @ source.area_weights for field in values]) / source.size
    difference = contenders["bilinear"]() - contenders["xarray.interp"]()
    baseline = timings["xarray.interp"].median
    report(
        [{"": n, "time": t, "speed-up": baseline / t.median} | rows[n] for n, t in timings.items()],
        out,
        bilinear_against_xarray=float(np.nanmax(np.abs(difference))),
        conservative_change_of_mean=float(np.abs(means / true_means - 1).max()),
    )


if __name__ == "__main__":
    sys.exit(run_command(main))
