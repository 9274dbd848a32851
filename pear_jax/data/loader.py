"""Batches in an order that depends on the seed and the step alone, read by Grain."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import grain
import numpy as np
from jaxtyping import Int

from pear_jax.data.store import aligned_empty

Arrays = dict[str, np.ndarray]
Indices = Int[np.ndarray, "batch"]
Randoms = Sequence[np.random.Generator]


@dataclass(frozen=True, eq=False)
class Samples:
    """A task's examples. `load` runs in threads, so it uses NumPy only.

    It gives a whole batch, so that states can be read straight into their place in it.
    """

    times: Int[np.ndarray, "sample"]
    load: Callable[[Indices, Randoms], Arrays]
    dropped: int = 0
    """Examples lost to gaps in the time axis."""

    def __len__(self) -> int:
        return self.times.size


def one_by_one(
    load: Callable[[int, np.random.Generator], Arrays],
) -> Callable[[Indices, Randoms], Arrays]:
    """Load batches by joining single examples, which costs one more copy."""

    def load_batch(indices: Indices, randoms: Randoms) -> Arrays:
        loaded = [load(index, random) for index, random in zip(indices, randoms, strict=True)]
        return {name: _stacked([np.asarray(one[name]) for one in loaded]) for name in loaded[0]}

    return load_batch


def shuffled_batches(samples: int, batch_size: int, seed: int) -> grain.MapDataset:
    """Endless batches of indices. Each epoch is a new permutation; batches run across its end."""
    return grain.MapDataset.range(samples).shuffle(seed).repeat().batch(batch_size)


def batch_dataset(
    samples: Samples,
    batches: grain.MapDataset | Sequence[np.ndarray],
    steps: range,
    seed: int,
    rows: Sequence[int] | None = None,
) -> grain.MapDataset:
    """The examples of `batches[step]` at each of `steps`: all, or the `rows` that a host needs.

    A sample's randomness comes from the seed, step and row, so it is the same for any number of
    hosts and after any restart.
    """

    def load(step: int) -> Arrays:
        indices = batches[step]
        wanted = range(len(indices)) if rows is None else rows
        randoms = [np.random.default_rng([seed, step, row]) for row in wanted]
        return samples.load(np.take(indices, wanted), randoms)

    return grain.MapDataset.range(steps.start, steps.stop, steps.step).map(load)


def load_batches(
    samples: Samples,
    batches: grain.MapDataset | Sequence[np.ndarray],
    steps: range,
    seed: int,
    rows: Sequence[int],
    threads: int = 2,
) -> Iterator[Arrays]:
    """Yield the batches of `batch_dataset`, read ahead in threads."""
    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=threads)
    iterator = iter(batch_dataset(samples, batches, steps, seed, rows).to_iter_dataset(options))
    try:
        yield from iterator
    finally:
        iterator.close()


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    return np.stack(arrays, out=aligned_empty((len(arrays), *arrays[0].shape), arrays[0].dtype))
