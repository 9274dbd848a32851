"""What files or a store hold, and what looks wrong in them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.cleaning import Cleaner
from pear_jax.data.fields import channel_name
from pear_jax.data.readers.remote import is_url
from pear_jax.data.readers.series import Series
from pear_jax.data.readers.sources import open_sources
from pear_jax.data.selection import Reading, listed
from pear_jax.data.store import FORMAT_VERSION, is_store
from pear_jax.data.times import Period, format_duration, format_time, usual_step
from pear_jax.data.variables import VARIABLES, in_table_order
from pear_jax.errors import InputError
from pear_jax.outputs import PathLike
from pear_jax.progress import track

_SCAN_BYTES = 4e9
_JUMP = 3
"""How many times the usual change it takes to count as a jump."""
_MOST_PER_VARIABLE = 5


@dataclass(frozen=True)
class Inspection:
    summary: list[str]
    problems: list[str]

    def __str__(self) -> str:
        flags = [f"warning: {problem}" for problem in self.problems] or ["Nothing looks wrong."]
        return "\n".join([*self.summary, "", *flags])


def inspect(sources: Sequence[PathLike], reading: Reading, everything: bool = False) -> Inspection:
    """Values are read for the first 4 GB of times, or with `everything` for all."""
    with ExitStack() as stack:
        contents = open_sources(sources, reading.order, stack)
        summary = [
            f"{source}: {f'store (format {FORMAT_VERSION})' if is_store(source) else kind}"
            for source, kind in contents.formats.items()
        ]
        summary += ["The data is simulated."] * contents.simulated
        problems = [
            f"in {one.source}, {one.own_name} {one.reason}".replace("\n", " ") for one in contents.unusable
        ]
        groups = defaultdict(list)
        for series in contents.series:
            groups[series.name].append(series)
        size = sum(4 * s.layout.size * len(_times(s)) * max(len(s.levels), 1) for s in contents.series)
        budget = _SCAN_BYTES / (100 if any(map(is_url, contents.formats)) else 1)
        share = 1.0 if everything else min(budget / max(size, 1), 1)
        if share < 1:
            summary.append(f"Values are checked in the first {share:.1%} of times; --all reads all.")
        for name in track(in_table_order(groups), "Checking", len(groups)):
            scan = _Scan(groups[name], Cleaner(dict(reading.units)), share)
            summary += ["", *_described(groups[name]), f"  values  {scan.range()}"]
            problems += [*_gaps(groups[name]), *scan.problems[:_MOST_PER_VARIABLE]]
            if len(scan.problems) > _MOST_PER_VARIABLE:
                problems.append(f"{name} has {len(scan.problems) - _MOST_PER_VARIABLE} more such faults.")
    return Inspection(summary, list(dict.fromkeys(problems)))


def _times(series: Series) -> Int[np.ndarray, "time"]:
    return np.zeros(1, np.int64) if series.times is None else series.times


def _all_times(group: list[Series]) -> Int[np.ndarray, "time"]:
    return np.unique(np.concatenate([np.zeros(0, np.int64), *(s.times for s in group if s.times is not None)]))


def _described(group: list[Series]) -> Iterator[str]:
    first, times = group[0], _all_times(group)
    yield first.name + (f" (as {first.own_name})" if first.own_name != first.name else "")
    yield f"  grid    {'; '.join(dict.fromkeys(str(series.layout.grid) for series in group))}"
    if levels := {level for series in group for level in series.levels}:
        yield f"  levels  {listed(levels)} hPa"
    if times.size > 1:
        span = Period(times[0], times[-1]).format(first.calendar)
        yield f"  times   {times.size}, {span}, every {format_duration(usual_step(times) or 0)}, {first.calendar}"
    else:
        yield f"  times   {format_time(times[0], first.calendar) if times.size else 'none'}"
    if len(members := {series.member for series in group if series.member is not None}) > 1:
        yield f"  members {listed(members)}; choose one with --member"


def _gaps(group: list[Series]) -> Iterator[str]:
    times = _all_times(group)
    gaps = np.flatnonzero(np.diff(times) > (usual_step(times) or 0))
    for index in gaps[:_MOST_PER_VARIABLE]:
        before, after = (format_time(time, group[0].calendar) for time in times[index : index + 2])
        yield f"there is a gap in time between {before} and {after} ({gaps.size} in all)."


class _Scan:
    """Reads a variable level by level in time order, holding the last two fields."""

    def __init__(self, group: list[Series], cleaner: Cleaner, share: float) -> None:
        self.problems: list[str] = []
        self._name, self._least, self._most = group[0].name, np.inf, -np.inf
        self._units = VARIABLES[self._name].units[0].name if self._name in VARIABLES else group[0].units
        members = {series.member for series in group} - {None}
        entries = defaultdict(list)
        for series in group:
            if len(members) < 2 or series.member == group[0].member:
                for index, level in enumerate(series.levels or [None]):
                    entries[level] += [(t, series, at, index) for at, t in enumerate(_times(series))]
        for level, found in entries.items():
            found.sort(key=lambda entry: (entry[0], entry[1].preliminary))
            self._scan_level(level, found[: max(round(share * len(found)), 1)], cleaner)

    def range(self) -> str:
        known = self._least <= self._most
        return f"{self._least:.6g} to {self._most:.6g} {self._units or ''}".strip() if known else "none"

    def _scan_level(self, level: float | None, entries: list[tuple[int, Series, int, int]], cleaner: Cleaner) -> None:
        recent: list[np.ndarray] = []
        changes, places, last = [], [], None
        for number, (time, series, *index) in enumerate(entries):
            if time == last:
                continue
            where = channel_name((self._name, level))
            where += "" if series.times is None else f" on {format_time(time, series.calendar)}"
            try:
                values = cleaner.read(series, *index, where)
            except InputError as error:
                self.problems.append(str(error).replace("\n", " "))
                return
            missing = np.isnan(values)
            if missing.all() and entries[number + 1 : number + 2] and entries[number + 1][0] == time:
                continue  # The other `expver` holds this time.
            last = time
            if missing.any():
                self.problems.append(f"{100 * missing.mean():.3g}% of {where} is missing.")
            if not missing.all():
                self._check_range(values[~missing], where)
                changes.append([_distance(values, earlier) for earlier in (*recent, None, None)][:2])
                places.append(where)
                recent = [values, *recent[:1]]
        self._check_jumps(np.array(changes), places)

    def _check_range(self, values: Float[np.ndarray, "point"], where: str) -> None:
        least, most = float(values.min()), float(values.max())
        self._least, self._most = min(self._least, least), max(self._most, most)
        low, high = VARIABLES[self._name].values if self._name in VARIABLES else (least, most)
        if least < low or most > high:
            self.problems.append(
                f"{where} has the implausible range {least:.6g} to {most:.6g} {self._units}; "
                f"{low:g} to {high:g} is expected."
            )

    def _check_jumps(self, changes: Float[np.ndarray, "time 2"], places: list[str]) -> None:
        """A time jumps if it is far from both neighbours, while they are near each other."""
        if len(places) < 4:
            return
        steps, across = changes[1:, 0], changes[2:, 1]
        usual = np.maximum(np.median(steps), across)
        jumping = np.minimum(steps[:-1], steps[1:]) > _JUMP * np.minimum(usual, np.median(steps) * 2)
        jumping &= np.minimum(steps[:-1], steps[1:]) > across
        found = (np.flatnonzero(jumping) + 1).tolist()
        # The first and the last time have one neighbour, which must itself be calm.
        for end, own, next_ in ((0, steps[0], steps[1]), (len(places) - 1, steps[-1], steps[-2])):
            found += [end] * bool(own > 2 * _JUMP * max(np.median(steps), next_))
        self.problems += [f"{places[index]} jumps away from its neighbours in time." for index in found]


def _distance(values: np.ndarray, other: np.ndarray | None) -> float:
    if other is None or other.shape != values.shape or np.isnan(values - other).all():
        return 0.0
    return float(np.sqrt(np.nanmean(np.square(values - other, dtype=np.float64))))
