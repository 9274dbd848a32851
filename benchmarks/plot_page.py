"""The size and the time of `pear plot`'s page for ten days of 69 fields at nside 64.

The fields are synthetic: random waves with a power-law spectrum, and the spread of real weather.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import healpy
import numpy as np
from jaxtyping import Float

from benchmarks.commands import run_pear
from benchmarks.harness import report
from benchmarks.sources import climate
from pear_jax.cli.terminal import run_command
from pear_jax.data.datasets import to_dataset
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import HOUR, parse_time
from pear_jax.forecasting.files import open_forecast_file
from pear_jax.grids import HealpixGrid

_GRID, _START, _LEADS = HealpixGrid(64), parse_time("2020-01-01"), 6 * HOUR * np.arange(1, 41)
_MOST_MEGABYTES, _MOST_SECONDS = 20, 60
# The deviation, in SI units or as humidity's share of its mean, and the power of the degree by
# which variance falls.
_SPECTRA = {
    "mean_sea_level_pressure": (1300, 3),
    "10m_u_component_of_wind": (5.5, 2),
    "10m_v_component_of_wind": (5, 2),
    "2m_temperature": (15, 3),
    "geopotential": (3000, 4),
    "specific_humidity": (0.25, 1.7),
    "temperature": (12, 3),
    "u_component_of_wind": (13, 2.5),
    "v_component_of_wind": (10, 2.5),
}


def synthetic_states(seed: int) -> Iterator[Float[np.ndarray, "channel cell"]]:
    """A state for each lead, in which every field is another mix of its variable's three maps."""
    random, (degrees, _) = np.random.default_rng(seed), healpy.Alm.getlm(3 * _GRID.nside - 1)
    maps = {}
    for name, (_, slope) in _SPECTRA.items():
        size = np.sqrt(np.maximum(degrees, 5.0) ** -slope / (2 * degrees + 1)) * (degrees > 0)
        waves = size * (random.normal(size=(3, size.size, 2)) @ [1, 1j])
        rings = healpy.alm2map(waves, _GRID.nside, pol=False)
        maps[name] = np.array(rings)[:, _GRID.ring_index] / np.std(rings)
    for _ in _LEADS:
        state = []
        for name, level in PEAR_FIELDS.channels:
            mix, mean, deviation = random.normal(size=3), climate(name, level)[0], _SPECTRA[name][0]
            deviation *= mean if name == "specific_humidity" else 1
            state.append(mean + deviation * mix / np.linalg.norm(mix) @ maps[name])
        yield np.array(state, np.float32)


def write_inputs(forecast: Path, truth: Path) -> None:
    times = {
        "time": np.array([_START], "datetime64[s]"),
        "prediction_timedelta": _LEADS.astype("timedelta64[s]"),
    }
    first = {name: values[:1] for name, values in times.items()}
    blank = np.zeros((1, 1, PEAR_FIELDS.size, _GRID.size), np.float32)
    layout = to_dataset(blank, _GRID, PEAR_FIELDS, first)
    with open_forecast_file(forecast, layout, times, False, []) as arrays:
        for step, state in enumerate(synthetic_states(0)):
            for name, values in to_dataset(state, _GRID, PEAR_FIELDS).items():
                arrays[str(name)][0, step] = values.values
    with write_store(truth, _GRID, PEAR_FIELDS) as writer:
        for lead, state in zip(_LEADS, synthetic_states(1), strict=True):
            writer.append(np.array([_START + lead]), state[None])


def main(out: Path = Path("out/plot_page.json")) -> None:
    """Time the whole command, from a forecast file on a local disk.

    Args:
        out: Where the figures go. The last page is kept beside it.
    """
    with tempfile.TemporaryDirectory() as folder:
        forecast, truth = Path(folder, "synthetic.nc"), Path(folder, "truth.zarr")
        page = out.with_suffix(".html")
        write_inputs(forecast, truth)
        cases = {
            "forecast": (),
            "with truth": ("--truth", truth),
        }
        rows = []
        for name, flags in cases.items():
            cost = run_pear("plot", forecast, "--out", page, "--overwrite", *flags)
            print(f"{name}, {cost.seconds:.0f} s:\n{cost.output}", flush=True)
            size = page.stat().st_size / 1e6
            row = {"page": name, "MB": size, "seconds": cost.seconds, "memory (MB)": cost.megabytes}
            rows.append(row | {"met": size < _MOST_MEGABYTES and cost.seconds < _MOST_SECONDS})
    report(rows, out)


if __name__ == "__main__":
    sys.exit(run_command(main))
