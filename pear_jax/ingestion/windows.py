"""Bringing quantities that are summed or averaged over time to windows of one length.

Forecasts sum from their start, or from the last full six hours, so that their values grow and
fall back with the step. The amount in each step follows from differences within one forecast.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pear_jax.data.times import DAY, format_duration, format_time, usual_step
from pear_jax.errors import InputError
from pear_jax.ingestion.cleaning import unmarked
from pear_jax.ingestion.messages import sources_of
from pear_jax.ingestion.readers.series import Series
from pear_jax.ingestion.timelines import all_times

Times = Int[np.ndarray, "time"]

_MONTH = 28 * DAY
"""Months and years differ in length by the calendar."""
_MOST_NAMED = 4
_WORDS = {"sum": "summed", "mean": "averaged", "other": "taken"}

_log = logging.getLogger(__name__)


class UnevenWindowsError(InputError):
    """A variable's windows of time cannot be brought to one length."""


@dataclass(frozen=True)
class Windowing:
    """What the windows have to suit."""

    lengths: Mapping[str, int] = field(default_factory=dict)
    """By variable, those that a store or a run has already."""
    wanted: Callable[[Times, str], Times] = lambda times, calendar: times
    """Picks the times that will be used."""
    settled: Times = field(default_factory=lambda: np.zeros(0, np.int64))
    """Times that a store has already, and that may be lacking."""
    say: Callable[[int, str], None] = _log.log
    """Takes each notice, after its logging level."""


class _Entry(NamedTuple):
    series: Series
    position: int
    start: int
    end: int
    forecast: int | None
    """When it began, if the file says."""


Terms = list[tuple[int, _Entry]]
"""Entries, each to be added (1) or taken away (-1)."""


def with_even_windows(
    group: list[Series], windowing: Windowing, forecast_step: int | None = None
) -> list[Series]:
    """Leave windows that are of one length, or that follow each other; rework the rest.

    Times whose window cannot be made are left out, with a warning.
    """
    group = _with_running_totals(group)
    windowed = [one for one in group if one.windows is not None]
    if not windowed:
        _tell_of_unstated(group, windowing)
        return group
    spans = np.unique(np.concatenate([np.asarray(one.windows) for one in windowed]), axis=0)
    lengths, asked = spans[:, 1] - spans[:, 0], windowing.lengths.get(group[0].name)
    empty_sums = windowed[0].statistic == "sum" and lengths.any() and not lengths.all()
    growing = empty_sums or _share_an_end(spans[(lengths > 0) & (lengths < _MONTH)])
    if not growing and (asked is None or (lengths == asked).all()):
        return group

    ended = [_dated_by_end(one) for one in windowed] if growing else windowed
    entries = [entry for one in ended for entry in _entries(one)]
    chosen = _chosen(ended, windowing, forecast_step)
    if not chosen:
        return group
    given = _Given(entries)
    length = asked or _best_length(chosen, entries, given)
    reworked, lacking = given.over(length, chosen)
    if lacking := [entry for entry in lacking if entry.end not in windowing.settled]:
        problem = (
            f"in {sources_of(entry.series for entry in lacking)}, {group[0].own_name} is "
            f"{_WORDS[str(windowed[0].statistic)]} over {_named(lacking)}, which does not give "
            f"the last {format_duration(length)}"
        )
        if not reworked:
            raise UnevenWindowsError(f"{problem}.\nAdd the forecast steps before.")
        windowing.say(logging.WARNING, f"{problem}. Such times are left out.")
    if any(entry.end - entry.start != length for entry in chosen):
        windowing.say(
            logging.INFO,
            f"{group[0].name} is {_WORDS[str(windowed[0].statistic)]} over {_named(chosen)}. "
            f"It is taken over the {format_duration(length)} up to each time.",
        )
    return [one for one in group if one.windows is None] + reworked or group


def window_length(group: Iterable[Series]) -> int | None:
    """The windows' length in seconds, if all are as long, and shorter than a month."""
    lengths = _lengths(group)
    return lengths[0] if len(lengths) == 1 and 0 < lengths[0] < _MONTH else None


def is_reworked(group: Iterable[Series]) -> bool:
    """Whether any series is computed from several of the given windows."""
    return any(isinstance(series.read, _Combination) for series in group)


def describe_windows(group: Sequence[Series]) -> str | None:
    """The windows in words, such as `summed over 6h, 12h`. None for values at an instant."""
    statistic = next((one.statistic for one in group if one.statistic), None)
    if statistic is None:
        return None
    lengths = [format_duration(length) for length in _lengths(group) if length]
    return f"{_WORDS[statistic]} over {_first_few(lengths) or 'windows that are not stated'}"


