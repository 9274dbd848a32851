"""From the series that hold a field to that field on each grid: merged, cleaned and regridded."""

import functools
import logging
import threading
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pear_jax.data.fields import channel_name
from pear_jax.data.times import format_time
from pear_jax.errors import InputError
from pear_jax.grids import Grid
from pear_jax.grids.regrid import Method, Regridder, regridder
from pear_jax.ingestion.cleaning import Cleaner, Field, filled, specific_humidity
from pear_jax.ingestion.messages import Notices, sources_of
from pear_jax.ingestion.pieces import Piece
from pear_jax.ingestion.readers.layouts import Layout
from pear_jax.ingestion.readers.series import Series
from pear_jax.ingestion.reading import Reading
from pear_jax.ingestion.repeats import check_agreement
from pear_jax.ingestion.selection import HUMIDITY, HUMIDITY_SOURCES
from pear_jax.ingestion.timelines import Timeline

_format_time = functools.lru_cache(maxsize=1024)(format_time)


class MissingValuesError(InputError):
    """A field has gaps, and the user has not said how to fill them."""


class Recipe:
    """What is done to every field. It is sent to each worker once, and keeps its matrices."""

    def __init__(
        self, grids: tuple[Grid, ...], method: Method, reading: Reading, calendar: str
    ) -> None:
        self.grids, self.method, self.reading, self.calendar = grids, method, reading, calendar
        self._building = threading.Lock()
        self._regridders = functools.lru_cache(maxsize=8)(self._build)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Recipe, (self.grids, self.method, self.reading, self.calendar)

    def regridders(self, layout: Layout) -> list[Regridder]:
        """A regridder from `layout` to each grid."""
        with self._building:
            return self._regridders(layout)

    def _build(self, layout: Layout) -> list[Regridder]:
        whole = (regridder(layout.grid, grid, self.method) for grid in self.grids)
        regridders = [regrid.reading(layout.points, layout.size) for regrid in whole]
        for regrid in regridders:
            regrid(np.zeros(layout.size, np.float32))  # The first call reorders the matrix.
        return regridders


@dataclass(frozen=True)
class Regridded:
    """What a piece becomes."""

    values: list[Float[np.ndarray, "time channel cell"]]
    """For each grid."""
    notices: dict[Hashable, tuple[int, str]]


def regrid_piece(recipe: Recipe, piece: Piece) -> Regridded:
    """Read, merge, clean and regrid each field of a piece."""
    notices = Notices(silent=True)
    merger = _Merger(recipe, piece, notices)
    shape = len(piece.times), len(piece.channels)
    values = [np.empty((*shape, grid.size), np.float32) for grid in recipe.grids]
    for row, time in enumerate(piece.times.tolist()):
        for column, (name, level) in enumerate(piece.channels):
            for array, field in zip(values, merger.field(name, level, time), strict=True):
                array[row, column] = field
    return Regridded(values, notices.said)


class _Merger:
    def __init__(self, recipe: Recipe, piece: Piece, notices: Notices) -> None:
        self._recipe, self._piece, self._notices = recipe, piece, notices
        self._cleaner = Cleaner(dict(recipe.reading.units), notices)
        self._timelines = {
            name: Timeline(group, piece.undated) for name, group in piece.series.items()
        }
        self._announced: set[Layout] = set()

    def field(self, name: str, level: float | None, time: int) -> list[Float[np.ndarray, "cell"]]:
        """One field on each grid."""
        if name == HUMIDITY and name not in self._timelines and level:
            (relative, layout), (kelvin, other) = (
                self._merged(source, level, time) for source in HUMIDITY_SOURCES
            )
            if layout is other:
                return self._regridded(specific_humidity(relative, kelvin, level), layout)
            regridded = self._regridded(relative, layout), self._regridded(kelvin, other)
            return [specific_humidity(*pair, level) for pair in zip(*regridded, strict=True)]
        return self._regridded(*self._merged(name, level, time))

    def _regridded(self, values: Field, layout: Layout) -> list[Float[np.ndarray, "cell"]]:
        regridders = self._recipe.regridders(layout)
        if layout not in self._announced:
            self._announced.add(layout)
            for grid, regrid in zip(self._recipe.grids, regridders, strict=True):
                text = f"Regridding {layout.grid} to {grid}: {regrid.method}."
                self._notices.once((grid, regrid.method), logging.INFO, text)
        return [regrid(values) for regrid in regridders]

    def _merged(self, name: str, level: float | None, time: int) -> tuple[Field, Layout]:
        """One field from all series that have it.

        Final data comes before preliminary, and each fills the gaps of those before it.
        """
        where = channel_name((name, level))
        if not self._piece.static:
            where += f" on {_format_time(time, self._recipe.calendar)}"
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
        if self._recipe.reading.fill is None or (
            share == 1 and isinstance(self._recipe.reading.fill, str)
        ):
            fix = "Choose other times, or pass --fill NUMBER."
            if share < 1:
                fix = "Pass --fill nearest, --fill mean or --fill NUMBER."
            if series.may_omit_zeros:
                fix += " If its writer left out chunks of zeros, as Zarr does, pass --fill 0."
            raise MissingValuesError(
                f"in {series.source}, {100 * share:.3g}% of {where} is missing.\n{fix}"
            )
        return filled(values, series.layout, self._recipe.reading.fill)

    def _check_agreement(
        self, one: tuple[Series, Field], other: tuple[Series, Field], where: str
    ) -> None:
        if one[0].layout is not other[0].layout:
            one, other = ((s, self._regridded(values, s.layout)[0]) for s, values in (one, other))
        check_agreement(one, other, self._cleaner, where)
