"""Opening a NetCDF, HDF5 or Zarr source with all of its groups."""

import posixpath
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import netCDF4
import xarray as xr
import zarr

from pear_jax.data.store import VERSION_KEY
from pear_jax.ingestion.readers.anemoi import is_anemoi, open_anemoi
from pear_jax.ingestion.readers.cf_grids import is_axis
from pear_jax.ingestion.readers.open_files import GROUP, ROOT, Groups
from pear_jax.ingestion.readers.zarr_fill import FilledGroup
from pear_jax.storage import in_order

UNNAMED = "unnamed_arrays"
"""In a dataset's encoding: the arrays that were left out, as they name no dimensions."""

_UNDECODED: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": False,
    "cache": False,
    "create_default_indexes": False,
}
_UNDECLARED = ("time", "valid_time", "expver", "step")
_HDF5_CACHE_BYTES = 2**20
_NAMELESS = "phony_dim_"
"""How NetCDF names the dimensions of plain HDF5, anew in each group."""

_filtering = threading.Lock()


def open_netcdf(path: str) -> Groups:
    """Open all groups of a NetCDF or HDF5 file.

    Chunks are read whole and once, so HDF5's cache of them would only cost gigabytes.
    """
    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(_HDF5_CACHE_BYTES)
    try:
        with _quietly():
            return xr.open_groups(path, engine="netcdf4", **_UNDECODED)
    finally:
        netCDF4.set_chunk_cache(*usual)


def open_zarr(store: Any, zarr_format: Any = None, listable: bool = True) -> Groups:
    """Open all groups of a Zarr store.

    A store that is not `listable` must say what it holds, or have Anemoi's fixed names.
    """
    with _quietly():
        place = Path(store) if isinstance(store, str) else store
        root = zarr.open_group(place, mode="r", zarr_format=zarr_format)
        if isinstance(place, Path):
            root = _as_it_is_now(root, place)
        if is_anemoi(root):
            return {ROOT: open_anemoi(root, remote=not isinstance(store, str))}
        if not (listable or root.metadata.consolidated_metadata):
            raise ValueError("its arrays cannot be listed")
        return dict(_zarr_groups(root, ROOT))


def _as_it_is_now(root: zarr.Group, folder: Path) -> zarr.Group:
    """Consolidated metadata misses what was added since. In a store, that is unfinished work."""
    if not root.metadata.consolidated_metadata or VERSION_KEY in root.attrs:
        return root
    version = root.metadata.zarr_format
    if version == 2 and not any(folder.glob("*/.z*")):
        return root  # Some ways of copying leave the arrays' own, hidden records behind.
    return zarr.open_group(folder, mode="r", zarr_format=version, use_consolidated=False)


def _zarr_groups(group: zarr.Group, path: str) -> Iterator[tuple[str, xr.Dataset]]:
    store = FilledGroup(group)
    dataset = xr.open_dataset(store, engine="store", **_UNDECODED)
    dataset.encoding[UNNAMED] = store.unnamed
    yield path, dataset
    for name, member in sorted(store.members.items()):
        if isinstance(member, zarr.Group):
            yield from _zarr_groups(member, posixpath.join(path, name))


@contextmanager
def _quietly() -> Iterator[None]:
    # xarray warns of doubled fill values, and Zarr of stray files; both cope.
    # The filters belong to the whole process, so threads take turns.
    with _filtering, warnings.catch_warnings(action="ignore"):
        yield


def with_coordinates(groups: Groups, remote: bool = False) -> Groups:
    """Each group with its coordinates read, wherever they lie. Workers need none of them."""
    loaded = {path: _loaded(dataset, remote) for path, dataset in groups.items()}
    return {path: _completed(path, loaded) for path in loaded} if len(loaded) > 1 else loaded


def _loaded(dataset: xr.Dataset, remote: bool) -> xr.Dataset:
    """Read the coordinates once and, from a server, all at once."""
    names = [
        name
        for name, variable in dataset.variables.items()
        if name in dataset.dims
        or (remote and variable.ndim < 3 and (name in dataset.coords or name in _UNDECLARED))
    ]
    variables = (dataset.variables[name] for name in names)
    loaded = (in_order if remote else map)(xr.Variable.compute, variables)
    return dataset.assign_coords(dict(zip(names, loaded, strict=True)))


def _completed(path: str, groups: Groups) -> xr.Dataset:
    """Add what CF lets a group use of others: what it names, its ancestors', and then any axis."""
    dataset = groups[path]
    own, ancestors = dataset.variables, [str(parent) for parent in PurePosixPath(path).parents]
    found: dict[Any, xr.Variable] = {}
    for reference in _references(dataset):
        for origin in (path, *ancestors):
            home, name = posixpath.split(posixpath.normpath(posixpath.join(origin, reference)))
            if home in groups and name in groups[home].variables:
                found.setdefault(name, groups[home].variables[name])
                break
    for home in (*ancestors, *sorted(set(groups) - {path, *ancestors}, key=_by_depth)):
        other = groups[home]
        for key, variable in other.variables.items():
            located = any(is_axis(key, variable, axis) for axis in ("latitude", "longitude"))
            axis = variable.dims == (key,) or (variable.ndim == 1 and _is_nameless(variable))
            inherited = home in ancestors and (key in other.coords or key in _UNDECLARED)
            # A scalar level belongs to the fields beside it, which may not be the only ones.
            if located or axis or (inherited and (variable.ndim or _is_shared(key, other))):
                found.setdefault(key, variable)
    fitted = {key: _on_dims_of(dataset, one) for key, one in found.items() if key not in own}
    completed = dataset.assign_coords({k: v for k, v in fitted.items() if v is not None})
    for home in ancestors:
        completed.attrs = groups[home].attrs | completed.attrs
    completed.encoding = dataset.encoding | {GROUP: path}
    return completed


def _references(dataset: xr.Dataset) -> Iterator[str]:
    for variable in dataset.variables.values():
        for key in ("coordinates", "grid_mapping", "bounds"):
            yield from str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()


def _is_shared(scalar: object, dataset: xr.Dataset) -> bool:
    has_fields = any(array.ndim for array in dataset.values())
    return scalar in _UNDECLARED or not has_fields


def _by_depth(path: str) -> tuple[int, str]:
    return path.count("/"), path


def _is_nameless(variable: xr.Variable) -> bool:
    return any(str(dim).startswith(_NAMELESS) for dim in variable.dims)


def _on_dims_of(dataset: xr.Dataset, variable: xr.Variable) -> xr.Variable | None:
    """`variable` on the dataset's dimensions, or None. Nameless ones are matched by size."""
    dims = []
    for dim, size in variable.sizes.items():
        fitting = [
            own
            for own, length in dataset.sizes.items()
            if length == size and (own == dim or all(_NAMELESS in str(d) for d in (own, dim)))
        ]
        if len(fitting) != 1:
            return None
        dims += fitting
    if tuple(dims) == variable.dims:
        return variable
    return xr.Variable(dims, variable.values, variable.attrs, variable.encoding)
