"""The time, level and ensemble axes of a NetCDF or Zarr variable."""

import functools
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from jaxtyping import Int

from pear_jax.data.cf_times import decode_spelled_dates, decode_times, is_relative
from pear_jax.data.times import GREGORIAN, TIME_UNITS, from_dates, parse_time, unit_seconds
from pear_jax.data.units import PRESSURE, find_unit
from pear_jax.errors import InputError
from pear_jax.ingestion.readers.layouts import UnusableError
from pear_jax.ingestion.readers.padding import NO_TIME
from pear_jax.ingestion.readers.series import MODEL_LEVELS

Coordinates = Mapping[str, xr.Variable]
"""Those that apply to a variable, by lower-case name."""

_STEPS = ("step", "prediction_timedelta", "lead_time", "leadtime", "forecast_period")
_STARTS = ("forecast_reference_time", "init_time", "reftime", "reference_time")
_ABSOLUTE_DAYS = "day as %Y%m%d.%f"
"""CDO's and ICON's unit."""
_TIMES = ("time", "valid_time", "date")
_SPELLING_UNITS = re.compile(r"|1|none|.*(yyyy|%Y).*", re.IGNORECASE)
_SPELLED_DATE = re.compile(r"(1[89]|2[0-2])\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}")
_PRESSURES = (
    "level",
    "levels",
    "lev",
    "plev",
    "pressure_level",
    "pressure",
    "isobaric",
    "isobaricinhpa",
)
_DEEPEST = 120_000
_HEIGHTS = ("height", "heightaboveground", "height_above_ground")
_MEMBERS = ("number", "member", "realization", "ensemble", "ens", "member_id")
_MODEL_WORDS = ("hybrid", "sigma", "model_level", "model level")


@dataclass(frozen=True)
class Times:
    """Valid times, flattened over `dims`."""

    dims: tuple[Hashable, ...]
    seconds: Int[np.ndarray, "time"]
    calendar: str
    steps: Int[np.ndarray, "time"] | None


def named(coordinates: Coordinates, *names: str) -> xr.Variable | None:
    """The first coordinate with one of `names` as its name or its standard name."""
    for name in names:
        for key, variable in coordinates.items():
            if name in (key, variable.attrs.get("standard_name")):
                return variable
    return None


def with_ncl_times(coordinates: Coordinates, attrs: Mapping[Hashable, Any]) -> Coordinates:
    """The coordinates, with NCL's start and step under the usual names.

    NCL numbers its coordinates, and writes a single start or step as an attribute.
    """
    found = dict(coordinates)
    if start := re.fullmatch(r"(\d\d)/(\d\d)/(\d{4}) \((.{5})\)", str(attrs.get("initial_time"))):
        found.setdefault("time", xr.Variable((), "{2}-{0}-{1}T{3}".format(*start.groups())))
    if "forecast_time" in attrs and "forecast_time_units" in attrs:
        step = np.ravel(attrs["forecast_time"])[0]
        found.setdefault("step", xr.Variable((), step, {"units": attrs["forecast_time_units"]}))
    for key in filter(re.compile(r"forecast_time\d+").fullmatch, coordinates):
        found.setdefault("step", found.pop(key))
    return found


def find_times(coordinates: Coordinates) -> Times | None:
    """A variable's valid times and forecast steps, or None if it states none."""
    dated = {key: v for key, v in coordinates.items() if _is_dated(v)}
    dated = dated or {k: v for k, v in coordinates.items() if k in _TIMES and _spells_dates(v)}
    if not dated:
        if any(key in _TIMES for key in coordinates):
            raise UnusableError(
                "has times without units.\nState them as CF does, like `hours since 1970-01-01`."
            )
        return None
    time = named(dated, "valid_time", "time")
    time = max(dated.values(), key=lambda v: v.size) if time is None else time
    try:
        seconds, calendar = _decoded(time)
    except (ValueError, TypeError) as error:
        raise UnusableError(
            f"has times that cannot be read ({error}).\nMend their units."
        ) from None
    valid = xr.Variable(time.dims, seconds)

    step = named(coordinates, *_STEPS)
    start = named(dated, *_STARTS)
    if step is None:
        steps = None if start is None or start is time else _since(start, valid)
        return Times(valid.dims, np.ravel(seconds), calendar, steps)
    if step.dtype.kind == "m":
        step = xr.Variable(step.dims, step.values / np.timedelta64(1, "s"), {"units": "s"})
    size = unit_seconds(str(step.attrs.get("units")))
    if size is None:
        raise UnusableError("has forecast steps without units.\nState them, like `hours`.")
    leads = xr.Variable(step.dims, np.rint(step.values * float(size)).astype(np.int64))
    says_valid = time is dated.get("valid_time") or time.attrs.get("standard_name") == "time"
    says_valid |= start is not None and start is not time
    already_valid = says_valid and set(leads.squeeze().dims) <= set(time.dims)
    # Adding zeros spreads one variable over the other's dimensions.
    valid = valid + (0 * leads if already_valid else leads)
    steps = (0 * valid + leads).values.ravel()
    return Times(valid.dims, valid.values.ravel(), calendar, steps)


def _since(start: xr.Variable, valid: xr.Variable) -> Int[np.ndarray, "time"] | None:
    """The steps of a forecast that states only its start and its valid times."""
    start = start.squeeze([dim for dim in start.dims if start.sizes[dim] == 1])
    if set(start.dims) <= set(valid.dims):
        with suppress(ValueError, TypeError):
            return (valid - xr.Variable(start.dims, _decoded(start)[0])).values.ravel()
    return None


