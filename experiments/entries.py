"""Train the entries of an experiment, in turn or side by side."""

import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing.queues import SimpleQueue
from pathlib import Path
from typing import Any

from pear_jax.errors import InputError
from pear_jax.runs.config import Config
from pear_jax.runs.run import Run
from pear_jax.storage import Location
from pear_jax.training import session

Entry = tuple[Config, Location, Path] | tuple[Config, Location, Path, dict[str, str]]
"""A config, its store and its run's folder, and any options of its own for `train`."""


def train_all(entries: Sequence[Entry], workers: int, **options: Any) -> list[Run]:
    """A small model keeps little more than one core busy, so more workers finish sooner.

    A run that starts from the one before it in `entries` waits for it.
    """
    if workers < 1:
        raise InputError(f"--workers is {workers}.\nPass 1 or more.")
    lineages: list[list[Entry]] = []
    for entry in entries:
        if not (lineages and entry[0].training.init_from == str(lineages[-1][-1][2])):
            lineages.append([])
        lineages[-1].append(entry)
    train = partial(_train, options=options)
    if workers == 1:
        return [Run.open(path) for paths in map(train, lineages) for path in paths]
    # A forked process would inherit JAX's threads half-made.
    context = multiprocessing.get_context("spawn")
    numbers = context.SimpleQueue()
    for number in range(workers):
        numbers.put(number)
    with ProcessPoolExecutor(workers, context, _start_worker, (numbers, workers)) as pool:
        return [Run.open(path) for paths in pool.map(train, lineages) for path in paths]


def _start_worker(numbers: SimpleQueue, workers: int) -> None:
    """Keep to a share of the cores, so that the workers' threads do not wait for one another."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[numbers.get() % len(cores) :: workers])


def _train(lineage: list[Entry], options: dict[str, Any]) -> list[Location]:
    return [
        session.train(config, store, folder, **options | dict(*own)).path
        for config, store, folder, *own in lineage
    ]
