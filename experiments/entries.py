"""Train the entries of an experiment, in turn or side by side."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from pear_jax.allocator import retain_freed_memory
from pear_jax.errors import InputError
from pear_jax.runs.config import Config
from pear_jax.runs.run import Run
from pear_jax.storage import Location
from pear_jax.training import session

Entry = tuple[Config, Location, Path]
"""A config, its store and its run's folder."""


def train_all(entries: list[Entry], workers: int, **options: Any) -> list[Run]:
    """A small model keeps little more than one core busy, so more workers finish sooner."""
    if workers < 1:
        raise InputError(f"--workers is {workers}.\nPass 1 or more.")
    train = partial(_train, options=options)
    if workers == 1:
        return [Run.open(path) for path in map(train, entries)]
    # A forked process would inherit JAX's threads half-made.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, retain_freed_memory) as pool:
        return [Run.open(path) for path in pool.map(train, entries)]


def _train(entry: Entry, options: dict[str, Any]) -> Location:
    return session.train(*entry, **options).path
