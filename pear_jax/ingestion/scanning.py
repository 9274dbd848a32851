"""Reading through one variable for missing, implausible and jumping values."""

from array import array
from collections.abc import Mapping
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import channel_name
from pear_jax.data.times import format_time
from pear_jax.data.variables import VARIABLES
from pear_jax.errors import InputError
from pear_jax.ingestion.cleaning import Cleaner, Field, implausible_range
from pear_jax.ingestion.pieces import levels_together
from pear_jax.ingestion.readers.blocks import forget_blocks
from pear_jax.ingestion.readers.series import Series
from pear_jax.ingestion.repeats import check_agreement, given_twice
from pear_jax.ingestion.timelines import Timeline

_JUMP = 3
"""How many times the usual change it takes to count as a jump."""
_ROUNDING = 1e-5
"""Of the values. In a field that hardly changes, a smaller change is no usual one."""
_MOST_KEPT = 100


def times_or_zero(series: Series) -> Int[np.ndarray, "time"]:
    """A series' times, or one zero if it states none."""
    return np.zeros(1, np.int64) if series.times is None else series.times


class Scan:
    """Reads the first `share` of a variable's times, with the levels of a chunk side by side."""

    def __init__(
        self, group: list[Series], cleaner: Cleaner, share: float, at_once: bool = True
    ) -> None:
        name = group[0].name
        self._units = VARIABLES[name].units[0].name if name in VARIABLES else group[0].units
        if len({series.member for series in group} - {None}) > 1:
            group = [series for series in group if series.member == group[0].member]
        timeline = Timeline(group, 0)
        levels = dict.fromkeys(level for series in group for level in series.levels or [None])
        self._levels = {level: _LevelScan(timeline, level, cleaner, share) for level in levels}
        for together in levels_together(group, tuple(levels)) if at_once else ():
            _read_side_by_side([self._levels[level] for level in together])

    @classmethod
    def together(
        cls, groups: Mapping[str, list[Series]], cleaner: Cleaner, share: float
    ) -> dict[str, Self]:
        """Scan variables that share their chunks."""
        scans = {name: cls(group, cleaner, share, at_once=False) for name, group in groups.items()}
        if scans:
            _read_side_by_side([one for scan in scans.values() for one in scan._levels.values()])
        return scans

    @property
    def problems(self) -> list[str]:
        """The first hundred problems at each level."""
        return [problem for scan in self._levels.values() for problem in scan.problems]

    @property
    def faults(self) -> int:
        return sum(scan.faults for scan in self._levels.values())

    def range(self) -> str:
        least = min(scan.least for scan in self._levels.values())
        most = max(scan.most for scan in self._levels.values())
        return f"{least:.6g} to {most:.6g} {self._units or ''}".strip() if least <= most else "none"


class _LevelScan:
    """Checks one level's fields in the order of time, holding the last two."""

    def __init__(
        self, timeline: Timeline, level: float | None, cleaner: Cleaner, share: float
    ) -> None:
        self._timeline, self._level, self._cleaner = timeline, level, cleaner
        self._name, times = timeline.group[0].name, timeline.times(level)
        self.times = times[: max(round(share * times.size), 1)]
        self.problems: list[str] = []
        self.faults, self.least, self.most, self._stopped = 0, np.inf, -np.inf, False
        self._disagreed = False
        self._recent: list[Field] = []
        self._changes, self._times_read = array("d"), array("q")

    def read(self, time: int) -> None:
        if self._stopped or not self.times.size or time > self.times[-1]:
            return
        entries = sorted(self._timeline.at(time, self._level), key=lambda e: e[0].preliminary)
        try:
            while entries:
                series, at, index = entries.pop(0)
                where = self._place(series, time)
                values = self._cleaner.read(series, at, index, where)
                # An empty field may be one that the other `expver` holds.
                if not (entries and np.isnan(values).all()):
                    self._check(values, time, where)
                    self._compare((series, values), entries, where)
                    break
        except InputError as error:
            self._report(str(error).replace("\n", " "))
            self._stopped = True

    def finish(self) -> None:
        self._recent = []
        rounding = _ROUNDING * max(abs(self.least), abs(self.most))
        changes = np.maximum(np.array(self._changes).reshape(-1, 2), rounding)
        for index in [] if self._stopped else _jumps(changes):
            time = self._times_read[index]
            series, _, _ = next(self._timeline.at(time, self._level))
            self._report(f"{self._place(series, time)} jumps away from its neighbours in time.")
        del self._changes[:], self._times_read[:]

    def _check(self, values: Field, time: int, where: str) -> None:
        missing = np.isnan(values)
        if missing.any():
            self._report(f"{100 * missing.mean():.3g}% of {where} is missing.")
        if missing.all():
            return
        present = values[~missing]
        self.least = min(self.least, float(present.min()))
        self.most = max(self.most, float(present.max()))
        if fault := implausible_range(self._name, present):
            self._report(f"{where} {fault}")
        self._changes.extend(_distance(values, one) for one in (*self._recent, None, None)[:2])
        self._times_read.append(time)
        self._recent = [values.copy(), *self._recent[:1]]  # A view would keep its whole block.

    def _compare(
        self, first: tuple[Series, Field], repeats: list[tuple[Series, int, int]], where: str
    ) -> None:
        """Only the first disagreement is reported, as the rest mostly share its cause."""
        for series, at, index in [] if self._disagreed else repeats:
            if series.preliminary != first[0].preliminary:
                continue
            values = self._cleaner.read(series, at, index, where)
            try:
                if series.layout.grid != first[0].layout.grid:
                    raise given_twice(first[0], series, where, "the grids differ")
                one, other = ((s, field[s.layout.points]) for s, field in (first, (series, values)))
                check_agreement(one, other, self._cleaner, where)
            except InputError as error:
                self._report(str(error).replace("\n", " "))
                self._disagreed = True
                return

    def _place(self, series: Series, time: int) -> str:
        when = "" if series.times is None else f" on {format_time(time, series.calendar)}"
        return channel_name((self._name, self._level)) + when

    def _report(self, problem: str) -> None:
        self.faults += 1
        if self.faults <= _MOST_KEPT:
            self.problems.append(problem)


def _read_side_by_side(scans: list[_LevelScan]) -> None:
    for time in np.unique(np.concatenate([scan.times for scan in scans])).tolist():
        for scan in scans:
            scan.read(time)
    for scan in scans:
        scan.finish()
    forget_blocks()


def _jumps(changes: Float[np.ndarray, "time 2"]) -> list[int]:
    """The times that are far from both neighbours, while those are near each other."""
    if len(changes) < 4:
        return []
    steps, across = changes[1:, 0], changes[2:, 1]
    usual = np.maximum(np.median(steps), across)
    jumping = np.minimum(steps[:-1], steps[1:]) > _JUMP * np.minimum(usual, np.median(steps) * 2)
    jumping &= np.minimum(steps[:-1], steps[1:]) > across
    found = (np.flatnonzero(jumping) + 1).tolist()
    # The first and the last time have one neighbour, which must itself be calm.
    for end, own, next_ in ((0, steps[0], steps[1]), (len(changes) - 1, steps[-1], steps[-2])):
        if own > 2 * _JUMP * max(np.median(steps), next_):
            found.append(end)
    return found


def _distance(values: np.ndarray, other: np.ndarray | None) -> float:
    if other is None or other.shape != values.shape or np.isnan(values - other).all():
        return 0.0
    return float(np.sqrt(np.nanmean(np.square(values - other, dtype=np.float64))))
