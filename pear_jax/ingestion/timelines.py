"""One time axis for series that come from many files."""

import functools
import logging
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Int

from pear_jax.data.times import GREGORIAN, format_time, parse_time
from pear_jax.errors import InputError
from pear_jax.ingestion.messages import sources_of
from pear_jax.ingestion.readers.series import Series

_log = logging.getLogger(__name__)


class Timeline:
    """Where each time of one variable lies, among all of its series."""

    def __init__(self, group: list[Series], undated: int) -> None:
        self.group, self.undated = group, undated
        self._each = [np.array([undated]) if one.times is None else one.times for one in group]
        self._starts = np.cumsum([0, *map(len, self._each)])
        times = self._each[0] if len(group) == 1 else np.concatenate(self._each)
        # A long axis that many variables share is not copied for each.
        self._in_order = bool((times[1:] > times[:-1]).all())
        self._order = _counting(times.size) if self._in_order else np.argsort(times, kind="stable")
        self._times = times if self._in_order else times[self._order]
        self._distinct: dict[bytes, Int[np.ndarray, "time"]] = {}

    def times(self, level: float | None) -> Int[np.ndarray, "time"]:
        """The times that have `level`. Levels that the same series have share one array."""
        having = np.array([level in (one.levels or [None]) for one in self.group])
        if self._in_order and having.all():
            return self._times
        if (key := having.tobytes()) not in self._distinct:
            entries = np.repeat(having, np.diff(self._starts))
            times = self._times[entries[self._order]]
            self._distinct[key] = times[np.diff(times, prepend=times[:1] - 1) > 0]
        return self._distinct[key]

    def holding(self, time: int) -> Iterator[tuple[Series, int]]:
        """Each series that has `time`, with its position there."""
        for entry in self._order[slice(*np.searchsorted(self._times, [time, time + 1]))]:
            number = np.searchsorted(self._starts, entry, side="right") - 1
            yield self.group[number], entry - self._starts[number]

    def at(self, time: int, level: float | None) -> Iterator[tuple[Series, int, int]]:
        """Each series that has this field, with its positions in time and level."""
        for series, position in self.holding(time):
            levels = enumerate(series.levels or [None])
            yield from ((series, position, index) for index, at in levels if at == level)

    def during(self, times: Int[np.ndarray, "time"]) -> list[Series]:
        """The series that have any of `times`, each cut down to those."""
        spans = zip(*np.searchsorted(self._times, [times, times + 1]), strict=True)
        entries = np.sort(np.concatenate([self._order[first:last] for first, last in spans]))
        numbers = np.searchsorted(self._starts, entries, side="right") - 1
        found, firsts = np.unique(numbers, return_index=True)
        return [
            self.group[number].subset(own - self._starts[number])
            for number, own in zip(found, np.split(entries, firsts)[1:], strict=True)
        ]


@functools.lru_cache(maxsize=4)
def _counting(size: int) -> Int[np.ndarray, "time"]:
    return np.arange(size)


def all_times(group: Iterable[Series]) -> Int[np.ndarray, "time"]:
    """Every time that a series states, ascending and once."""
    times = np.zeros(0, np.int64)
    # The variables of a file share one array, which may be long.
    views = {(t.ctypes.data, t.shape, t.strides): t for s in group if (t := s.times) is not None}
    times = np.sort(np.concatenate([times, *views.values()]), kind="stable")
    return times[np.diff(times, prepend=times[:1] - 1) > 0]


def common_calendar(group: list[Series]) -> str:
    """The one calendar of the series, or an error if they differ."""
    examples = {one.calendar: one.source for one in group if one.times is not None}
    if len(examples) > 1:
        found = " and ".join(f"{source} ({calendar})" for calendar, source in examples.items())
        raise InputError(f"the calendars of {found} differ.\nGive files of one calendar.")
    return next(iter(examples), GREGORIAN)


def time_of_undated(group: list[Series], stated: str | None, calendar: str) -> int:
    """The time of fields that state none: the user's, or the one that all others have."""
    undated = [one for one in group if one.times is None]
    if not undated:
        return 0
    if stated:
        return parse_time(stated, calendar)
    dated = {int(time) for one in group if one.times is not None for time in one.times}
    problem = f"in {sources_of(undated)}, {undated[0].own_name} has no time"
    if len(dated) != 1:
        raise InputError(f"{problem}.\nState it, like --time 2025-12-01T00:00.")
    time = dated.pop()
    _log.warning("%s, so it takes that of the rest, %s.", problem, format_time(time, calendar))
    return time
