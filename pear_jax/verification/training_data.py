"""What the runs' training data mean for an evaluation: its period and its climatology."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.store import Store
from pear_jax.data.times import Period, usual_step
from pear_jax.errors import InputError
from pear_jax.forecasting.host_group import ALONE, HostGroup
from pear_jax.grids.regrid import regridder
from pear_jax.verification.baselines.climatology import (
    HARMONICS,
    Climatology,
    fit_climatology,
    seasonal_hours,
)
from pear_jax.verification.caveats import Caveats
from pear_jax.verification.file_forecasts import files_among
from pear_jax.verification.scored_models import ScoredModel, on_channels

if TYPE_CHECKING:
    from pear_jax.runs.run import Run


def find_period(
    models: Sequence[ScoredModel], store: Store, given: str | None, caveats: Caveats
) -> Period:
    """The period to score: the given one, else the runs' validation, else what follows training.

    Forecast files that start in no such period set their own.
    """
    if given:
        return Period.parse(given, store.calendar)
    records = [model.run.data for model in models if model.run]
    files = files_among([model.predictor for model in models])
    whole = Period(int(store.times[0]), int(store.times[-1]))
    if valid := [record.valid for record in records if record.valid]:
        shared = Period(max(each.start for each in valid), min(each.end for each in valid))
        begun = all(shared.contains(file.starts).any() for file in files)
        if begun and shared.contains(store.times).sum() > 1:
            return shared
    if files:
        spans = [file.span for file in files]
        common = Period(max(span.start for span in spans), min(span.end for span in spans))
        return common if common.contains(store.times).any() else whole
    if not records:
        return whole
    later = store.times[store.times > max(record.train.end for record in records)]
    period = Period(int(later[0]), whole.end) if later.size > 1 else whole
    caveats.tell(
        f"{store.path.name} holds no validation period common to the runs, so the period is "
        f"{period.format(store.calendar)}. Choose another with --period."
    )
    return period


def check_calendars(models: Sequence[ScoredModel], stores: Sequence[Store]) -> None:
    """Refuse runs and stores whose calendars differ."""
    calendars = {str(store.path): store.calendar for store in stores}
    calendars |= {model.name: model.run.data.calendar for model in models if model.run}
    for name, calendar in calendars.items():
        if calendar != stores[0].calendar:
            raise InputError(
                f"{name} uses the {calendar} calendar, and {stores[0].path} the "
                f"{stores[0].calendar} calendar.\nGive runs and data of one calendar."
            )


def check_like_training(models: Sequence[ScoredModel], caveats: Caveats) -> None:
    """Hold the states that each run starts from, and its truth, against those that it learned."""
    for model in models:
        if run := model.run:
            # Imported late, as runs need JAX.
            from pear_jax.runs.likeness import check_windows, doubts_about

            for store in dict.fromkeys([model.inputs.store, model.truth.store]):
                check_windows(run, store.path.name, store.windows)
                units = {name: store.units(name) for name in run.data.fields.variables}
                for doubt in doubts_about(run, store.path.name, store.daily_mean, units):
                    caveats.warn(doubt)


def training_states(
    models: Sequence[ScoredModel], truth: RegriddedStates, period: Period, train: str | None
) -> tuple[RegriddedStates, Period]:
    """The training period, and the store with the most of it: the data, or a run's own.

    Predictors that are no runs have no such period, so the times before `period` stand in.
    """
    store, runs = truth.store, [model.run for model in models if model.run]
    if train:
        chosen = Period.parse(train, store.calendar)
    else:
        chosen = runs[0].data.train if runs else Period(int(store.times[0]), period.start - 1)
    best, most = truth, chosen.contains(store.times).sum()
    for path in dict.fromkeys(run.data.store for run in runs if run.data.store):
        # The store may have been moved, or made anew with other contents.
        with suppress(InputError, OSError):
            other = Store.open(path)
            count = chosen.contains(other.times).sum()
            alike = (other.calendar, other.simulated) == (store.calendar, store.simulated)
            if alike and other.daily_mean == store.daily_mean and count > most:
                best, most = RegriddedStates(other, truth.grid, truth.fields), count
    if train and not most:
        raise InputError(f"{store.path} has no time in {train}.\nChoose another --train.")
    return best, chosen


def find_climatology(
    models: Sequence[ScoredModel],
    states: RegriddedStates,
    train: Period,
    period: Period,
    use_runs: bool,
    caveats: Caveats,
    group: HostGroup = ALONE,
) -> Climatology:
    """Fit the training times, or fall back on the mean state that the runs recorded."""
    store = states.store
    times = store.times[train.contains(store.times)]
    step = usual_step(store.times) or 0
    complete = times.size and times[0] - step < train.start and times[-1] + step > train.end
    at_hand = complete or seasonal_hours(times, store.calendar)
    # An imported run has no mean state.
    runs = [each.run for each in models if each.run and each.run.time_mean.size]
    if use_runs and not at_hand and (recorded := _recorded_mean(runs, states)) is not None:
        caveats.tell(
            f"Climatology is the training mean recorded in the run {runs[0].name} "
            f"({runs[0].data.train.format(store.calendar)}), without a seasonal or daily cycle: "
            "the data does not hold the training times."
        )
        return Climatology.constant(recorded)
    if not times.size:
        caveats.warn(
            "The data holds no training times, so climatology is fitted to the data itself, which "
            "flatters it. Add them, or name others with --train."
        )
        return fit_climatology(states, store.times, group=group)
    if not use_runs and period.contains(times).any():
        caveats.warn("The period overlaps --train, which flatters the baselines fitted on it.")
    climatology = fit_climatology(states, times, group=group)
    span = Period(times[0], times[-1]).format(store.calendar)
    caveats.tell(
        f"Climatology is by day of year ({HARMONICS} annual harmonics) and hour, from {span}."
        if climatology.seasonal
        else f"Climatology is the training mean ({span}), without a seasonal or daily cycle: "
        "there is less than a whole year of training data."
    )
    return climatology


def _recorded_mean(
    runs: Sequence["Run"], states: RegriddedStates
) -> Float[np.ndarray, "channel cell"] | None:
    """Each channel from the first run that has it, or None if the runs lack one."""
    mean = np.full((states.fields.size, states.grid.size), np.nan, np.float32)
    for run in reversed(runs):
        own = on_channels(run.time_mean, run.data.fields.channels, states.fields)
        held = ~np.isnan(own[:, 0])
        mean[held] = regridder(run.data.grid, states.grid)(own[held])
    return mean if np.isfinite(mean).all() else None
