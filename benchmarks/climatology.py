"""The time to fit climatology, and to load that fit, against reading the same states."""

import os
import shutil
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.harness import report, time_interleaved
from benchmarks.loader import peak_megabytes
from pear_jax.cache import cache_folder
from pear_jax.cli.terminal import run_command
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import DAY
from pear_jax.grids import HealpixGrid
from pear_jax.verification.baselines.climatology import fit_climatology


def write_daily_store(path: Path, nside: int, days: int) -> Store:
    grid, random = HealpixGrid(nside), np.random.default_rng(0)
    state = random.random((1, PEAR_FIELDS.size, grid.size), np.float32)
    with write_store(path, grid, PEAR_FIELDS) as writer:
        for day in range(days):
            writer.append(np.array([day * DAY]), state)
    return Store.open(path)


def contenders(store: Store) -> dict[str, Callable[[], object]]:
    def read() -> int:
        return sum(store.read([index]).size for index in range(store.times.size))

    def load() -> object:
        states = RegriddedStates(store, store.grid, store.fields)
        return fit_climatology(states, store.times).coefficients

    def fit() -> object:
        shutil.rmtree(cache_folder("baselines"), ignore_errors=True)
        return load()

    return {"raw read": read, "fit": fit, "second call": load}


def main(
    nside: int = 64, days: int = 730, rounds: int = 3, out: Path = Path("out/climatology.json")
) -> None:
    """Measure on a daily store of random numbers with 69 fields, which takes 10 GB by default.

    Args:
        nside: The store's grid.
        days: Times in the store. With fewer than 365, only a mean is fitted.
        rounds: Interleaved rounds, after one to warm up.
        out: Where to write the figures.
    """
    cpu: dict[str, list[float]] = defaultdict(list)

    def metered(name: str, work: Callable[[], object]) -> Callable[[], None]:
        def run() -> None:
            start = time.process_time()
            work()
            cpu[name].append(time.process_time() - start)

        return run

    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        works = contenders(write_daily_store(Path(folder, "store.zarr"), nside, days))
        timings = time_interleaved({name: metered(name, works[name]) for name in works}, rounds)
        peak = peak_megabytes(works["fit"])
    seconds = {name: float(np.median(taken[1:])) for name, taken in cpu.items()}
    rows = [
        {
            "": name,
            "time": timing,
            "over raw read": timing.median / timings["raw read"].median,
            "CPU ms a state": 1e3 * seconds[name] / days,
            "CPU over raw read": seconds[name] / seconds["raw read"],
        }
        for name, timing in timings.items()
    ]
    report(rows, out, peak_MB_of_the_fit=peak)


if __name__ == "__main__":
    sys.exit(run_command(main))