def inspect_windows(group: list[Series]) -> tuple[list[Series], list[str]]:
    """The series as an ingest would read them, and what it would warn of."""
    notices: list[tuple[int, str]] = []
    try:
        group = with_even_windows(group, Windowing(say=lambda *notice: notices.append(notice)))
    except UnevenWindowsError as error:
        return group, [str(error).replace("\n", " ")]
    problems = [text for level, text in notices if level >= logging.WARNING]
    if windowed := [one for one in group if one.windows is not None]:
        problems += filter(None, [misfit(group, usual_step(all_times(windowed)))])
    return group, problems


def misfit(group: Sequence[Series], step: int | None) -> str | None:
    """A warning for sums over other windows than `step`, which do not add up to the total."""
    lengths = [length for length in _lengths(group) if 0 < length < _MONTH]
    if not step or group[0].statistic != "sum" or lengths in ([], [step]):
        return None
    return (
        f"{group[0].name} is {describe_windows(group)}, and the times are "
        f"{format_duration(step)} apart, so it is not the amount in each step."
    )


class _Given:
    """The given windows, and how they combine into others."""

    def __init__(self, entries: Iterable[_Entry]) -> None:
        self._ending: dict[Hashable, list[_Entry]] = defaultdict(list)
        for entry in entries:
            self._ending[_kind(entry.series), entry.end].append(entry)

    def over(self, length: int, chosen: Sequence[_Entry]) -> tuple[list[Series], list[_Entry]]:
        """Series with windows of `length` for the times of `chosen`, and those that get none."""
        ready: dict[Series, list[int]] = defaultdict(list)
        done: set[Hashable] = set()
        for entry in chosen:
            if entry.end - entry.start == length:
                ready[entry.series].append(entry.position)
                done.add(_place(entry))
        found = [series.subset(np.array(positions)) for series, positions in ready.items()]
        for entry in chosen:
            if _place(entry) not in done and (terms := self._terms(entry, entry.end - length)):
                found.append(_combined(entry, terms, length))
                done.add(_place(entry))
        ends = {entry.end for series in found for entry in _entries(series)}
        return found, [entry for entry in chosen if entry.end not in ends]

    def _terms(self, last: _Entry, start: int) -> Terms | None:
        """Go back from the end of `last` to `start`, window by window."""
        terms: Terms = []
        entry, kind = last, _kind(last.series)
        while entry.series.statistic != "other" and entry.start < entry.end:
            terms.insert(0, (1, entry))
            if entry.start == start:
                return terms
            if entry.start < start:
                earlier = self._ending.get((kind, start), [])
                same = (
                    e for e in earlier if (e.start, e.forecast) == (entry.start, entry.forecast)
                )
                return [(-1, found), *terms] if (found := next(same, None)) else None
            before = [e for e in self._ending.get((kind, entry.start), []) if e.start < e.end]
            if not before:
                break
            entry = min(before, key=lambda e: (e.forecast != last.forecast, abs(e.start - start)))
        return None


@dataclass(frozen=True, slots=True)
class _Combination:
    """A `Series.read` for one time: a weighted sum of fields."""

    terms: tuple[tuple[float, Callable[[int, int], Float[np.ndarray, "point"]], int], ...]

    def __call__(self, time: int, level: int) -> Float[np.ndarray, "point"]:
        fields = (
            weight * unmarked(read(position, level)).astype(np.float64)
            for weight, read, position in self.terms
        )
        return np.asarray(sum(fields), np.float32)


def _combined(last: _Entry, terms: Terms, length: int) -> Series:
    averaged = last.series.statistic == "mean"
    weighted = [(sign * ((e.end - e.start) / length if averaged else 1), e) for sign, e in terms]
    return replace(
        last.series.subset(np.array([last.position])),
        read=_Combination(tuple((weight, e.series.read, e.position) for weight, e in weighted)),
        windows=np.array([[last.end - length, last.end]]),
        quantum=sum(abs(weight) * entry.series.quantum for weight, entry in weighted),
    )


def _best_length(chosen: Sequence[_Entry], entries: Sequence[_Entry], given: _Given) -> int:
    """The one length of the chosen windows; or else their step, or what serves more of them."""
    ends = np.unique([entry.end for entry in chosen])
    lengths = sorted({entry.end - entry.start for entry in chosen} - {0})
    if len(lengths) == 1 and ends.size > 1:
        return lengths[0]
    step = usual_step(ends) or usual_step(np.unique([entry.end for entry in entries]))
    shortest = min(entry.end - entry.start for entry in entries if entry.start < entry.end)
    options = dict.fromkeys(filter(None, [step, *lengths[:1], shortest]))
    return min(options, key=lambda length: len({e.end for e in given.over(length, chosen)[1]}))


