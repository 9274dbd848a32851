"""The steps of `train`, for a loop of one's own: start a run, read batches, save weights."""

import logging
from contextlib import ExitStack

import grain
import numpy as np
from flax import nnx

from pear_jax.data.loader import Arrays, batch_dataset, shuffled_batches
from pear_jax.data.store import Store
from pear_jax.errors import InputError
from pear_jax.runs.checkpoints import Progress
from pear_jax.runs.config import Config, Stage
from pear_jax.runs.hosts import decided_by_first_host, is_first_host, together
from pear_jax.runs.run import Run
from pear_jax.runs.weights import shapes_of, weights_of
from pear_jax.storage import PathLike, check_output, locate
from pear_jax.training import folder
from pear_jax.training.augmentation import check_mirror
from pear_jax.training.configs import load_config
from pear_jax.training.periods import choose_periods
from pear_jax.training.preparation import draft_run, initial_model, with_statistics
from pear_jax.training.tasks import task_for
from pear_jax.training.tasks.forecast import ForecastTask

_log = logging.getLogger(__name__)


def start_run(
    config: Config | PathLike,
    data: PathLike | Store,
    out: PathLike,
    *,
    train: str | None = None,
    valid: str | None = None,
    overwrite: bool = False,
) -> Run:
    """Measure the training times, and write a run that has no weights yet.

    The arguments are those of `train`. To go on with a run, use `Run.open` and `Run.model`.
    """
    with together(), ExitStack() as stack:
        config, store, path = load_config(config), Store.open(data), locate(out)
        inputs = [store.path, *filter(None, [config.training.init_from])]
        decided_by_first_host(lambda: check_output(path, overwrite, inputs))
        draft = draft_run(path, config, store, *choose_periods(store, train, valid))
        check_mirror(draft, resuming=False)
        if is_first_host():
            stack.enter_context(folder.claimed(path, overwrite, inputs))
        run = with_statistics(draft, store)
        decided_by_first_host(lambda: folder.start(run, overwrite))
    return run


def new_model(run: PathLike | Run) -> nnx.Module:
    """The run's network with the weights that `train` would start from."""
    return initial_model(task_for(Run.open(run)))


def normalised_batches(
    run: PathLike | Run,
    data: PathLike | Store,
    steps: int | range | None = None,
    *,
    rollout: int = 1,
    validation: bool = False,
) -> grain.IterDataset:
    """The batches that `train` would see at `steps`, in the run's normalised units.

    A batch is a dict of NumPy arrays: `history` (batch, time, channel, cell), from oldest to
    newest; `forcings` (batch, rollout, forcing, cell), at the start of each step; and `targets`
    (batch, rollout, channel, cell). The config sets the batch size, the seed and the augmentation.

    Args:
        run: From `start_run`, or its folder.
        data: The store that the run was started on.
        steps: A count, or a range to go on from a later step. By default the config's.
        rollout: Steps ahead in each sample.
        validation: Go through the validation period once, in order and without augmentation.
    """
    run, store = Run.open(run), Store.open(data)
    recipe = run.config.training
    period = run.data.valid if validation else run.data.train
    if store.grid != run.data.grid:
        raise InputError(
            f"{store.path} is on {store.grid}, and {run.path} on {run.data.grid}.\n"
            "Pass the store that the run was started on."
        )
    task = ForecastTask(run)
    samples = period and task.samples(store, period, Stage(rollout=rollout), not validation)
    if not samples:
        raise InputError(
            f"{store.path} has no sample of {task.history + rollout} times in the "
            f"{'validation' if validation else 'training'} period of {run.path}.\n"
            "Shorten the rollout, or start the run with a longer period."
        )
    if "rotations" in recipe.augment and not validation:
        _log.warning("the `rotations` augmentation is left to your step: see `grids.rotate`.")
    if validation:
        order = grain.MapDataset.range(len(samples)).batch(recipe.batch_size)
        most = len(order)
    else:
        order = shuffled_batches(len(samples), recipe.batch_size, recipe.seed)
        most = recipe.steps or 0
    span = steps if isinstance(steps, range) else range(most if steps is None else steps)
    if validation:
        span = range(span.start, min(span.stop, most))

    def normalised(batch: Arrays) -> Arrays:
        history, targets = np.split(run.statistics.normalise(batch["states"]), [task.history], 1)
        return {"history": history, "forcings": batch["forcings"], "targets": targets}

    threads = run.config.execution.loader_threads or store.read_ahead(2 * recipe.batch_size)
    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=threads)
    return batch_dataset(samples, order, span, recipe.seed).map(normalised).to_iter_dataset(options)


def save_weights(run: PathLike | Run, model: nnx.Module, step: int) -> None:
    """Add a checkpoint, with which the run forecasts and is scored. The latest two are kept."""
    run = Run.open(run)
    wanted, found = shapes_of(run.abstract_model()), shapes_of(model)
    if misfits := wanted.items() ^ found.items():
        name = min(misfits)[0]
        raise InputError(
            f"the model does not fit {run.path}: its {name} has the shape {found.get(name)}, and "
            f"the config builds {wanted.get(name)}.\nTrain the network that `new_model` gives."
        )
    with together():
        decided_by_first_host(lambda: _write(run, model, int(step)))


def _write(run: Run, model: nnx.Module, step: int) -> None:
    if run.checkpoints.steps() and run.checkpoints.can_resume():
        raise InputError(
            f"{run.path} was made by `train`, and would lose its best checkpoint and its "
            f"optimiser's state.\nCall `start_run` for another folder, with init_from={run.path}."
        )
    if step < (latest := max(run.checkpoints.steps(), default=0)):
        raise InputError(
            f"{run.path} has reached step {latest}, so it would not use step {step}.\n"
            "Count on from there, or start another run."
        )
    with folder.claimed(run.path, overwrite=False, inputs=()):
        run.checkpoints.write(Progress(step), {"model": weights_of(model)})
