"""Whole states from many series: merged, cleaned and regridded, one field at a time."""

import functools
import itertools
import logging
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Channel, channel_name
from pear_jax.data.times import format_time
from pear_jax.errors import InputError
from pear_jax.grids import Grid
from pear_jax.grids.regrid import Method, Regridder, regridder
from pear_jax.ingestion.cleaning import Cleaner, Field, filled, specific_humidity
from pear_jax.ingestion.messages import sources_of
from pear_jax.ingestion.readers.layouts import Layout
from pear_jax.ingestion.readers.series import Series
from pear_jax.ingestion.selection import HUMIDITY, HUMIDITY_SOURCES, Reading, Selection
from pear_jax.ingestion.timelines import Timeline, common_calendar, time_of_undated

_AGREEMENT = 1e-4
"""Of a field's range: packing to 16 bits changes values by less."""
_BATCH_BYTES = 2**29

_log = logging.getLogger(__name__)


class MissingValuesError(InputError):
    pass


class Assembly:
    def __init__(self, selection: Selection, grid: Grid, method: Method, reading: Reading) -> None:
        self.selection, self.grid, self._method, self._fill = selection, grid, method, reading.fill
        self._cleaner = Cleaner(dict(reading.units))
        self._regridder = functools.lru_cache(maxsize=8)(self._make_regridder)
        self.methods: set[str] = set()
        changing = [
            s for n, group in selection.series.items() if n not in selection.statics for s in group
        ]
        self.calendar = common_calendar(changing)
        time = time_of_undated(changing, reading.time, self.calendar)
        self._timelines = {name: Timeline(group, time) for name, group in selection.series.items()}

    def times_of(self, name: str, level: float | None) -> Int[np.ndarray, "time"]:
        names = [name] if name in self._timelines else HUMIDITY_SOURCES
        return functools.reduce(np.intersect1d, (self._timelines[n].times(level) for n in names))

    def means(
        self, parts: Int[np.ndarray, "time part"]
    ) -> Iterator[Float[np.ndarray, "channel cell"]]:
        """For each row of times, the mean state.

        Where a file's chunks span many times, so many are worked on at once, and all that a chunk
        holds is taken before the next is decompressed.
        """
        fields = self.selection.fields
        together = max(
            (s.times_together for g in self.selection.series.values() for s in g), default=1
        )
        room = _BATCH_BYTES // (8 * max(fields.size, 1) * self.grid.size)
        length = max(min(together // parts.shape[1], room), 1)
        blocks = [
            list(block) for _, block in itertools.groupby(enumerate(fields.channels), self._block)
        ]
        for first in range(0, len(parts), length):
            batch = parts[first : first + length]
            sums = np.zeros((len(batch), fields.size, self.grid.size))
            for block, ((row, _), time) in itertools.product(blocks, np.ndenumerate(batch)):
                for position, (name, level) in block:
                    sums[row, position] += self.field(name, level, int(time))
            yield from ((total / parts.shape[1]).astype(np.float32) for total in sums)

    def _block(self, numbered: tuple[int, Channel]) -> tuple[str, int]:
        name, level = numbered[1]
        group = self._timelines[name if name in self._timelines else HUMIDITY_SOURCES[0]].group
        return name, next(
            (s.levels.index(level) // s.levels_together for s in group if level in s.levels), 0
        )

    def static(self, name: str) -> Float[np.ndarray, "cell"]:
        """Providers repeat such fields at every time; the first is taken."""
        return self.field(name, None, int(self.times_of(name, None)[0]))

    def field(self, name: str, level: float | None, time: int) -> Float[np.ndarray, "cell"]:
        if name == HUMIDITY and name not in self._timelines and level:
            (relative, layout), (kelvin, other) = (
                self._merged(n, level, time) for n in HUMIDITY_SOURCES
            )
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
        entries = sorted(
            self._timelines[name].at(time, level), key=lambda entry: entry[0].preliminary
        )
        if not entries:
            source = sources_of(self._timelines[name].group)
            raise InputError(f"{source} has no {where}.\nAdd a file that has it.")
        first = entries[0][0]
        values = self._cleaner.read(*entries[0], where)
        for series, at, index in entries[1:]:
            gaps = np.isnan(values)
            if series.preliminary != first.preliminary and not gaps.any():
                break
            other = self._cleaner.read(series, at, index, where)
            if gaps.all():
                first, values = series, other
                continue
            if series.preliminary == first.preliminary:
                self._check_agreement((first, values), (series, other), where)
            if series.layout is first.layout:
                values = np.where(gaps, other, values)
        if np.isnan(values.min()):
            values = self._filled(first, values, where)
        self._cleaner.warn_of_range(first, values, where)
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

    def _check_agreement(
        self, one: tuple[Series, Field], other: tuple[Series, Field], where: str
    ) -> None:
        first, second = one[1], other[1]
        if one[0].layout is not other[0].layout:
            first, second = (
                self._regridder(series.layout)(values) for series, values in (one, other)
            )
        both = ~np.isnan(first + second)
        if not both.any():
            return
        packing = sum(s.quantum * self._cleaner.unit(s).factor for s, _ in (one, other))
        if (gap := difference_beyond_rounding(first[both], second[both])) and gap > packing:
            forecasts = any(s.steps is not None and s.steps.any() for s, _ in (one, other))
            places = (f"in {series.source} as {series.own_name}" for series, _ in (one, other))
            raise InputError(
                f"{where} is given twice, {' and '.join(places)}, and the values disagree by up to "
                f"{gap:.3g}.\n"
                + (
                    "Choose one, like --forecast-step 0h."
                    if forecasts
                    else "Leave one of them out."
                )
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