def _is_dated(variable: xr.Variable) -> bool:
    units = str(variable.attrs.get("units"))
    return variable.dtype.kind == "M" or is_relative(units) or units == _ABSOLUTE_DAYS


def _spells_dates(variable: xr.Variable) -> bool:
    """Whether numbers without a reference time, or texts, can only be dates such as 2020013106."""
    if variable.dtype.kind in "OSU":
        return True
    if not _SPELLING_UNITS.fullmatch(str(variable.attrs.get("units", ""))):
        return False
    whole_parts = (str(number).partition(".")[0] for number in variable.values.ravel().tolist())
    return variable.size > 0 and all(map(_SPELLED_DATE.fullmatch, whole_parts))


def _decoded(time: xr.Variable) -> tuple[Int[np.ndarray, "*time"], str]:
    values, calendar = time.values, time.attrs.get("calendar", "standard")
    if values.dtype.kind in "OSU":
        return _from_texts(values, calendar)
    units = str(time.attrs.get("units"))
    seconds, calendar = _from_numbers(values.tobytes(), values.dtype, units, str(calendar))
    return seconds.reshape(values.shape), calendar


@functools.lru_cache(maxsize=2)
def _from_numbers(
    content: bytes, dtype: np.dtype, units: str, calendar: str
) -> tuple[Int[np.ndarray, "time"], str]:
    """Decode a time coordinate once for all variables. Unwritten ends get `NO_TIME`."""
    values = np.frombuffer(content, dtype)
    written = np.isfinite(values)
    if dtype.kind != "M" and dtype.itemsize > 2:
        written &= values != np.array(netCDF4.default_fillvals[dtype.str[1:]], dtype)
        written &= values != np.iinfo(np.int64).min  # xarray's NaT
    span = np.flatnonzero(written)
    if values.size and not (span.size and written[span[0] : span[-1]].all()):
        raise ValueError("some are missing")
    seconds = np.full(values.size, NO_TIME)
    seconds[written], calendar = _from_written(values[written], units, calendar)
    return seconds, calendar


def _from_written(
    values: np.ndarray, units: str, calendar: str
) -> tuple[Int[np.ndarray, "time"], str]:
    if values.dtype.kind == "M":
        return from_dates(values)[0], GREGORIAN
    if is_relative(units):
        return decode_times(values, units, calendar)
    return decode_spelled_dates(values, calendar)


def _from_texts(values: np.ndarray, calendar: str) -> tuple[Int[np.ndarray, "*time"], str]:
    """Read dates that are written out, or that xarray has decoded to cftime's objects."""
    if hasattr(values.flat[0], "calendar"):
        seconds, calendar = from_dates(values.ravel())
        return seconds.reshape(values.shape), calendar
    calendar = decode_times(np.zeros(0), TIME_UNITS, calendar)[1]
    try:
        parsed = [parse_time(text, calendar) for text in values.astype(str).ravel().tolist()]
    except InputError as error:
        raise ValueError(str(error).partition(".\n")[0]) from None
    return np.reshape(parsed, values.shape), calendar


def find_levels(coordinates: Coordinates) -> xr.Variable | None:
    """The pressure coordinate, in hPa."""
    for key, variable in coordinates.items():
        if variable.ndim > 1 or variable.dtype.kind not in "iuf":
            continue
        names = " ".join(str(variable.attrs.get(k, "")) for k in ("standard_name", "long_name"))
        modelled = any(word in f"{key} {names}".lower() for word in _MODEL_WORDS)
        if (modelled and key not in ("p0", "ptop")) or "formula_terms" in variable.attrs:
            raise UnusableError(MODEL_LEVELS)
    for key, variable in coordinates.items():
        vertical = key in _PRESSURES or key.startswith("isobaric")
        vertical |= variable.attrs.get("standard_name") == "air_pressure"
        vertical |= variable.ndim == 1 and str(variable.dims[0]).lower() == key
        if not vertical or variable.ndim > 1 or variable.dtype.kind not in "iuf":
            continue
        values, units = variable.values.astype(float), str(variable.attrs.get("units", "")).strip()
        if unit := find_unit(units, PRESSURE):
            if unit(values.max()) > _DEEPEST:
                raise UnusableError(
                    f"has a level of {values.max():g} {units}, far below the ground.\n"
                    f"Mend the unit of {key}."
                )
            return xr.Variable(variable.dims, np.round(values * unit.factor / 100, 4))
        if key in _PRESSURES and units in ("", "1", "level"):
            numbered = values.size > 1 and (np.abs(np.diff(values)) == 1).all()
            if numbered or values.max() <= 1 or units:
                raise UnusableError(MODEL_LEVELS)
            return xr.Variable(variable.dims, values / (100 if values.max() > 1100 else 1))
    return None


def find_height(coordinates: Coordinates) -> float | None:
    """Metres above the ground, if the variable lies at one height."""
    height = named(coordinates, *_HEIGHTS, "level")
    if height is not None and height.size == 1 and height.attrs.get("units") == "m":
        return float(height.values.item())
    return None


def find_members(coordinates: Coordinates) -> xr.Variable | None:
    """The numbers of the ensemble's members, if there are any."""
    members = named(coordinates, *_MEMBERS)
    if members is None or members.ndim > 1:
        return None
    if members.dtype.kind in "iuf":
        return members
    return xr.Variable(members.dims, np.arange(members.size).reshape(members.shape))
