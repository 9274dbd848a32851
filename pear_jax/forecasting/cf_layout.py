"""One forecast by its valid times, as CDO, NCO and Panoply expect it."""

import numpy as np
import xarray as xr
from jaxtyping import Int

from pear_jax.data.datasets import GRID_MAPPING, grid_of
from pear_jax.data.times import HOUR, format_time
from pear_jax.grids import HealpixGrid

_STANDARD_NAMES = {
    "mean_sea_level_pressure": "air_pressure_at_mean_sea_level",
    "surface_pressure": "surface_air_pressure",
    "geopotential": "geopotential",
    "specific_humidity": "specific_humidity",
    "temperature": "air_temperature",
    "u_component_of_wind": "eastward_wind",
    "v_component_of_wind": "northward_wind",
    "vertical_velocity": "lagrangian_tendency_of_air_pressure",
    "relative_humidity": "relative_humidity",
    "vorticity": "atmosphere_upward_relative_vorticity",
    "divergence": "divergence_of_wind",
}
"""Fields at 2 m and 10 m have none, as theirs would need a height each."""


def valid_times(start: int, leads: Int[np.ndarray, "lead"], calendar: str) -> xr.Variable:
    """The time coordinate, in hours since the start."""
    attrs = {"standard_name": "time", "axis": "T"} | _time_units(start, calendar)
    return xr.Variable("time", leads / HOUR, attrs, {"_FillValue": None})


def as_cf(step: xr.Dataset, start: int, lead: int, calendar: str) -> xr.Dataset:
    """Relabel one step of one start from the default layout."""
    dataset = step.isel(time=0, drop=True).rename(prediction_timedelta="time")
    reference = {"standard_name": "forecast_reference_time"} | _time_units(start, calendar)
    dataset = dataset.assign_coords(
        time=valid_times(start, np.array([lead]), calendar),
        forecast_reference_time=((), 0.0, reference),
    )
    for name, variable in dataset.items():
        variable.attrs["long_name"] = str(name).replace("_", " ")
        # CDO warns of each scalar that a variable names. The file as a whole names them instead.
        variable.encoding["coordinates"] = "latitude longitude" if "cell" in variable.dims else ""
        if name in _STANDARD_NAMES:
            variable.attrs["standard_name"] = _STANDARD_NAMES[str(name)]
    if "number" in dataset.dims:
        dataset["number"].attrs["standard_name"] = "realization"
    if isinstance(grid := grid_of(dataset), HealpixGrid):
        dataset = _with_cell_centres(dataset, grid)
    for coordinate in dataset.coords.values():
        coordinate.encoding["_FillValue"] = None
    return dataset


def _time_units(start: int, calendar: str) -> dict[str, str]:
    since = format_time(start, calendar).replace("T", " ") + ":00" * (start % 60 == 0)
    return {"units": f"hours since {since}", "calendar": calendar}


def _with_cell_centres(dataset: xr.Dataset, grid: HealpixGrid) -> xr.Dataset:
    """Readers that know no HEALPix can then take the grid as unstructured."""
    dataset[GRID_MAPPING].attrs |= {"healpix_nside": np.int32(grid.nside), "healpix_order": "nest"}
    north = {"units": "degrees_north", "standard_name": "latitude"}
    east = {"units": "degrees_east", "standard_name": "longitude"}
    return dataset.assign_coords(
        latitude=("cell", grid.cell_latitudes, north),
        longitude=("cell", grid.cell_longitudes, east),
    )
