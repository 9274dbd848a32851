"""`pear evaluate` of served forecasts in WeatherBench 2's layout, at ten times the starts."""

import sys
import tempfile
from pathlib import Path

from benchmarks.commands import Cost, run_pear
from benchmarks.harness import report
from benchmarks.sources import served, times_from, write_weatherbench, write_weatherbench_forecast
from benchmarks.targets import growth
from pear_jax import ingest
from pear_jax.cli.terminal import run_command

_FIRST_START, _DAYS_BEFORE = "2020-01-05", 4


def measure(folder: Path, starts: int, days: int, rows: int) -> tuple[Cost, float, int]:
    """The cost, the megabytes of forecasts, and how often the busiest chunk was fetched."""
    hours = range(0, 24 * days + 1, 24)
    store = folder / f"{starts}.zarr"
    write_weatherbench_forecast(store, times_from(_FIRST_START, starts, 12), hours, rows)
    with served(folder) as server:
        flags = "--data", folder / "truth.zarr", "--out", folder / f"scores_{starts}"
        cost = run_pear("evaluate", f"{server.url}/{store.name}", *flags, "--no-diagnostics")
    fetches = [count for path, count in server.asked.items() if path.endswith(".0.0")]
    return cost, 4e-6 * 69 * starts * days * rows * (2 * rows - 2), max(fetches)


def main(
    starts: int = 32, days: int = 5, rows: int = 33, out: Path = Path("out/scoring_files.json")
) -> None:
    """Score synthetic forecasts of 69 fields, over loopback.

    Args:
        starts: The smaller number of starts, twelve hours apart.
        days: The longest lead, with a forecast for each day.
        rows: Latitudes; 33 is 5.625 degrees, as in WeatherBench 2's coarsest stores.
        out: Where to write the figures.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, count = Path(name), 10 * starts + 2 * (days + _DAYS_BEFORE)
        raw = write_weatherbench(folder / "raw.zarr", times_from("2020-01-01", count, 12), rows, 32)
        ingest(raw, folder / "truth.zarr", f"{rows}x{2 * rows - 2}")
        small, large = (measure(folder, size, days, rows) for size in (starts, 10 * starts))
    (row,) = growth("10 times the starts", {"evaluate": small[0]}, {"evaluate": large[0]})
    report([row], out, megabytes_scored=large[1], most_fetches_of_a_chunk=large[2])


if __name__ == "__main__":
    sys.exit(run_command(main))