def _chosen(group: list[Series], windowing: Windowing, forecast_step: int | None) -> list[_Entry]:
    def is_chosen(series: Series) -> Bool[np.ndarray, "time"]:
        assert series.times is not None
        wanted = np.isin(series.times, windowing.wanted(series.times, series.calendar))
        if forecast_step is None or series.steps is None:
            return wanted
        return wanted & (series.steps == forecast_step)

    pairs = (pair for one in group for pair in zip(_entries(one), is_chosen(one), strict=True))
    return [entry for entry, wanted in pairs if wanted]


def _entries(series: Series) -> Iterator[_Entry]:
    assert series.times is not None and series.windows is not None
    for position, (start, end) in enumerate(series.windows.tolist()):
        steps = series.steps
        forecast = None if steps is None else int(series.times[position] - steps[position])
        yield _Entry(series, position, start, end, forecast)


def _dated_by_end(series: Series) -> Series:
    """The series dated by the ends of its windows, as some converters take the middle."""
    assert series.times is not None and series.windows is not None
    ends = series.windows[:, 1]
    steps = None if series.steps is None else series.steps + ends - series.times
    return replace(series, times=ends, steps=steps)


def _with_running_totals(group: list[Series]) -> list[Series]:
    """Give sums that state no windows the forecast's start, if their values show that it is so.

    cfgrib drops GRIB's step ranges. Rain in separate windows is never without a decrease.
    """
    unstated = [one for one in group if _has_unstated_windows(one) and one.steps is not None]
    spanned = [
        replace(one, windows=np.stack([one.times - one.steps, one.times], axis=1))  # type: ignore[operator, list-item]
        for one in unstated
    ]
    forecasts: dict[Hashable, dict[int, _Entry]] = defaultdict(dict)
    for entry in (entry for one in spanned for entry in _entries(one) if entry.start < entry.end):
        forecasts[_kind(entry.series), entry.start][entry.end] = entry
    longest = max(forecasts.values(), key=len, default={})
    fields = [longest[end].series.read(longest[end].position, 0) for end in sorted(longest)[:3]]
    if len(fields) < 2:
        return group
    changes = np.nan_to_num(np.diff(fields, axis=0))
    rounding = 1e-3 * np.nan_to_num(np.abs(fields)).max()
    if changes.min() < -rounding or changes.max(axis=1).min() <= rounding:
        return group
    return [one for one in group if not _has_unstated_windows(one) or one.steps is None] + spanned


def _tell_of_unstated(group: list[Series], windowing: Windowing) -> None:
    if unstated := [one for one in group if _has_unstated_windows(one)]:
        forecasts = any(one.steps is not None and one.steps.any() for one in unstated)
        windowing.say(
            logging.WARNING if forecasts else logging.INFO,
            f"{sources_of(unstated)} does not state over which windows {unstated[0].own_name} is "
            "summed, so it is taken as it is.",
        )


def _has_unstated_windows(series: Series) -> bool:
    return series.statistic == "sum" and series.windows is None and series.times is not None


def _share_an_end(spans: Int[np.ndarray, "window 2"]) -> bool:
    """Whether any two of the distinct windows start together, or end together."""
    return any(np.unique(side).size < side.size for side in spans.T)


def _lengths(group: Iterable[Series]) -> list[int]:
    each = (np.diff(one.windows).ravel().tolist() for one in group if one.windows is not None)
    return sorted({length for lengths in each for length in lengths})


def _kind(series: Series) -> Hashable:
    """Equal for series whose values can be added."""
    return series.layout, series.levels, series.member, series.statistic, series.preliminary


def _place(entry: _Entry) -> Hashable:
    return _kind(entry.series), entry.forecast, entry.end


def _named(entries: Sequence[_Entry]) -> str:
    """The first few windows, such as `0-6h, 0-12h from 2020-01-01T00:00`."""
    first, *_ = ordered = sorted(entries, key=lambda entry: (entry.end, entry.start))
    origin = first.start if first.forecast is None else first.forecast
    spans = list(dict.fromkeys((entry.start - origin, entry.end - origin) for entry in ordered))
    names = [f"{start / 3600:g}-{end / 3600:g}h" for start, end in spans]
    return f"{_first_few(names)} from {format_time(origin, first.series.calendar)}"


def _first_few(names: list[str]) -> str:
    listed = ", ".join(names[:_MOST_NAMED])
    return f"{listed}, ..." if len(names) > _MOST_NAMED else listed
