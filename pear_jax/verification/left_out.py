"""What is said of forecast files: how they were read, and what sharing left out."""

from collections.abc import Collection

import numpy as np

from pear_jax.data.fields import Channel
from pear_jax.data.times import Period, format_duration
from pear_jax.verification.cases import Evaluation
from pear_jax.verification.caveats import Caveats
from pear_jax.verification.file_forecasts import FileForecast, briefly, describe_channels
from pear_jax.verification.scored_models import ScoredModel
from pear_jax.wording import counted


def describe_sharing(
    evaluation: Evaluation, shared: Collection[Channel], period: Period, lead: int, caveats: Caveats
) -> None:
    """Say what all models are scored on, and what each has beyond that."""
    schedule = evaluation.schedule
    caveats.tell(
        "All models are scored on what they share with each other and with the truth: "
        f"{counted(schedule.starts.size, 'start')}, {counted(schedule.leads.size, 'lead')} and "
        f"{counted(len(shared), 'field')}."
    )
    for model in evaluation.models:
        if isinstance(model.predictor, FileForecast):
            _describe_file(model, model.predictor, caveats)
        if model.role == "model" and (parts := _left_out(evaluation, model, shared, period, lead)):
            caveats.tell(f"Left out of {model.name}: {'; '.join(parts)}.")


def _left_out(
    evaluation: Evaluation,
    model: ScoredModel,
    shared: Collection[Channel],
    period: Period,
    lead: int,
) -> list[str]:
    """A file is held against all that it has, and a run against what it was asked for."""
    predictor, schedule, times = model.predictor, evaluation.schedule, model.truth.store.times
    if isinstance(predictor, FileForecast):
        index, scored = predictor.index, set(predictor.reader.channels)
        channels = [channel for channel in index.channels if channel not in scored]
        starts, leads, unusable = index.starts, index.leads[index.leads > 0], list(index.unusable)
        among = f"its {starts.size:,} starts"
    else:
        channels = [channel for channel in predictor.fields.channels if channel not in shared]
        starts, unusable = model.possible_starts(times[period.contains(times)]), []
        leads = np.arange(predictor.step, lead + 1, predictor.step)
        among = f"its {starts.size:,} possible starts in the period"
    parts = []
    if lost := starts.size - schedule.starts.size:
        parts.append(f"{lost:,} of {among}")
    if names := list(map(format_duration, np.setdiff1d(leads, schedule.leads).tolist())):
        parts.append(f"the lead{'s' * (len(names) > 1)} {briefly(names)}")
    if channels:
        parts.append(describe_channels(channels))
    if unusable:
        parts.append(f"{briefly(unusable)}, which cannot be read whole (see `pear info`)")
    return parts


def _describe_file(model: ScoredModel, file: FileForecast, caveats: Caveats) -> None:
    index, truth, name = file.index, model.truth, model.name
    if not index.lies_on(truth.grid):
        text = f"{name} is regridded from {index.layout.grid} to {truth.grid} for scoring"
        if index.layout.grid.size < truth.grid.size:
            caveats.warn(
                f"{text}, so the scales that its grid cannot hold count as its errors. To compare "
                "fairly, pass a --grid as coarse as its own."
            )
        else:
            caveats.tell(f"{text}.")
    if index.simulated and not truth.store.simulated:
        caveats.warn(f"{name} is marked as simulated, and is scored on real data.")
    if truth.store.daily_mean and not index.daily_mean:
        caveats.warn(
            f"The truth holds daily means, and {name} does not say that it forecasts such."
        )
    for variable in file.other_units:
        caveats.warn(
            f"{variable} is left out: {name} gives it in {index.units(variable)!r}, and the truth "
            f"in {truth.store.units(variable)!r}. Only variables of the table are converted."
        )
