"""Between (..., channel, cell) arrays and self-describing xarray datasets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from pear_jax.data.fields import Fields
from pear_jax.data.variables import in_table_order, table_variable
from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid, LatLonGrid

GRID_MAPPING = "crs"


def to_dataset(
    values: Float[np.ndarray, "*lead channel cell"],
    grid: Grid,
    fields: Fields,
    coords: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Label an array as a dataset, with one variable for each of `fields`.

    `coords` labels the leading axes, in order.
    """
    coords = dict(coords or {})
    dataset = xr.Dataset(coords=coords | grid_coordinates(grid), attrs={"Conventions": "CF-1.13"})
    if fields.upper:
        levels = np.array(fields.levels)
        whole = levels.astype(np.int64) if (levels % 1 == 0).all() else levels
        attrs = {"units": "hPa", "standard_name": "air_pressure", "positive": "down"}
        dataset.coords["level"] = ("level", whole, attrs)
    for name in fields.variables:
        level = {"level": len(fields.levels)} if name in fields.upper else {}
        part = values[..., fields.span(name), :]
        shaped = part.reshape(*values.shape[:-2], *level.values(), *grid.shape)
        dataset[name] = ((*coords, *level, *grid.dims), shaped, variable_attrs(name, grid))
    return dataset


def variable_attrs(name: str, grid: Grid) -> dict[str, str]:
    """A variable's CF attributes: its units if the table has it, and its grid mapping."""
    units = {"units": known.units[0].name} if (known := table_variable(name)) else {}
    return units | ({"grid_mapping": GRID_MAPPING} if isinstance(grid, HealpixGrid) else {})


def grid_coordinates(grid: Grid) -> dict[str, Any]:
    """The CF coordinates that describe a grid."""
    if isinstance(grid, LatLonGrid):
        north = {"units": "degrees_north", "standard_name": "latitude"}
        east = {"units": "degrees_east", "standard_name": "longitude"}
        return {
            "latitude": ("latitude", np.array(grid.latitudes), north),
            "longitude": ("longitude", grid.longitudes, east),
        }
    mapping = {
        "grid_mapping_name": "healpix",
        "refinement_level": grid.zoom,
        "indexing_scheme": "nested",
    }
    return {
        "cell": ("cell", np.arange(grid.size), {"standard_name": "healpix_index", "units": "1"}),
        GRID_MAPPING: ((), np.int32(0), mapping),
    }


def grid_of(dataset: xr.Dataset) -> Grid:
    """The grid of a dataset in our layout. Anything else has to go through `ingest`."""
    if "cell" in dataset.dims and GRID_MAPPING in dataset.variables:
        mapping = dataset[GRID_MAPPING].attrs
        grid = HealpixGrid(2 ** int(mapping.get("refinement_level", 0)))
        whole = np.array_equal(dataset["cell"], np.arange(grid.size))
        if whole and mapping.get("indexing_scheme") == "nested":
            return grid
    elif {"latitude", "longitude"} <= set(dataset.indexes):
        latitudes, longitudes = dataset["latitude"].values, dataset["longitude"].values
        rows, spacing = LatLonGrid(tuple(latitudes.tolist()), longitudes.size), np.diff(latitudes)
        ascending = spacing.size and (spacing > 0).all()
        reaches_poles = ascending and min(-latitudes[0], latitudes[-1]) + spacing.max() > 89.999
        if reaches_poles and np.allclose(longitudes, rows.longitudes, atol=1e-4):
            return rows
    raise InputError(
        "the dataset is not on a whole nested HEALPix grid with a `crs`, nor on a global grid of "
        "ascending latitudes and longitudes from 0.\nPut it through `pear ingest`."
    )


def fields_of(dataset: xr.Dataset) -> Fields:
    """The variables that change with time, or all of them if none does."""
    spatial = {str(k): v for k, v in dataset.items() if {"cell", "latitude"} & set(v.dims)}
    timed = {name: v for name, v in spatial.items() if "time" in v.dims}
    chosen = timed or spatial
    upper = in_table_order(name for name, v in chosen.items() if "level" in v.dims)
    levels = sorted(map(float, dataset["level"].values), reverse=True) if upper else []
    return Fields(in_table_order(set(chosen) - set(upper)), upper, tuple(levels))


def from_dataset(
    dataset: xr.Dataset, fields: Fields | None = None
) -> Float[np.ndarray, "*lead channel cell"]:
    """Stack a dataset's variables into one array of channels.

    Variables and levels are picked by name and value; other dimensions lead, in their order.
    """
    available, grid = fields_of(dataset), grid_of(dataset)
    fields = fields or available
    fields.positions_in(available, "the dataset")
    lead = [dim for dim in dataset[fields.variables[0]].dims if dim not in ("level", *grid.dims)]
    parts = []
    for name in fields.variables:
        variable = dataset[name]
        variable = variable.sel(level=list(fields.levels)) if name in fields.upper else variable
        values = variable.transpose(*lead, ..., *grid.dims).values
        channels = len(fields.levels) if name in fields.upper else 1
        parts.append(values.reshape(*values.shape[: len(lead)], channels, grid.size))
    return np.concatenate(parts, axis=-2, dtype=np.float32)
