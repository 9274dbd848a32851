"""Training samples per second onto the device, against the raw read rate of the same store."""

import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from benchmarks.harness import report, time_interleaved
from pear_jax.cli.terminal import run_command
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.loader import shuffled_batches
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import DAY
from pear_jax.grids import HealpixGrid
from pear_jax.runs.config import Stage
from pear_jax.runs.mesh import make_mesh
from pear_jax.training.configs import load_config
from pear_jax.training.feed import device_batches
from pear_jax.training.periods import choose_periods
from pear_jax.training.preparation import draft_run
from pear_jax.training.step import Steps
from pear_jax.training.tasks import task_for


def write_random_store(path: Path, times: int) -> Store:
    grid, random = HealpixGrid(64), np.random.default_rng(0)
    state = random.random((1, PEAR_FIELDS.size, grid.size), np.float32)
    with write_store(path, grid, PEAR_FIELDS) as writer:
        for day in range(times):
            writer.append(np.array([day * DAY]), state)
    return Store.open(path)


def raw_read(store: Store, count: int, threads: int) -> Callable[[], object]:
    """The bytes of `count` pairs of states, from their files into memory."""
    pairs = np.random.default_rng(0).integers(store.times.size - 1, size=(count, 1)) + np.arange(2)

    def read() -> int:
        with ThreadPoolExecutor(threads) as pool:
            return sum(pool.map(lambda pair: store.read(pair).size, pairs))

    return read


def loader(store: Store, count: int, batch_size: int) -> Callable[[], object]:
    """`count` samples as the training loop gets them."""
    config = load_config("pear_nside64", f"batch_size={batch_size}")
    task = task_for(draft_run(Path(), config, store, *choose_periods(store, None, None)))
    steps = Steps(task, make_mesh(config.execution, batch_size, 1, jax.devices()[:1]))
    samples = task.samples(store, task.run.data.train, Stage(), True)
    order = shuffled_batches(len(samples), batch_size, seed=0)

    def load() -> None:
        for batch in device_batches(steps, samples, order, range(count // batch_size)):
            jax.block_until_ready(batch)

    return load


def peak_megabytes(function: Callable[[], object]) -> float:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main(
    times: int = 12, samples: int = 200, rounds: int = 3, out: Path = Path("out/loader.json")
) -> None:
    """Measure on stores of random numbers at nside 64 with 69 fields.

    Args:
        times: Times in the short store; the long one has ten times as many.
        samples: Samples per round.
        rounds: Interleaved rounds, after one to warm up.
        out: Where to write the figures.
    """
    with tempfile.TemporaryDirectory() as folder:
        short, long = (write_random_store(Path(folder, str(n)), n) for n in (times, 10 * times))
        raw = {f"raw read, threads: {n}": raw_read(long, samples, n) for n in (1, 2)}
        loaders = {f"loader, batch {n}": loader(long, samples, n) for n in (1, 4)}
        timings = time_interleaved(raw | loaders, rounds)
        peaks = {
            f"peak_MB_with_{times}_times": peak_megabytes(loader(short, samples, 1)),
            f"peak_MB_with_{10 * times}_times": peak_megabytes(loaders["loader, batch 1"]),
        }
    fastest = min(timings[name].median for name in raw)
    rows = [
        {"": name, "time": t, "samples/s": samples / t.median, "% of raw": 100 * fastest / t.median}
        for name, t in timings.items()
    ]
    report(rows, out, **peaks)


if __name__ == "__main__":
    sys.exit(run_command(main))
