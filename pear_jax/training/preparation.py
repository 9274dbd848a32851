"""From a config and a store to a run that is ready to train."""

import dataclasses
import hashlib
import itertools
import math

import jax
import numpy as np
from flax import nnx

from pear_jax.data.fields import Fields
from pear_jax.data.statistics import Statistics, Survey
from pear_jax.data.store import Store
from pear_jax.data.times import DAY, Period, format_duration, parse_duration, usual_step
from pear_jax.errors import InputError
from pear_jax.progress import progress_bar, track
from pear_jax.runs.config import Config
from pear_jax.runs.hosts import check_hosts, decided_by_first_host, shared_among_hosts
from pear_jax.runs.run import Run, TrainingData
from pear_jax.storage import Location, locate
from pear_jax.training.inheritance import inherit, with_weights_of
from pear_jax.training.losses import channel_weights
from pear_jax.training.model_checks import check_model
from pear_jax.training.sizing import sized
from pear_jax.training.tasks import Task, task_for

_FINGERPRINT_BYTES = 2**28


def draft_run(
    path: Location, config: Config, store: Store, train: Period, valid: Period | None
) -> Run:
    """A checked run with its length worked out, and placeholders for the slow statistics."""
    fields = _chosen_fields(config, store)
    config = sized(config, store.grid.size, fields.size, max(train.contains(store.times).sum(), 1))
    data = TrainingData(
        grid=store.grid,
        fields=fields,
        step=_step(config, store),
        calendar=store.calendar,
        train=train,
        valid=valid,
        simulated=store.simulated,
        store=str(store.path.resolve()),
        units=tuple(store.units(name) for name in fields.variables),
        statics=tuple(store.statics),
        method=store.attrs.get("regrid_method", "auto"),
        daily_mean=store.daily_mean,
        windows=tuple(pair for pair in store.windows.items() if pair[0] in fields.variables),
    )
    names = data.statics
    statics = store.read_static(names) if names else np.zeros((0, store.grid.size), np.float32)
    mean = np.zeros((fields.size, store.grid.size), np.float32)
    run = Run(path, config, data, Statistics.identity(fields.size), statics, mean)
    check_model(run)
    channel_weights(fields, config.training)  # Refuses weights for unknown variables.

    task, recipe = task_for(run), config.training
    counts = [len(task.sequences(store, train, stage)[0]) for stage in recipe.stages]
    if not all(counts):
        length = task.sequence_length(recipe.stages[counts.index(0)])
        raise InputError(
            f"{store.path} has no {length} times in a row, {format_duration(data.step)} apart, in "
            f"{train.format(store.calendar)}.\nTrain on a longer period, or on a longer store."
        )
    steps = recipe.steps or max(math.ceil(recipe.epochs * counts[0] / recipe.batch_size), 1)
    recipe = dataclasses.replace(recipe, steps=steps)
    fingerprint = decided_by_first_host(lambda: _fingerprint(store, fields, train))
    return dataclasses.replace(
        run,
        config=dataclasses.replace(config, training=recipe),
        data=dataclasses.replace(data, fingerprint=fingerprint),
    )


def with_statistics(run: Run, store: Store) -> Run:
    """Measure the training times, with all hosts.

    Inherited weights keep the scaling that they learned under.
    """
    data, source = run.data, run.config.training.init_from
    if source and not locate(source).exists():
        raise InputError(
            f"training.init_from names {source}, which does not exist.\n"
            "Train that run first, or pass --set init_from=RUN."
        )
    run = inherit(run, Run.open(source)) if source else run
    indices = np.flatnonzero(data.train.contains(store.times))
    survey = Survey(store, data.fields, indices, data.step, run.config.scaling)
    statistics, time_mean = _surveyed(survey, indices.size)
    statistics = run.statistics if source else statistics
    return dataclasses.replace(run, statistics=statistics, time_mean=time_mean)


def initial_model(task: Task) -> nnx.Module:
    """Seeded weights, or those of `training.init_from`."""
    recipe = task.run.config.training
    model = task.initial_model(nnx.Rngs(recipe.seed))
    return (
        with_weights_of(Run.open(recipe.init_from), model, task.run) if recipe.init_from else model
    )


def _surveyed(survey: Survey, times: int) -> tuple[Statistics, np.ndarray]:
    # The other hosts are taken to be as far into their blocks as this one.
    done = (min(count, times) for count in itertools.count(1, jax.process_count()))
    with progress_bar("Statistics", times) as show:

        def on_state() -> None:
            check_hosts()
            show(next(done), "")

        for sums in shared_among_hosts(lambda block: survey.sums(block, on_state), survey.blocks):
            survey.add(sums)
    return decided_by_first_host(survey.result)


def _chosen_fields(config: Config, store: Store) -> Fields:
    names = config.variables or store.fields.variables
    upper = tuple(name for name in names if name in store.fields.upper)
    surface = tuple(name for name in names if name not in upper)
    levels = tuple(sorted(set(config.levels or store.fields.levels), reverse=True))
    fields = Fields(surface, upper, levels if upper else ())
    fields.positions_in(store.fields, store.path)
    return fields


def _step(config: Config, store: Store) -> int:
    spacing = usual_step(store.times) or DAY
    step = parse_duration(config.forecast.step) if config.forecast.step else spacing
    if step % spacing and not np.isin(store.times + step, store.times).any():
        raise InputError(
            f"the config steps {format_duration(step)}, but the times in {store.path} lie "
            f"{format_duration(spacing)} apart.\n"
            f"Pass --set forecast.step={format_duration(spacing)}."
        )
    return step


def _fingerprint(store: Store, fields: Fields, train: Period) -> str:
    """A hash of the training times and of evenly spaced states; appending later times keeps it."""
    indices = np.flatnonzero(train.contains(store.times))
    digest = hashlib.sha256(store.times[indices].tobytes())
    count = max(_FINGERPRINT_BYTES // (4 * fields.size * store.grid.size), 2)
    chosen = np.unique(np.linspace(indices[0], indices[-1], count).round().astype(int))
    for state in track(store.stream(chosen, fields), "Fingerprinting the store", chosen.size):
        check_hosts()
        digest.update(state.tobytes())
    return digest.hexdigest()
