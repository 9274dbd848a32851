"""Batches in an order that depends on the seed and the step alone, read by Grain."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import grain
import numpy as np
from jaxtyping import Int

from pear_jax.data.store import aligned_empty

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Samples:
    """A task's examples. `load` runs in threads, so it uses NumPy only."""

    times: Int[np.ndarray, "sample"]
    load: Callable[[int, np.random.Generator], Arrays]
    dropped: int = 0
    """Examples lost to gaps in the time axis."""

    def __len__(self) -> int:
        return self.times.size


def shuffled_batches(samples: int, batch_size: int, seed: int) -> grain.MapDataset:
    """Endless batches of indices. Each epoch is a new permutation; batches run across its end."""
    return grain.MapDataset.range(samples).shuffle(seed).repeat().batch(batch_size)


def load_batches(
    samples: Samples,
    batches: grain.MapDataset | Sequence[np.ndarray],
    steps: range,
    seed: int,
    rows: Sequence[int],
    threads: int = 2,
) -> Iterator[Arrays]:
    """Yield the `rows` of `batches[step]` that this host needs, read ahead in threads.

    A sample's randomness comes from the seed, step and row, so it is the same for any number of
    hosts and after any restart.
    """

    def load(step: int) -> Arrays:
        indices = batches[step]
        loaded = [samples.load(indices[r], np.random.default_rng([seed, step, r])) for r in rows]
        return {name: _stacked([np.asarray(one[name]) for one in loaded]) for name in loaded[0]}

    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=threads)
    dataset = grain.MapDataset.range(steps.start, steps.stop).map(load).to_iter_dataset(options)
    iterator = iter(dataset)
    try:
        yield from iterator
    finally:
        iterator.close()


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    if len(arrays) == 1:
        return arrays[0][None]
    return np.stack(arrays, out=aligned_empty((len(arrays), *arrays[0].shape), arrays[0].dtype))
