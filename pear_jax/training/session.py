"""`train`: find the data, start or resume the run, and hand it to the loop."""

import dataclasses
import logging
from contextlib import ExitStack
from pathlib import Path

from pear_jax.data.store import Store
from pear_jax.errors import InputError
from pear_jax.grids import parse_grid
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.config import Config
from pear_jax.runs.hosts import decided_by_first_host
from pear_jax.runs.mesh import make_mesh
from pear_jax.runs.run import Run, is_run
from pear_jax.storage.outputs import PathLike
from pear_jax.training import folder
from pear_jax.training.configs import load_config
from pear_jax.training.loop import Trainer
from pear_jax.training.periods import choose_periods
from pear_jax.training.preparation import draft_run, with_statistics
from pear_jax.training.tasks import task_for

_SIMULATED_DAYS = 60

_log = logging.getLogger(__name__)


def train(
    config: Config | PathLike,
    data: PathLike | None,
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
    config, path = load_config(config), Path(out)
    store = Store.open(data) if data else _simulated_store(config)
    resuming = is_run(path) and not overwrite and bool(Run.open(path).checkpoints.steps())
    if resuming:
        # The recorded periods stand, so that times appended to the store change nothing.
        saved = Run.open(path).data
        train = train or saved.train.format(saved.calendar)
        valid = valid or (saved.valid.format(saved.calendar) if saved.valid else None)
    periods = choose_periods(store, train, valid)
    if resuming and not valid:
        periods = periods[0], None
    draft = draft_run(path, config, store, *periods)
    mesh = make_mesh(config.execution, config.training.batch_size, task_for(draft).cell_blocks())

    with ExitStack() as stack:

        def prepare() -> int:
            inputs = [store.path, *map(Path, filter(None, [config.training.init_from]))]
            stack.enter_context(folder.claimed(path, overwrite, inputs))
            return _resume(draft) if resuming else _start(draft, store, overwrite)

        step = decided_by_first_host(prepare)
        Trainer(Run.open(path), store, mesh, step).run()
    return Run.open(path)


def _start(draft: Run, store: Store, overwrite: bool) -> int:
    run = with_statistics(draft, store)
    if overwrite:
        folder.clear(run.path)
    run.save()
    return 0


def _resume(draft: Run) -> int:
    saved = Run.open(draft.path)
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
    return default_store(parse_grid(config.grid), _SIMULATED_DAYS, config.forecast.step or "6h")
