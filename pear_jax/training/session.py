"""`train`: find the data, start or resume the run, and hand it to the loop."""

import dataclasses
import logging
from contextlib import ExitStack

from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.errors import InputError
from pear_jax.grids import parse_grid
from pear_jax.kernels.backends import pallas_only_for
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.config import Config
from pear_jax.runs.hosts import decided_by_first_host, is_first_host, together
from pear_jax.runs.mesh import make_mesh
from pear_jax.runs.run import Run, TrainingData, is_run
from pear_jax.storage import Location, PathLike, check_writable, locate
from pear_jax.training import folder
from pear_jax.training.augmentation import check_mirror
from pear_jax.training.backend_choice import chosen_backend
from pear_jax.training.configs import load_config
from pear_jax.training.host_checks import check_hosts_agree, check_hosts_share
from pear_jax.training.loop import Trainer
from pear_jax.training.model_checks import check_trainable
from pear_jax.training.periods import choose_periods
from pear_jax.training.preparation import draft_run, with_statistics
from pear_jax.training.tasks import task_for

_SIMULATED_DAYS = 60

_log = logging.getLogger(__name__)


def train(
    config: Config | PathLike,
    data: PathLike | Store | None,
    out: PathLike,
    *,
    train: str | None = None,
    valid: str | None = None,
    overwrite: bool = False,
) -> Run:
    """Train `config` (a name, a TOML file or a `Config`) on a store, or resume the run at `out`.

    Periods are `START/END`. Without `data`, the simulator supplies it.
    """
    enable_compilation_cache()
    with together(), ExitStack() as stack:
        # No trial before the one that all hosts hold together.
        stack.enter_context(pallas_only_for(frozenset()))
        config, path = load_config(config), locate(out)
        decided_by_first_host(lambda: check_writable(path))
        store = Store.open(data) if data else _simulated_store(config)
        # Only the first host looks, as the others might look after it has begun to write.
        saved = decided_by_first_host(lambda: None if overwrite else _resumable_data(path))
        draft = draft_run(path, config, store, *_periods(store, train, valid, saved))
        check_trainable(draft)
        check_hosts_agree(draft, store)
        check_mirror(draft, resuming=bool(saved))
        blocks = task_for(draft).cell_blocks()
        mesh = make_mesh(config.execution, config.training.batch_size, blocks)

        if is_first_host():
            inputs = [store.path, *filter(None, [config.training.init_from])]
            stack.enter_context(folder.claimed(path, overwrite, inputs))
            if not (saved or overwrite) and _resumable_data(path):
                raise InputError(
                    f"another trainer has written {path} since this one started.\n"
                    "Run the same command to resume that run, or choose another --out."
                )
        check_hosts_share(path)
        step = decided_by_first_host(lambda: _resume(draft)) if saved else 0
        if not saved:
            run = with_statistics(draft, store)
            decided_by_first_host(lambda: folder.start(run, overwrite))
        run = Run.open(path)
        with chosen_backend(run, store, mesh, step):
            Trainer(run, store, mesh, step).run()
        return Run.open(path)


def _resumable_data(path: Location) -> TrainingData | None:
    """What the run at `path` trains on, if there is one with a checkpoint."""
    run = Run.open(path) if is_run(path) else None
    return run.data if run and run.checkpoints.steps() else None


def _periods(
    store: Store, train: str | None, valid: str | None, saved: TrainingData | None
) -> tuple[Period, Period | None]:
    if not saved:
        return choose_periods(store, train, valid)
    # The recorded periods stand, so that times appended to the store change nothing.
    train = train or saved.train.format(saved.calendar)
    valid = valid or (saved.valid.format(saved.calendar) if saved.valid else None)
    training, validation = choose_periods(store, train, valid)
    return training, validation if valid else None


def _resume(draft: Run) -> int:
    saved = Run.open(draft.path)
    if not saved.checkpoints.can_resume():
        raise InputError(
            f"{saved.path} holds weights, and no optimiser's state to resume from.\n"
            f"Choose another --out, and pass --set init_from={saved.path}."
        )
    folder.check_same_run(saved, draft)
    step = saved.checkpoints.read_latest("model", "training")[0].step
    before, recipe = saved.config.training.steps, draft.config.training
    if step > (recipe.steps or 0):
        raise InputError(
            f"{saved.path} has already taken {step} steps, and --steps is the total.\n"
            f"Pass more than {step} to go on."
        )
    if before != recipe.steps and (recipe.schedule != "constant" or len(recipe.stages) > 1):
        _log.warning("the schedule now spans %d steps, and no longer %d.", recipe.steps, before)
    saved.checkpoints.discard_after(step)
    dataclasses.replace(saved, config=draft.config, data=draft.data).save()
    return step


def _simulated_store(config: Config) -> Store:
    from pear_jax.simulation.simulator import default_store  # Dinosaur is slow to import.

    _log.info("No --data given: training on a simulated atmosphere, not on real weather.")
    settings = parse_grid(config.grid), _SIMULATED_DAYS, config.forecast.step or "6h"
    # Hosts that share the first one's disk then find the store there.
    decided_by_first_host(lambda: default_store(*settings).path)
    return default_store(*settings)
