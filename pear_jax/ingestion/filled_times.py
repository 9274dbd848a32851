"""Finding where the data starts and ends on a time axis that was laid out beyond it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from jaxtyping import Int

from pear_jax.data.times import Period
from pear_jax.data.variables import VARIABLES
from pear_jax.errors import InputError
from pear_jax.ingestion.messages import report_skipped, sources_of
from pear_jax.ingestion.readers.series import Series
from pear_jax.ingestion.selection import Selection
from pear_jax.ingestion.timelines import Timeline, all_times
from pear_jax.wording import counted

Wanted = Callable[[Int[np.ndarray, "time"], str], Int[np.ndarray, "kept"]]
"""Picks times, given their calendar."""

_MOST_GUESSES = 256
"""At a filled time, when both ends are empty."""
_NEARBY = 32
"""So many times past the apparent end of the data are all looked at."""


def without_padding(
    selection: Selection, wanted: Wanted | None = None, exactly: bool = False
) -> Selection:
    """Drop the `wanted` times at either end at which no variable has a value."""
    changing = {n: group for n, group in selection.series.items() if n not in selection.statics}
    trimmed = trim(changing, wanted, exactly)
    return dataclasses.replace(selection, series={**selection.series, **trimmed})


def trim(
    groups: Mapping[str, list[Series]], wanted: Wanted | None = None, exactly: bool = False
) -> Mapping[str, list[Series]]:
    """Cut the series down to the span of times that holds values.

    Filled ends cost a field each, and from a server none unless asked `exactly`.
    """
    dated = [one for group in groups.values() for one in group if one.times is not None]
    # A static field may be repeated along the whole axis.
    dated = [one for one in dated if not _is_static(one.name)] or dated
    if not any(one.has_values for one in dated):
        return groups
    every, calendar = all_times(dated), dated[0].calendar
    times = wanted(every, calendar) if wanted else every

    def filled(index: int, exactly: bool = True) -> bool:
        return any(_has_values(one, times[index], exactly) for one in by_cost)

    by_cost = sorted(dated, key=lambda one: one.levels_together)
    if not times.size or every.size < 2:
        return groups
    span = _filled_span(times.size, filled, exactly)
    if span is None and times.size < every.size:
        raise InputError(
            f"{sources_of(dated)} holds no values in {Period(*times[[0, -1]]).format(calendar)}."
            "\nChange --period; `pear info` shows the times that are filled."
        )
    if span is None or span == (0, times.size - 1):
        return groups
    first, last = span
    for empty in filter(np.size, (times[:first], times[last + 1 :])):
        what = f"{counted(empty.size, 'time')}, {Period(empty[0], empty[-1]).format(calendar)}"
        report_skipped([(what, f"{sources_of(dated)} holds no values then.")])
    start = times[first] if first else -np.inf
    end = times[last] if last < times.size - 1 else np.inf
    return {name: list(_between(group, start, end)) or group for name, group in groups.items()}


def filled_time(timeline: Timeline, preferred: int | None) -> int:
    """`preferred` if a static field has values then, or else its first time, or any that has."""
    times = timeline.times(None)
    guesses = [int(times[at]) for at in itertools.islice(_ever_finer(times.size), _MOST_GUESSES)]
    for time in guesses if preferred is None else [preferred, *guesses]:
        holding = timeline.holding(time)
        if any(not series.has_values or series.has_values(at, False) for series, at in holding):
            return time
    return guesses[0]


def _is_static(name: str) -> bool:
    return name in VARIABLES and VARIABLES[name].kind == "static"


def _has_values(series: Series, time: int, exactly: bool) -> bool:
    positions = np.flatnonzero(series.times == time).tolist()
    return any(not series.has_values or series.has_values(at, exactly) for at in positions)


def _filled_span(
    count: int, filled: Callable[[int, bool], bool], exactly: bool
) -> tuple[int, int] | None:
    """The first and last filled index. None if no filled one is found."""
    ends = {end: filled(end, exactly) for end in {0, count - 1}}
    if all(ends.values()):
        return 0, count - 1

    @functools.cache
    def holds(index: int) -> bool:
        return ends[index] if index in ends else filled(index, True)

    guesses = itertools.islice(_ever_finer(count), _MOST_GUESSES)
    if (anchor := next(filter(holds, guesses), None)) is None:
        return None
    first = anchor - _farthest(lambda distance: holds(anchor - distance), anchor)
    return first, anchor + _farthest(lambda distance: holds(anchor + distance), count - 1 - anchor)


def _ever_finer(count: int) -> Iterator[int]:
    """The ends, the middle, the quarters, and so on."""
    yield from (0, count - 1)
    for power in reversed(range(count.bit_length())):
        yield from range(2**power, count - 1, 2 ** (power + 1))


def _farthest(holds: Callable[[int], bool], most: int) -> int:
    """The greatest distance that `holds`, by bisection. A hole in the data is stepped over."""
    found = 0
    while found < most:
        empty = most + 1
        while empty - found > 1:
            middle = most if empty > most else (found + empty) // 2
            found, empty = (middle, empty) if holds(middle) else (found, middle)
        leaps = (*range(2, _NEARBY), *(_NEARBY * 2**power for power in range(most.bit_length())))
        further = next((found + n for n in leaps if found + n < most and holds(found + n)), None)
        if further is None:
            break
        found = further
    return found


def _between(group: list[Series], start: float, end: float) -> Iterator[Series]:
    for series in group:
        if (
            series.times is None
            or (inside := (start <= series.times) & (series.times <= end)).all()
        ):
            yield series
        elif inside.any():
            yield series.subset(np.flatnonzero(inside))
