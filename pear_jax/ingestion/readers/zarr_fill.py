"""Zarr's fill value, which stands for a chunk that was never written.

xarray returns it as data in Zarr 3, and in Zarr 2 masks every written value that equals it. Here
an unwritten chunk of a field is NaN, and a written value is missing only if it is a mark.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.backends import ZarrStore

from pear_jax.data.variables import lookup
from pear_jax.ingestion.readers.cf_grids import is_axis
from pear_jax.ingestion.readers.lazy import Window, lazy_array
from pear_jax.ingestion.readers.padding import HAS_CHUNK, MAY_OMIT_ZEROS, NEVER_PADDED

_HELPERS = ("time", "valid_time", "expver", "step", "cell_ids")
_SMALLEST_MARK = 999
_UNUSUAL = 37
"""A distance from the end of an integer's range, at which no constant field is likely to lie."""


class FilledGroup(ZarrStore):
    """One group for `xarray.open_dataset`. Arrays that name no dimensions are left out."""

    def __init__(self, group: zarr.Group) -> None:
        self._fill_may_mark = group.metadata.zarr_format == 2
        super().__init__(group, mode="r", use_zarr_fill_value_as_mask=self._fill_may_mark)
        self.unnamed: list[str] = []
        self._coordinates = set(_HELPERS)
        for attrs in [group.attrs, *(array.attrs for _, array in self.arrays())]:
            for key in ("coordinates", "bounds", "climatology"):
                self._coordinates.update(str(attrs.get(key, "")).split())

    def get_variables(self) -> Any:
        variables = {}
        for name, array in self.arrays():
            try:
                variable = self.open_store_variable(name)
            except KeyError:
                if array.ndim > 1:
                    self.unnamed.append(name)
                continue
            numeric = array.dtype.kind in "iuf"
            variables[name] = self._mended(name, array, variable) if numeric else variable
        return variables

    def get_dimensions(self) -> Any:
        return {dim: size for v in self.get_variables().values() for dim, size in v.sizes.items()}

    def _mended(self, name: str, array: zarr.Array, variable: xr.Variable) -> xr.Variable:
        located = any(is_axis(name, variable, axis) for axis in ("latitude", "longitude"))
        coordinate = located or not array.ndim or name in {*variable.dims} | self._coordinates
        possible = _may_be_a_value(name, array, coordinate)
        attrs, encoding = dict(variable.attrs), dict(variable.encoding)
        if possible and self._fill_may_mark:
            del attrs["_FillValue"]
            if isinstance(stated := array.attrs.get("_FillValue"), int | float):
                attrs["_FillValue"] = stated
        if coordinate:
            variable.attrs = attrs
            return variable
        # Writers leave out a chunk that holds only the fill value, so it may have been meant.
        encoding[NEVER_PADDED] = possible
        encoding[MAY_OMIT_ZEROS] = not (array.fill_value or attrs.get("add_offset"))
        encoding[HAS_CHUNK] = functools.partial(_has_chunk, array)
        dtype, mark = array.dtype, np.nan if array.dtype.kind == "f" else attrs.get("_FillValue")
        if mark is not None:
            read: Any = with_fill(array, mark).__getitem__
        else:
            sign = attrs.pop("_Unsigned", None)
            encoding |= {"dtype": dtype} | ({"_Unsigned": sign} if sign else {})
            ends, dtype = np.iinfo(dtype), np.promote_types(dtype, np.float32)
            mark = ends.min + _UNUSUAL if ends.min else ends.max - _UNUSUAL
            read = functools.partial(_read_integers, with_fill(array, mark), sign)
        return xr.Variable(variable.dims, lazy_array(array.shape, dtype, read), attrs, encoding)


def with_fill(array: zarr.Array, value: Any) -> zarr.Array:
    """The same array, but for what its unwritten chunks are read as."""
    metadata: Any = dataclasses.replace(array.metadata, fill_value=array.dtype.type(value))
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))


def _may_be_a_value(name: str, array: zarr.Array, coordinate: bool) -> bool:
    """Whether the fill value is a number that data may take, and so was not chosen as a mark."""
    if array.fill_value is None:
        return False
    fill, known = float(array.fill_value), lookup(name)
    if coordinate:
        return abs(fill) < _SMALLEST_MARK
    if {"scale_factor", "add_offset"} & set(array.attrs) and array.dtype.kind != "f":
        # Packing keeps an end of the range for its mark.
        return fill == 0 and array.dtype.kind == "i" and array.attrs.get("_Unsigned") != "true"
    return fill == 0 or bool(
        known and known.values[0] <= fill <= known.values[1] and abs(fill) < _SMALLEST_MARK
    )


def _read_integers(array: zarr.Array, unsigned: str | None, window: Window) -> np.ndarray:
    """Read integers as floats, with NaN for unwritten chunks.

    Any integer may be data, so only a whole chunk of the fill value counts as unwritten.
    """
    stored = np.asarray(array[window])
    unwritten = stored == array.fill_value
    for axis, (at, chunk) in enumerate(zip(window, array.chunks, strict=True)):
        if not unwritten.any():
            break
        chunks = np.arange(at.start, at.stop, at.step) // chunk
        _, firsts, numbers = np.unique(chunks, return_index=True, return_inverse=True)
        unwritten = np.logical_and.reduceat(unwritten, firsts, axis).take(numbers, axis)
    if kind := {"true": "u", "false": "i"}.get(str(unsigned)):
        stored = stored.astype(f"{kind}{stored.itemsize}")
    values = stored.astype(np.promote_types(array.dtype, np.float32))
    values[unwritten] = np.nan
    return values


def _has_chunk(array: zarr.Array, index: tuple[int, ...]) -> bool:
    """Whether the chunk or shard at `index` exists, without fetching it."""
    position = tuple(np.floor_divide(index, array.shards or array.chunks).tolist())
    key = f"{array.path}/{array.metadata.encode_chunk_key(position)}"
    store: Any = array.store
    return store.has(key)
