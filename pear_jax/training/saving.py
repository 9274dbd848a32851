"""The training state to and from checkpoints, written while training goes on."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from pear_jax.runs.checkpoints import Checkpoints, Items, Progress
from pear_jax.runs.hosts import is_first_host
from pear_jax.training.step import Steps, TrainState


class Saver:
    """Checkpoints hold whole arrays, so any number of devices can resume from them."""

    def __init__(self, checkpoints: Checkpoints, steps: Steps) -> None:
        self._checkpoints = checkpoints
        self._gather = jax.jit(
            lambda x: x, out_shardings=NamedSharding(steps.mesh, PartitionSpec())
        )
        self._sharded = steps.execution.shard_optimiser
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="checkpoint")
        self._pending: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.shutdown()
        self._wait()

    def save(
        self, progress: Progress, state: TrainState, before: Callable[[], None] | None = None
    ) -> None:
        """Return once the state is copied; a failed write is raised by the next call.

        `before` runs in the background too, and ends before the checkpoint appears.
        """
        if self._sharded:
            state = state._replace(optimiser=self._gather(state.optimiser))
        if is_first_host():
            self._wait()
            items = _to_items(jax.tree.map(lambda x: np.array(x.addressable_data(0)), state))
            self._pending = self._writer.submit(self._write, progress, items, before)

    def _write(self, progress: Progress, items: Items, before: Callable[[], None] | None) -> None:
        if before:
            before()
        self._checkpoints.write(progress, items)

    def _wait(self) -> None:
        pending, self._pending = self._pending, None
        if pending:
            pending.result()


def _to_items(state: TrainState) -> Items:
    moments = jax.tree.leaves(state.optimiser)
    training = {f"optimiser/{index}": leaf for index, leaf in enumerate(moments)}
    if state.average:
        training |= {f"weights/{name}": weight for name, weight in state.weights.items()}
    return {"model": (state.average or state.weights) | state.constants, "training": training}


def from_items(items: Items, like: TrainState) -> TrainState:
    model, training = items["model"], items["training"]
    moments: Any = jax.tree.structure(like.optimiser)
    return TrainState(
        weights={name: training.get(f"weights/{name}", model[name]) for name in like.weights},
        optimiser=moments.unflatten(training[f"optimiser/{i}"] for i in range(moments.num_leaves)),
        average={name: model[name] for name in like.average},
        constants={name: model[name] for name in like.constants},
    )
