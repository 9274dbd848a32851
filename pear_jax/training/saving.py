"""The training state to and from checkpoints, written while training goes on."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import jax
import numpy as np
import optax
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import keystr

from pear_jax.errors import InputError
from pear_jax.runs.checkpoints import Checkpoints, Items, Progress
from pear_jax.runs.hosts import is_first_host
from pear_jax.training.step import Steps, TrainState

_WRAPPERS = ("inner_states", "inner_state")


class Saver:
    """Writes checkpoints in the background.

    They hold whole arrays, so any number of devices can resume from them.
    """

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
        """Copy the state and start writing it. A failed write is raised by the next call.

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
    training = dict(zip(_names(state.optimiser), jax.tree.leaves(state.optimiser), strict=True))
    if state.average:
        training |= {f"weights/{name}": weight for name, weight in state.weights.items()}
    return {"model": (state.average or state.weights) | state.constants, "training": training}


def from_items(items: Items, like: TrainState) -> TrainState:
    """The state in a checkpoint's items. An optimiser state that does not fit is refused."""
    model, training = items["model"], items["training"]
    expected, structure = jax.tree.flatten(like.optimiser)
    names = _names(like.optimiser)
    saved = {name: x for name, x in training.items() if not name.startswith("weights/")}
    if "optimiser/0" in saved:
        saved = _named_by_position(saved, names)
    wanted = {name: leaf.shape for name, leaf in zip(names, expected, strict=True)}
    if misfits := wanted.items() ^ {name: x.shape for name, x in saved.items()}.items():
        raise InputError(
            f"the checkpoint's optimiser state does not fit Optax {optax.__version__}, first at "
            f"{min(misfits)[0]}.\nInstall the Optax that the run was trained with, or start a new "
            "run with --set init_from=RUN."
        )
    return TrainState(
        weights={name: training.get(f"weights/{name}", model[name]) for name in like.weights},
        optimiser=jax.tree.unflatten(structure, [saved[name] for name in names]),
        average={name: model[name] for name in like.average},
        constants={name: model[name] for name in like.constants},
    )


def _names(optimiser: Any) -> list[str]:
    """Name each array by its field and its weight, like `optimiser/nu/head/kernel`.

    Places in a chain are left out, so a link may come or go. Namesakes are numbered.
    """
    names, seen = [], Counter[str]()
    for path, _ in jax.tree.leaves_with_path(optimiser):
        keys = [key for key in path if not isinstance(key, jax.tree_util.SequenceKey)]
        parts = [
            str(part) for key in keys if (part := keystr((key,), simple=True)) not in _WRAPPERS
        ]
        name = "/".join(["optimiser", *(parts or ["state"])]).replace(".", "/")
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}/{seen[name]}")
    return names


def _named_by_position(saved: dict[str, np.ndarray], names: list[str]) -> dict[str, np.ndarray]:
    """Name the arrays of a run of format 1, which numbered them in the order of Optax 0.2.9.

    That order is alphabetical: adam before muon; count, mu, then ns_coeffs or nu; then by weight.
    """
    arrays = (saved[f"optimiser/{index}"] for index in range(len(saved)))
    unexpected = (f"optimiser/{index}" for index in range(len(names), len(saved)))
    return dict(zip([*sorted(names), *unexpected], arrays, strict=False))
