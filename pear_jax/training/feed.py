"""From host arrays to arrays spread over the mesh, each host supplying its own share."""

from collections.abc import Iterator, Sequence
from typing import Any

import grain
import jax
import numpy as np
from jax.sharding import NamedSharding

from pear_jax.data.loader import Samples, load_batches
from pear_jax.data.store import Store
from pear_jax.runs.hosts import DeferredError, wait_for_hosts
from pear_jax.training.step import Steps
from pear_jax.training.tasks.interface import Batch


def device_batches(
    steps: Steps,
    samples: Samples,
    batches: grain.MapDataset | Sequence[np.ndarray],
    span: range,
    store: Store | None = None,
) -> Iterator[Batch]:
    """Yield each step's batch, with the next one already on its way to the devices.

    The `store` that the samples come from sets how many batches are read at once by default.
    """
    size = steps.recipe.batch_size
    shares = NamedSharding(steps.mesh, steps.batch_spec((size,)))
    local = shares.addressable_devices_indices_map((size,)).values()
    rows = sorted({row for index in local if index for row in range(size)[index[0]]})

    def placed(array: np.ndarray) -> jax.Array:
        def share(index: Any) -> np.ndarray:
            wanted = range(size)[index[0]]
            first = rows.index(wanted.start)
            return array[first : first + len(wanted), *index[1:]]

        shape = (size, *array.shape[1:])
        sharding = NamedSharding(steps.mesh, steps.batch_spec(shape))
        return jax.make_array_from_callback(shape, sharding, share)

    threads = steps.execution.loader_threads or (store.read_ahead(2 * len(rows)) if store else 2)
    ready: Batch | None = None
    for arrays in load_batches(samples, batches, span, steps.recipe.seed, rows, threads):
        following = {name: placed(array) for name, array in arrays.items()}
        if ready is not None:
            yield ready
        ready = following
    if ready is not None:
        yield ready


def outlasting_errors(batches: Iterator[Batch], deferred: DeferredError) -> Iterator[Batch]:
    """Repeat the last batch once the loader fails, so that this host still joins each step."""
    batch = next(batches)
    wait_for_hosts()  # Nothing could stand in for the first.
    yield batch
    with deferred.catching():
        for batch in batches:
            yield batch
    while deferred.error:
        yield batch


def to_devices(arrays: Any, shardings: Any) -> Any:
    """Place a tree of arrays that every host holds whole. Copies, as the step donates them."""

    def placed(array: np.ndarray, sharding: NamedSharding) -> jax.Array:
        whole = np.asarray(array)
        return jax.make_array_from_callback(whole.shape, sharding, lambda at: np.array(whole[at]))

    return jax.tree.map(placed, arrays, shardings)
