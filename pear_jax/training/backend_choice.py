"""One back end for a run on GPUs or TPUs: the same on all hosts, and the same after resuming."""

import dataclasses
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from jax.sharding import Mesh

from pear_jax.data.store import Store
from pear_jax.kernels import backends
from pear_jax.runs.hosts import decided_by_first_host, from_every_host
from pear_jax.runs.run import Backend, Run
from pear_jax.training.optimisers import phases
from pear_jax.training.step import Steps
from pear_jax.training.tasks import task_for
from pear_jax.training.tracing import traced_training, traced_validation

if TYPE_CHECKING:
    from pear_jax.kernels.kinds import Kind
    from pear_jax.kernels.trial import Trial

_log = logging.getLogger(__name__)


@contextmanager
def chosen_backend(run: Run, store: Store, mesh: Mesh, step: int) -> Iterator[None]:
    """Settle what `auto` means for a run that has taken `step` steps, and record it there."""
    if step == run.config.training.steps:
        yield
        return
    undecided = backends.requested_backend() == "auto" and not backends.tracing_for_cpu()
    with backends.pallas_only_for(_vetted(run, store, mesh, step) if undecided else frozenset()):
        used = Backend(backends.active_backend(), backends.target_device())

        def record() -> None:
            if used != run.backend:
                dataclasses.replace(run, backend=used).save_record()

        decided_by_first_host(record)
        yield


def _vetted(run: Run, store: Store, mesh: Mesh, step: int) -> frozenset["Kind"]:
    """The kinds of call that take Pallas: all of the run's, or none."""
    from pear_jax.kernels import trial  # Importing Pallas takes a while.
    from pear_jax.kernels.kinds import WindowKind

    device = backends.target_device()
    # Runs that record nothing are from a time when `auto` meant einsum.
    before = run.backend or Backend("einsum", device)
    resuming = decided_by_first_host(lambda: step > 0 and before.device == device)
    if resuming and before.name != "pallas":
        _log.info("Keeping einsum, which the run has used so far; PEAR_KERNELS overrides that.")
        return frozenset()
    training, validation = _kinds_in(run, store, mesh)
    kinds = list(dict.fromkeys(training + validation))
    # The dense kernels are laid out to suit attention, and would only disturb other models.
    if not any(isinstance(kind, WindowKind) for kind in kinds):
        return frozenset()
    timed = [] if resuming else training
    untimed = [kind for kind in kinds if kind not in timed]
    verdict = _of_all_hosts(from_every_host(lambda: trial.try_pallas(timed, untimed)))
    verdict.announce()
    return frozenset(kinds if verdict.winner == "pallas" else ())


def _of_all_hosts(trials: list["Trial"]) -> "Trial":
    """The first failure, or else the times of the slowest host, which sets the pace."""
    for host, one in enumerate(trials):
        if one.failure:
            place = f"on host {host}, " if len(trials) > 1 else ""
            return dataclasses.replace(one, failure=place + one.failure)
    seconds = {name: max(one.seconds[name] for one in trials) for name in trials[0].seconds}
    return dataclasses.replace(trials[0], seconds=seconds)


def _kinds_in(run: Run, store: Store, mesh: Mesh) -> list[list["Kind"]]:
    """The kinds of call in the training step, and those in validation, which is in float32."""
    task, recipe = task_for(run), run.config.training
    steps, stage = Steps(task, mesh), phases(recipe, recipe.steps or 0)[0].stage
    example = task.example(store, stage)

    def met_by(trace: Callable[..., object]) -> list["Kind"]:
        # A kernel that cannot be traced is noted, and fails its trial. Other errors come again.
        with backends.pallas_only_for(survey := _Survey()), suppress(Exception):
            trace(steps, stage, example)
        return list(survey.kinds)

    return [met_by(traced_training), met_by(traced_validation)]


class _Survey:
    """Notes each kind of call that asks for Pallas. It admits all, or their parts would ask too."""

    def __init__(self) -> None:
        self.kinds: dict = {}

    def __contains__(self, kind: object) -> bool:
        self.kinds[kind] = None
        return True
