"""The horizontal grid of a NetCDF or Zarr variable."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pear_jax.grids import Order
from pear_jax.ingestion.readers import layouts
from pear_jax.ingestion.readers.layouts import Layout, UnusableError

Dims = tuple[Hashable, ...]

_NAMES = {
    "latitude": ("lat", "lats", "latitude"),
    "longitude": ("lon", "lons", "long", "longitude"),
}
_DIRECTIONS = {"latitude": ("north", "n"), "longitude": ("east", "e")}
_CELL_DIMS = ("cell", "cells", "cell_ids", "ncells", "values", "value", "pixel", "pix", "npix")
_ORDER_KEYS = ("indexing_scheme", "healpix_order", "ordering", "order", "orderingconvention")
_PROJECTED = ("projection_x_coordinate", "grid_longitude")


def is_axis(name: Hashable, variable: xr.Variable, axis: str) -> bool:
    """Whether a variable is the `latitude` or the `longitude`, by its name or attributes."""
    units = str(variable.attrs.get("units", "")).lower().replace("degrees", "degree")
    if variable.attrs.get("standard_name") in (*_PROJECTED, "grid_latitude"):
        return False
    return (
        variable.attrs.get("standard_name") == axis
        or units.replace("_", "") in [f"degree{word}" for word in _DIRECTIONS[axis]]
        or str(name).lower() in _NAMES[axis]
    )


def find_layout(
    dataset: xr.Dataset, name: Hashable, order: Order | None
) -> tuple[Layout, Dims] | None:
    """The layout, and the dimensions whose flattening it describes. None if it is not a field."""
    variable = dataset.variables[name]
    north, east = (_axis(dataset, variable, axis) for axis in _NAMES)
    stated = _stated_order(dataset, name)
    if north is not None and east is not None and not (stated and north.dims == east.dims):
        dims = tuple(dict.fromkeys((*north.dims, *east.dims)))
        layouts.check_size(math.prod(dataset.sizes[dim] for dim in dims))
        if north.dims == east.dims:
            return layouts.points_layout(_degrees(north), _degrees(east)), dims
        if north.ndim == east.ndim == 1:
            return layouts.axes_layout(_degrees(north), _degrees(east)), dims
    standard_names = [dataset[dim].attrs.get("standard_name") for dim in variable.dims]
    if set(standard_names) & set(_PROJECTED) or {"x", "y"} <= set(variable.dims):
        raise UnusableError(
            "is on a projected, regional grid.\n"
            "Ask the provider for a global latitude-longitude one."
        )
    cells = [dim for dim in variable.dims if str(dim).lower() in _CELL_DIMS]
    cells += [
        d
        for d in variable.dims
        if d not in dataset.indexes and layouts.healpix_grid(dataset.sizes[d])
    ]
    cells += [d for d, s in zip(variable.dims, standard_names, strict=True) if s == "healpix_index"]
    if not cells:
        return None
    dim = max(cells, key=dataset.sizes.__getitem__)
    return _healpix(dataset, dim, stated, order), (dim,)


def _axis(dataset: xr.Dataset, field: xr.Variable, axis: str) -> xr.Variable | None:
    found = [
        variable
        for name, variable in dataset.variables.items()
        if variable.ndim and set(variable.dims) <= set(field.dims) and is_axis(name, variable, axis)
    ]
    return min(found, key=lambda variable: variable.ndim, default=None)


def _degrees(axis: xr.Variable) -> np.ndarray:
    values = axis.values.ravel()
    return np.degrees(values) if str(axis.attrs.get("units")).startswith("rad") else values


def _healpix_labels(dataset: xr.Dataset, name: Hashable) -> list[Mapping[str, Any]]:
    """Attributes that may describe the grid: CF and easygems use a mapping, xdggs the cell ids."""
    field = dataset.variables[name]
    mapping = field.attrs.get("grid_mapping") or field.encoding.get("grid_mapping")
    helpers = [
        variable.attrs
        for key, variable in dataset.variables.items()
        if (key == mapping or not mapping or key in dataset.coords)
        and "healpix" in str(variable.attrs).lower()
    ]
    zarr_convention = dataset.attrs.get("dggs")
    return [
        {key.lower().removeprefix("grib_"): value for key, value in attrs.items()}
        for attrs in (*helpers, field.attrs, zarr_convention or {}, dataset.attrs)
    ]


def _stated_order(dataset: xr.Dataset, name: Hashable) -> Order | None:
    for attrs in _healpix_labels(dataset, name):
        words = [str(attrs.get(key)).lower() for key in _ORDER_KEYS]
        by_flag = {"true": "nest", "1": "nest", "false": "ring", "0": "ring"}
        words.append(by_flag.get(str(attrs.get("nest")).lower(), ""))
        if {"nuniq", "zuniq", "unique"} & set(words):
            raise UnusableError(
                "numbers its cells across resolutions.\nAsk for nested or ring order."
            )
        if {"nest", "nested", "ring"} & set(words):
            return Order.RING if "ring" in words else Order.NESTED
    return None


def _healpix(
    dataset: xr.Dataset, dim: Hashable, stated: Order | None, given: Order | None
) -> Layout:
    size = dataset.sizes[dim]
    layouts.check_size(size)
    grid, order = layouts.healpix_grid(size), stated or given
    indices = [
        variable.values
        for name, variable in dataset.variables.items()
        if variable.dims == (dim,)
        and (name in (dim, "cell_ids") or variable.attrs.get("standard_name") == "healpix_index")
    ]
    ids = indices[-1] if indices else np.arange(size)
    if not stated and (np.diff(ids) > 0).all():
        ids = np.arange(size)  # An unlabelled coordinate may count from 1.
    if (
        grid is None
        or not np.array_equal(np.sort(ids), np.arange(size))
        or _finer(dataset, grid.zoom)
    ):
        raise UnusableError(
            f"has {size:,} cells, which are regional or not a HEALPix grid whose nside is a "
            "power of two.\nAsk the provider for a whole global grid, with its coordinates."
        )
    if order is None:
        raise UnusableError(
            f"has the {size:,} cells of {grid}, and states no order for them.\n"
            "Pass --order nested or --order ring; it is never guessed."
        )
    if given not in (None, order):
        raise UnusableError(f"states {order} order, but --order is {given}.\nDrop --order.")
    layout = layouts.healpix_layout(grid, order)
    if (np.diff(ids) > 0).all():
        return layout
    return Layout(grid, np.argsort(ids)[layout.points], size)


def _finer(dataset: xr.Dataset, zoom: int) -> bool:
    """Whether the file states another resolution, of which it then holds only a part."""
    for attrs in (variable.attrs for variable in dataset.variables.values()):
        level = attrs.get("refinement_level", attrs.get("level") if "grid_name" in attrs else None)
        nside = attrs.get("healpix_nside", attrs.get("nside"))
        if int(nside or 2 ** int(zoom if level is None else level)) != 2**zoom:
            return True
    return False
