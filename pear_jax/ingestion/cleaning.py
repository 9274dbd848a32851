"""From a field as stored to a complete one in SI units."""

import functools
import logging

import numpy as np
import scipy.spatial
from jaxtyping import Float

from pear_jax.data.units import Unit, find_unit
from pear_jax.data.variables import HEIGHT_NAMES, VARIABLES, Variable, lookup
from pear_jax.errors import InputError
from pear_jax.ingestion.messages import Notices
from pear_jax.ingestion.readers.layouts import Layout
from pear_jax.ingestion.readers.series import Series

Field = Float[np.ndarray, "point"]

_HUGE = 1e19
_HUGE_IN_TABLE = 1e8
"""No variable of the table comes near this in any unit; MERRA-2 marks gaps by 1e15."""
_MARKS = np.array([-99999, -32768, -32767, -9999.9, -9999, -999.9, -999, 9999, 32767], np.float32)
_MEAN_POINTS = 20_000

_find_unit = functools.lru_cache(maxsize=256)(find_unit)


class Cleaner:
    """Reads fields in SI units, and checks that their values are plausible.

    `overrides` gives units by variable name; a unit that the user states is never refused.
    """

    def __init__(self, overrides: dict[str, str], notices: Notices | None = None) -> None:
        self._overrides = {name.lower(): unit for name, unit in overrides.items()}
        self._notices = notices or Notices()

    def read(self, series: Series, time: int, level: int, where: str) -> Field:
        """Read one field in SI units, with NaN for every kind of missing value."""
        try:
            values = series.read(time, level)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each format's library and codec raises its own kind.
            if series.remote and isinstance(error, OSError):
                raise InputError(str(error)) from error
            if isinstance(error, FileNotFoundError):
                raise InputError(
                    f"{series.source} is not there any more, or not on every worker.\n"
                    "Keep the files in place, on a disk that all workers share."
                ) from error
            raise InputError(
                f"{series.source} is truncated or damaged at {where} ({error}).\nDownload it again."
            ) from error
        unit = self.unit(series)
        values = _without_marks(values, VARIABLES.get(series.name), unit)
        if series.name in VARIABLES:
            self._check_mean(
                series, unit, values, series.levels[level] if series.levels else None, where
            )
        return unit.to_si(values)

    def warn_of_range(self, series: Series, values: Field, where: str) -> None:
        """Warn, once for each variable, of values outside its plausible range."""
        if fault := implausible_range(series.name, values):
            self._notices.once(series.name, logging.WARNING, f"in {series.source}, {where} {fault}")

    def unit(self, series: Series) -> Unit:
        """The unit that a series is read in: the user's, the file's, or the usual one."""
        if series.name not in VARIABLES:
            return Unit(series.units or "")
        units = VARIABLES[series.name].units
        stated = (self._override(series) or series.units or "").strip()
        if stated in ("", "~", "unknown"):
            in_metres = series.own_name.lower() in HEIGHT_NAMES
            return units[1] if in_metres else units[0]
        if unit := _find_unit(stated, units):
            return unit
        raise InputError(
            f"in {series.source}, {series.own_name} is in {stated!r}, which is not a unit of "
            f"{series.name} ({', '.join(unit.name for unit in units)}).\n"
            f"State the right one, like --units '{series.own_name}={units[0].name}'. If it is "
            f"another quantity, pass --rename {series.own_name}={series.own_name}_other."
        )

    def _override(self, series: Series) -> str | None:
        """The unit that the user gave, under the file's name for the variable or any other."""
        named = (u for name, u in self._overrides.items() if lookup(name) is VARIABLES[series.name])
        return self._overrides.get(series.own_name.lower()) or next(named, None)

    def _check_mean(
        self, series: Series, unit: Unit, values: Field, level: float | None, where: str
    ) -> None:
        variable, layout = VARIABLES[series.name], series.layout
        plausible = variable.mean_range(level)
        stride = slice(None, None, layout.grid.size // _MEAN_POINTS | 1)
        sample, weights = values[layout.points[stride]], layout.grid.area_weights[stride]
        present = ~np.isnan(sample)
        if plausible is None or present.mean() < 0.5:
            return
        mean = float(np.average(sample[present], weights=weights[present]))
        fitting = [u for u in variable.units if plausible[0] <= u(mean) <= plausible[1]]
        if unit in fitting:
            return
        si, other = variable.units[0].name, next(iter(fitting), None)
        doubted = self._override(series) is None
        name = series.own_name
        if doubted and series.name == "geopotential_at_surface" and unit(mean) > plausible[1]:
            raise InputError(
                f"in {series.source}, {name} states no pressure level, and with a mean of "
                f"{mean:.5g} it is too high to be the ground.\nAdd a `level` coordinate in hPa, "
                f"or state it like --rename {name}=geopotential@500."
            )
        # A flat surface or a field of zeros says nothing about its unit.
        if doubted and other and mean and variable.kind != "static":
            raise InputError(
                f"in {series.source}, {where} averages {mean:.5g}, which contradicts its unit. "
                f"Read as {unit.name}, that is an implausible {unit(mean):.5g} {si}; read as "
                f"{other.name}, it is {other(mean):.5g} {si}.\n"
                f"Say which is right: --units '{name}={other.name}' or '{name}={unit.name}'."
            )
        warning = f"in {series.source}, {where} averages an implausible {mean:.5g} {unit.name}."
        self._notices.once(series.name, logging.WARNING, warning)


def unmarked(values: Field) -> Field:
    """NaN for the marks of gaps, which arithmetic would turn into numbers."""
    return _without_marks(values, None, Unit(""))


def _without_marks(values: Field, variable: Variable | None, unit: Unit) -> Field:
    """NaN for the numbers that stand for a gap in files that do not declare them."""
    low, high = variable.values if variable else (-_HUGE, _HUGE)
    least, most = values.min(), values.max()
    # Some marks are possible values, but not as the exact minimum of a field.
    highest_suspect = -9999 if variable else -999
    suspects = _MARKS[highest_suspect >= _MARKS]
    if low <= unit(least) <= unit(most) <= high and least not in suspects:
        return values
    lowest = np.fmin.reduce(values)
    marks = [m for m in _MARKS if not low <= unit(m) <= high or (m == lowest and m in suspects)]
    present = (np.abs(values) < (_HUGE_IN_TABLE if variable else _HUGE)) & ~np.isin(values, marks)
    return np.where(present, values, np.nan)


def implausible_range(name: str, values: Field) -> str | None:
    """The end of a sentence about complete values in SI units, if any is out of range."""
    if name not in VARIABLES:
        return None
    variable, least, most = VARIABLES[name], values.min(), values.max()
    if variable.values[0] <= least and most <= variable.values[1]:
        return None
    return (
        f"has the implausible range {least:.6g} to {most:.6g} {variable.units[0].name}; "
        "{:g} to {:g} is expected.".format(*variable.values)
    )


def filled(values: Field, layout: Layout, fill: str | float) -> Field:
    """Replace missing values by the nearest present one, the area mean, or a number."""
    cells = values[layout.points]
    missing, grid = np.isnan(cells), layout.grid
    result = np.zeros_like(values)
    if fill == "nearest":
        north, east = np.radians(grid.cell_latitudes), np.radians(grid.cell_longitudes)
        places = np.stack(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1
        )
        tree = scipy.spatial.KDTree(places[~missing], balanced_tree=False, compact_nodes=False)
        cells[missing] = cells[~missing][tree.query(places[missing])[1]]
    elif fill == "mean":
        cells[missing] = np.average(cells[~missing], weights=grid.area_weights[~missing])
    else:
        cells[missing] = fill
    result[layout.points] = cells
    return result


def specific_humidity(relative: Field, temperature: Field, level: float) -> Field:
    """Derive specific humidity from relative humidity and temperature, at `level` in hPa.

    Saturation is over water above 0 °C, over ice below -23 °C, and mixed between (IFS).
    """
    kelvin = temperature.astype(np.float64)
    water = 611.21 * np.exp(17.502 * (kelvin - 273.16) / (kelvin - 32.19))
    ice = 611.21 * np.exp(22.587 * (kelvin - 273.16) / (kelvin + 0.7))
    liquid = np.clip((kelvin - 250.16) / 23, 0, 1) ** 2
    vapour = np.minimum(
        np.maximum(relative, 0) * (liquid * water + (1 - liquid) * ice), 100 * level
    )
    return (0.621981 * vapour / (100 * level - 0.378019 * vapour)).astype(np.float32)
