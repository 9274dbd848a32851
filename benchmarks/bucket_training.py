"""The rate of training from a bucket that answers late, against the same store on the disk."""

import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.buckets import Emulator
from pear_jax.progress import Update, shown_by
from pear_jax.storage import PathLike, local_copy
from pear_jax.training.configs import load_config
from pear_jax.training.session import train

_SETTLING_STEPS, _READ_AHEAD = 4, 12
"""Left out at the start and at the end, so that each timed step also has a batch to read."""


def seconds_per_step(
    emulator: Emulator, store: str, folder: Path, steps: int = 16, rounds: int = 2
) -> dict[str, float]:
    """Train `pear_nside64` from each in turns, with 50 ms of latency. Runs go beside the store."""
    seconds: dict[str, list[float]] = {"disk": [], "bucket": []}
    with local_copy(store) as copy:
        emulator.latency = 0.05
        for _ in range(rounds):
            seconds["disk"].append(_timed(copy, folder / "timed", steps))
            seconds["bucket"].append(_timed(store, f"{emulator.address}/timed", steps))
        emulator.latency = 0
    return {name: statistics.mean(taken) for name, taken in seconds.items()}


def _timed(store: PathLike, out: PathLike, steps: int) -> float:
    ends: dict[int, float] = {}

    @contextmanager
    def clock(description: str, total: int) -> Iterator[Update]:
        def note(done: int, status: str) -> None:
            if description == "Training":
                ends[done] = time.perf_counter()

        yield note

    total = _SETTLING_STEPS + steps + _READ_AHEAD
    with shown_by(clock):
        config = load_config("pear_nside64", f"steps={total}", "valid_samples=0")
        train(config, store, out, train="2007", overwrite=True)
    return (ends[_SETTLING_STEPS + steps] - ends[_SETTLING_STEPS]) / steps
