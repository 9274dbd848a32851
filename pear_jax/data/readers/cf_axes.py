"""The time, level and ensemble axes of a NetCDF or Zarr variable."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from jaxtyping import Int

from pear_jax.data.readers.layouts import UnusableError
from pear_jax.data.readers.series import MODEL_LEVELS
from pear_jax.data.times import decode_times, unit_seconds
from pear_jax.data.units import PRESSURE, find_unit

Coordinates = Mapping[str, xr.Variable]
"""Those that apply to a variable, by lower-case name."""

_STEPS = ("step", "prediction_timedelta", "lead_time", "leadtime", "forecast_period")
_PRESSURES = ("level", "levels", "lev", "plev", "pressure_level", "pressure", "isobaric", "isobaricinhpa")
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


def find_times(coordinates: Coordinates) -> Times | None:
    dated = {key: v for key, v in coordinates.items() if " since " in str(v.attrs.get("units"))}
    if not dated:
        if any(key in ("time", "valid_time", "date") for key in coordinates):
            raise UnusableError(
                "has times without units.\nState them as CF does, like `hours since 1970-01-01`."
            )
        return None
    time = named(dated, "valid_time", "time")
    time = next(iter(dated.values())) if time is None else time
    try:
        if not np.isfinite(time.values).all():
            raise ValueError("some are missing")
        calendar = time.attrs.get("calendar", "standard")
        seconds, calendar = decode_times(time.values, time.attrs["units"], calendar)
    except (ValueError, TypeError) as error:
        raise UnusableError(f"has times that cannot be read ({error}).\nMend their units.") from None
    valid = xr.Variable(time.dims, seconds)

    step = named(coordinates, *_STEPS)
    if step is None:
        return Times(valid.dims, np.ravel(seconds), calendar, None)
    size = unit_seconds(str(step.attrs.get("units")))
    if size is None:
        raise UnusableError("has forecast steps without units.\nState them, like `hours`.")
    leads = xr.Variable(step.dims, np.rint(step.values * float(size)).astype(np.int64))
    start = named(dated, "forecast_reference_time")
    already_valid = time is dated.get("valid_time") or (start is not None and start is not time)
    valid = valid + leads * (not already_valid)
    steps = (0 * valid + leads).values.ravel()
    return Times(valid.dims, valid.values.ravel(), calendar, steps)


def find_levels(coordinates: Coordinates) -> xr.Variable | None:
    """The pressure coordinate, in hPa."""
    for key, variable in coordinates.items():
        if variable.ndim > 1 or variable.dtype.kind not in "iuf":
            continue
        names = " ".join(str(variable.attrs.get(k, "")) for k in ("standard_name", "long_name"))
        if any(word in f"{key} {names}".lower() for word in _MODEL_WORDS) and key not in ("p0", "ptop"):
            raise UnusableError(MODEL_LEVELS)
    for key, variable in coordinates.items():
        vertical = key in _PRESSURES or key.startswith("isobaric")
        vertical |= variable.attrs.get("standard_name") == "air_pressure"
        vertical |= variable.ndim == 1 and str(variable.dims[0]).lower() == key
        if not vertical or variable.ndim > 1 or variable.dtype.kind not in "iuf":
            continue
        values, units = variable.values.astype(float), str(variable.attrs.get("units", "")).strip()
        if unit := find_unit(units, PRESSURE):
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
    members = named(coordinates, *_MEMBERS)
    if members is None or members.ndim > 1:
        return None
    if members.dtype.kind in "iuf":
        return members
    return xr.Variable(members.dims, np.arange(members.size).reshape(members.shape))
