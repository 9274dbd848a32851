"""Zarr and NetCDF files that are filled one forecast step at a time."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
import zarr

from pear_jax.errors import InputError
from pear_jax.storage import PathLike, locate, staged_output

GRIB_SUFFIXES = (".grib2", ".grb2", ".grib", ".grb")


@contextmanager
def open_forecast_file(
    out: PathLike,
    layout: xr.Dataset,
    coordinates: Mapping[str, Any],
    overwrite: bool,
    inputs: list[PathLike],
) -> Iterator[Mapping[str, Any]]:
    """Yield an array to assign into for each variable of `layout`, grown to `coordinates`.

    `layout` is one step of one start, and that is also the size of a chunk.
    """
    formats = {".zarr": _zarr_arrays, ".nc": _netcdf_arrays, ".nc4": _netcdf_arrays}
    suffix = locate(out).suffix.lower()
    if suffix not in formats:
        raise InputError(
            f"{out} does not say which format to write.\nEnd it in .zarr or .nc, or in .grib2."
        )
    frame = layout.drop_vars([*layout.data_vars, *coordinates]).assign_coords(coordinates)
    for variable in layout.data_vars.values():
        # xarray itself adds this attribute only to variables that it writes.
        auxiliary = " ".join(str(name) for name in variable.coords if name not in variable.dims)
        if auxiliary := variable.encoding.get("coordinates", auxiliary):
            variable.attrs["coordinates"] = auxiliary
        if "grid_mapping" in variable.encoding:
            variable.attrs["grid_mapping"] = variable.encoding["grid_mapping"]
    with (
        staged_output(out, overwrite, inputs) as path,
        formats[suffix](path, frame, layout) as arrays,
    ):
        yield arrays


@contextmanager
def _zarr_arrays(path: Path, frame: xr.Dataset, layout: xr.Dataset) -> Iterator[dict[str, Any]]:
    frame.to_zarr(path, zarr_format=2, consolidated=False)
    group = zarr.open_group(path, mode="r+")
    yield {
        str(name): group.create_array(
            str(name),
            shape=tuple(frame.sizes[dim] for dim in variable.dims),
            chunks=variable.shape,
            dtype="float32",
            fill_value=np.nan,
            attributes=variable.attrs | {"_ARRAY_DIMENSIONS": list(map(str, variable.dims))},
        )
        for name, variable in layout.items()
    }
    zarr.consolidate_metadata(path)


@contextmanager
def _netcdf_arrays(path: Path, frame: xr.Dataset, layout: xr.Dataset) -> Iterator[dict[str, Any]]:
    frame.to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as file:
        for name, variable in layout.items():
            dims = tuple(map(str, variable.dims))
            array = file.createVariable(str(name), "f4", dims, chunksizes=variable.shape)
            array.setncatts(variable.attrs)
            array.set_var_chunk_cache(size=variable.nbytes)
        yield file.variables
