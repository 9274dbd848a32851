"""Over which windows of time a NetCDF or Zarr variable is summed or averaged."""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Int

from pear_jax.data.times import HOUR
from pear_jax.ingestion.readers import cf_axes
from pear_jax.ingestion.readers.layouts import UnusableError
from pear_jax.ingestion.readers.series import Statistic

_CELL_METHOD = re.compile(r"(?:time\d*|step|forecast_period): (?:\w+: )*(\w+)")
_ATTRIBUTES = ("GRIB_stepType", "Grib_Statistical_Interval_Type", "Grib2_Statistical_Process_Type")
_NCL_SUFFIX = re.compile(r"_(?:P\d+_L\d+|GDS\d+)_\w+_(acc|ave|avg)(?:(\d+)h)?$")
_METHODS: dict[Statistic, tuple[str, ...]] = {
    "sum": ("sum", "acc"),
    "mean": ("mean", "ave", "avg"),
    "other": ("max", "min", "range", "standard_dev", "variance", "sd", "rms"),
}


def statistic_of(name: str, attrs: Mapping[Hashable, Any]) -> Statistic | None:
    """What was taken over time, as CF, cfgrib, THREDDS or NCL state it. None for an instant."""
    words = _CELL_METHOD.findall(str(attrs.get("cell_methods")))
    words += [str(attrs[key]).lower() for key in _ATTRIBUTES if key in attrs]
    words += [method for method, _ in _NCL_SUFFIX.findall(name)]
    if name.startswith(("APCP_", "ACPCP_", "NCPCP_")):  # wgrib2 states nothing.
        words.append("sum")
    found = {kind for kind, starts in _METHODS.items() for w in words if w.startswith(starts)}
    return next((kind for kind in ("other", "sum", "mean") if kind in found), None)  # type: ignore[misc]


def find_windows(
    dataset: xr.Dataset, name: str, coordinates: cf_axes.Coordinates, times: cf_axes.Times
) -> Int[np.ndarray, "time 2"] | None:
    """The start and end of each time's window, from the bounds of its time or forecast step."""
    if (suffix := _NCL_SUFFIX.search(name)) and suffix[2]:
        return times.seconds[:, None] - [int(suffix[2]) * HOUR, 0]
    bounded = {
        key: (variable, dataset.variables[variable.attrs["bounds"]])
        for key, variable in coordinates.items()
        if str(variable.attrs.get("bounds")) in dataset.variables
    }
    if not bounded:
        return None
    # A valid time without bounds would hide those of the step.
    rest = {key: variable for key, variable in coordinates.items() if key != "valid_time"}
    with suppress(UnusableError, ValueError):
        sides = [
            cf_axes.find_times(rest | {key: _side(*pair, side) for key, pair in bounded.items()})
            for side in (0, 1)
        ]
        seconds = [side.seconds for side in sides if side and side.dims == times.dims]
        if len(seconds) == 2 and (seconds[0] != seconds[1]).any():
            return np.sort(np.stack(seconds, axis=1))
    return None


def _side(coordinate: xr.Variable, bounds: xr.Variable, side: int) -> xr.Variable:
    """One side of a coordinate's bounds, in its unit and calendar unless they state their own."""
    values = bounds.transpose(*coordinate.dims, ...).values[..., side]
    return xr.Variable(coordinate.dims, values, coordinate.attrs | bounds.attrs)
