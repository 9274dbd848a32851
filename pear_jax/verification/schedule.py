"""Which forecasts are made and scored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from pear_jax.data.store import Store
from pear_jax.data.times import DAY, Period, format_duration, parse_duration
from pear_jax.errors import InputError
from pear_jax.verification.scored_models import ScoredFile, ScoredModel

SAMPLED_STARTS = 8
"""Spectra and balance are costly, and vary little from start to start."""
_USUAL_DETAIL_LEADS = (DAY, 3 * DAY, 5 * DAY, 10 * DAY)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Start times that all models share, and leads in seconds that at least one reaches."""

    starts: Int[np.ndarray, "start"]
    leads: Int[np.ndarray, "lead"]
    verified: Bool[np.ndarray, "start lead"]
    """Whether there is a truth."""
    detail_leads: tuple[int, ...]
    """The few leads at which maps, spectra and balance are kept."""

    @cached_property
    def example(self) -> int:
        """The start whose maps and point series are shown: the first of the most complete."""
        return int(self.verified.sum(axis=1).argmax())

    def sampled_starts(self, lead: int) -> Int[np.ndarray, "sample"]:
        """At most `SAMPLED_STARTS` of the starts with a truth at a lead, evenly spread."""
        return self._sampled[lead]

    def valid_times(self) -> Int[np.ndarray, "time"]:
        """Every time that some forecast is scored against."""
        times = self.starts[:0]
        for lead, scored in zip(self.leads, self.verified.T, strict=True):
            times = np.union1d(times, self.starts[scored] + lead)
        return times

    @cached_property
    def _sampled(self) -> list[Int[np.ndarray, "sample"]]:
        return [
            possible[np.linspace(0, possible.size - 1, SAMPLED_STARTS).round().astype(int)]
            for possible in map(np.flatnonzero, self.verified.T)
        ]


def make_schedule(
    models: Sequence[ScoredModel],
    truth: Store,
    period: Period,
    *,
    lead: str,
    starts: str | None,
    every: str | None,
    details: Sequence[str],
) -> Schedule:
    """Schedule every start in `period` that has a truth in it, so that no score looks past it."""
    calendar, longest = truth.calendar, parse_duration(lead)
    times = truth.times[period.contains(truth.times)]
    chosen = times[Period.parse(starts, calendar).contains(times)] if starts else times
    if not chosen.size:
        raise InputError(
            f"{truth.path} has no time in {starts or period.format(calendar)}"
            f"{f' that lies in the period {period.format(calendar)}' if starts else ''} "
            f"(it holds {Period(truth.times[0], truth.times[-1]).format(calendar)}).\n"
            f"Choose another --period{' or other --starts' if starts else ''}."
        )
    for model in models:
        if model.predictor.step > longest:
            length = format_duration(model.predictor.step)
            raise InputError(
                f"--lead {lead} is shorter than the {length} step of {model.name}.\n"
                f"Pass --lead {length} or more."
            )
        chosen = model.possible_starts(chosen)
    if every:
        intervals = (chosen - chosen[0]) // parse_duration(every)
        _, first_in_each = np.unique(intervals, return_index=True)
        chosen = chosen[first_in_each]

    steps = [model.predictor.step for model in models]
    reach = min(longest, int(times[-1] - chosen[0]))
    leads = np.unique(np.concatenate([np.arange(step, reach + 1, step) for step in steps]))
    verified = np.empty((chosen.size, leads.size), bool)
    for column, seconds in zip(verified.T, leads, strict=True):
        column[:] = np.isin(chosen + seconds, times, assume_unique=True)
    if verified.any() and any(isinstance(model, ScoredFile) for model in models):
        for model in models:
            verified &= model.holds(chosen, leads)
        if not verified.any():
            raise InputError(
                f"the models share no lead up to {lead} with a truth in {period.format(calendar)}."
                "\nRaise --lead, widen --period, or score them apart."
            )
    useful, scored = verified.any(axis=1), verified.any(axis=0)
    chosen, leads, verified = chosen[useful], leads[scored], verified[np.ix_(useful, scored)]
    for model, step in zip(models, steps, strict=True):
        if not (leads % step == 0).any():
            raise InputError(
                f"{truth.path} has no truth for any forecast of {model.name}, which steps "
                f"{format_duration(step)}, in {period.format(calendar)}.\n"
                "Widen --period: it must hold both the starts (see --starts) and their truths."
            )
    return Schedule(chosen, leads, verified, _detail_leads(leads, steps, details))


def _detail_leads(
    leads: Int[np.ndarray, "lead"], steps: Sequence[int], asked: Sequence[str]
) -> tuple[int, ...]:
    if asked:
        missing = [text for text in asked if parse_duration(text) not in leads]
        if missing:
            first, last = format_duration(int(leads[0])), format_duration(int(leads[-1]))
            raise InputError(
                f"no forecast is scored at {', '.join(missing)}.\n"
                f"Choose --detail-leads among the steps from {first} to {last}."
            )
        return tuple(sorted(set(map(parse_duration, asked))))
    shared = leads[leads % np.lcm.reduce(steps) == 0]
    choices = shared if shared.size else leads
    picked = {int(choices[np.abs(choices - lead).argmin()]) for lead in _USUAL_DETAIL_LEADS}
    if len(picked) < len(_USUAL_DETAIL_LEADS):
        picked.add(int(choices[0]))
    if choices[-1] > max(picked):
        picked.add(int(choices[-1]))
    return tuple(sorted(picked))
