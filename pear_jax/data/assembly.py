"""Whole states from many series: merged, cleaned and regridded, one field at a time."""

import functools
import logging
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.cleaning import Cleaner, Field, filled, specific_humidity
from pear_jax.data.fields import channel_name
from pear_jax.data.readers.layouts import Layout
from pear_jax.data.readers.series import Series
from pear_jax.data.selection import HUMIDITY, HUMIDITY_SOURCES, Reading, Selection, sources_of
from pear_jax.data.times import GREGORIAN, format_time, parse_time
from pear_jax.errors import InputError
from pear_jax.grids import Grid
from pear_jax.grids.regrid import Method, Regridder, regridder

_AGREEMENT = 1e-4
"""Of a field's range: packing to 16 bits changes values by less."""

_log = logging.getLogger(__name__)


class MissingValuesError(InputError):
    pass


class _Timeline:
    """Where each time of one variable lies, among all of its series."""

    def __init__(self, group: list[Series], undated: int) -> None:
        self.group = group
        each = [np.array([undated]) if one.times is None else one.times for one in group]
        self._times, self._starts = np.concatenate(each), np.cumsum([0, *map(len, each)])
        self._order = np.argsort(self._times, kind="stable")
        self._each, self._times = each, self._times[self._order]

    def times(self, level: float | None) -> Int[np.ndarray, "time"]:
        pairs = zip(self.group, self._each, strict=True)
        return np.unique(np.concatenate([t for one, t in pairs if level in (one.levels or [None])]))

    def at(self, time: int, level: float | None) -> Iterator[tuple[Series, int, int]]:
        for entry in self._order[slice(*np.searchsorted(self._times, [time, time + 1]))]:
            number = np.searchsorted(self._starts, entry, side="right") - 1
            series = self.group[number]
            levels = enumerate(series.levels or [None])
            yield from ((series, entry - self._starts[number], i) for i, at in levels if at == level)


class Assembly:
    def __init__(self, selection: Selection, grid: Grid, method: Method, reading: Reading) -> None:
        self.selection, self.grid, self._method, self._fill = selection, grid, method, reading.fill
        self._cleaner = Cleaner(dict(reading.units))
        self._regridder = functools.lru_cache(maxsize=8)(self._make_regridder)
        self.methods: set[str] = set()
        changing = [s for n, group in selection.series.items() if n not in selection.statics for s in group]
        self.calendar = _calendar([one for one in changing if one.times is not None])
        undated = [one for one in changing if one.times is None]
        dated = {int(time) for one in changing if undated and one.times is not None for time in one.times}
        if undated and reading.time is None and len(dated) != 1:
            raise InputError(
                f"in {sources_of(undated)}, {undated[0].own_name} has no time.\n"
                "State it, like --time 2025-12-01T00:00."
            )
        time = parse_time(reading.time, self.calendar) if reading.time else min(dated, default=0)
        self._timelines = {name: _Timeline(group, time) for name, group in selection.series.items()}

    def times_of(self, name: str, level: float | None) -> Int[np.ndarray, "time"]:
        names = [name] if name in self._timelines else HUMIDITY_SOURCES
        return functools.reduce(np.intersect1d, (self._timelines[n].times(level) for n in names))

    def state(self, time: int) -> Float[np.ndarray, "channel cell"]:
        return np.stack([self.field(*channel, time) for channel in self.selection.fields.channels])

    def states(self, times: Sequence[int]) -> Float[np.ndarray, "time channel cell"]:
        return np.stack([self.state(time) for time in times])

    def static(self, name: str) -> Float[np.ndarray, "cell"]:
        """Providers repeat such fields at every time; the first is taken."""
        return self.field(name, None, int(self.times_of(name, None)[0]))

    def field(self, name: str, level: float | None, time: int) -> Float[np.ndarray, "cell"]:
        if name == HUMIDITY and name not in self._timelines and level:
            (relative, layout), (kelvin, other) = (self._merged(n, level, time) for n in HUMIDITY_SOURCES)
            if layout is other:
                return self._regridder(layout)(specific_humidity(relative, kelvin, level))
            regridded = self._regridder(layout)(relative), self._regridder(other)(kelvin)
            return specific_humidity(*regridded, level)
        values, layout = self._merged(name, level, time)
        return self._regridder(layout)(values)

    def _merged(self, name: str, level: float | None, time: int) -> tuple[Field, Layout]:
        """Final data before preliminary, and each filling the gaps of those before it."""
        where = channel_name((name, level))
        if name not in self.selection.statics:
            where += f" on {format_time(time, self.calendar)}"
        entries = sorted(self._timelines[name].at(time, level), key=lambda entry: entry[0].preliminary)
        if not entries:
            source = sources_of(self._timelines[name].group)
            raise InputError(f"{source} has no {where}.\nAdd a file that has it.")
        first = entries[0][0]
        values = self._cleaner.read(*entries[0], where)
        for series, *place in entries[1:]:
            gaps = np.isnan(values)
            if series.preliminary != first.preliminary and not gaps.any():
                break
            other = self._cleaner.read(series, *place, where)
            if gaps.all():
                first, values = series, other
                continue
            if series.preliminary == first.preliminary:
                self._check_agreement((first, values), (series, other), where)
            if series.layout is first.layout:
                values = np.where(gaps, other, values)
        if np.isnan(values.min()):
            values = self._filled(first, values, where)
        return values, first.layout

    def _filled(self, series: Series, values: Field, where: str) -> Field:
        share = float(np.isnan(values).mean())
        if self._fill is None or (share == 1 and isinstance(self._fill, str)):
            raise MissingValuesError(
                f"in {series.source}, {100 * share:.3g}% of {where} is missing.\n"
                + ("Pass --fill nearest, --fill mean or --fill NUMBER." if share < 1 else
                   "Leave that time out with --period, or pass --fill NUMBER.")
            )  # fmt: skip
        return filled(values, series.layout, self._fill)

    def _check_agreement(self, one: tuple[Series, Field], other: tuple[Series, Field], where: str) -> None:
        first, second = (self._regridder(series.layout)(values) for series, values in (one, other))
        both = ~np.isnan(first + second)
        if not both.any():
            return
        if (gap := difference_beyond_rounding(first[both], second[both])) is not None:
            forecasts = any(s.steps is not None and s.steps.any() for s, _ in (one, other))
            raise InputError(
                f"{where} is given twice, in {one[0].source} and in {other[0].source}, and the values "
                f"disagree by up to {gap:.3g}.\n"
                + ("Choose one, like --forecast-step 0h." if forecasts else "Leave one of them out.")
            )

    def _make_regridder(self, layout: Layout) -> Regridder:
        regrid = regridder(layout.grid, self.grid, self._method)
        if regrid.method not in self.methods:
            self.methods.add(regrid.method)
            _log.info("Regridding %s to %s: %s.", layout.grid, self.grid, regrid.method)
        return regrid.reading(layout.points, layout.size)


def difference_beyond_rounding(first: np.ndarray, second: np.ndarray) -> float | None:
    gap = float(np.abs(first - second).max())
    return gap if gap > _AGREEMENT * np.ptp(first) + 1e-6 * np.abs(first).max() else None


def _calendar(dated: list[Series]) -> str:
    examples = {series.calendar: series.source for series in dated}
    if len(examples) > 1:
        found = " and ".join(f"{source} ({calendar})" for calendar, source in examples.items())
        raise InputError(f"the calendars of {found} differ.\nIngest them into separate stores.")
    return next(iter(examples), GREGORIAN)
