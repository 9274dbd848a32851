"""Each command's time and memory on a coarse daily store of 4 years, and of 40."""

import shutil
from pathlib import Path

from benchmarks.commands import Cost, run_pear
from benchmarks.sources import times_from, write_weatherbench

_TINY_MODEL = ("width=8", "depths=2,0,0", "heads=1", "patch=4", "window=4")


def costs_by_years(folder: Path, years: tuple[int, int] = (4, 40)) -> dict[int, dict[str, Cost]]:
    """Both lengths find the step compiled, by a round that is not counted."""
    _costs(folder / "warm", 2)
    return {count: _costs(folder / f"{count}y", count) for count in years}


def _costs(folder: Path, years: int) -> dict[str, Cost]:
    """Training, and so statistics and climatology, takes nine tenths; the rest is scored daily."""
    folder.mkdir()
    times = times_from("1980-01-01", round(365.25 * years), hours=24)
    source = write_weatherbench(folder / "source.zarr", times, rows=10, times_per_chunk=64)
    store, run = folder / "store.zarr", folder / "run"
    commands: dict[str, tuple[object, ...]] = {
        "ingest": (source, "--nside", 4, "--out", store),
        "train": (
            "--config=pear_nside64",
            "--data",
            store,
            "--out",
            run,
            "--steps",
            20,
            "--set",
            *_TINY_MODEL,
        ),
        "forecast": (run, "--init", store, "--lead", "10d", "--out", folder / "forecast.nc"),
        "evaluate": (run, "--data", store, "--lead", "3d", "--out", folder / "scores"),
    }
    costs = {name: run_pear(name, *flags) for name, flags in commands.items()}
    shutil.rmtree(folder)
    return costs
