"""Opening what the user names: files, folders, globs and URLs."""

import functools
import glob
import logging
import os
import tempfile
import threading
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from pear_jax.data.store import FORMAT_VERSION, VERSION_KEY, Store, is_store
from pear_jax.errors import InputError
from pear_jax.grids import Order
from pear_jax.ingestion.readers.addresses import ZarrAddress, find_zarr, locate_source
from pear_jax.ingestion.readers.blocks import forget_blocks
from pear_jax.ingestion.readers.cf import add_dataset
from pear_jax.ingestion.readers.formats import claims_to_be_data, format_of, is_zarr, truncated
from pear_jax.ingestion.readers.open_files import ONE_THREAD, DatasetFile, close_files
from pear_jax.ingestion.readers.series import Contents
from pear_jax.progress import track
from pear_jax.storage import Location, PathLike, RemotePath, in_order, is_url

Named = Mapping[str, bool]
"""Each file, Zarr folder or address, and whether the user named it alone."""

STORE = f"store (format {FORMAT_VERSION})"
_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
_HDF5_CACHE_BYTES = 2**20
_UNREADABLE = "is not GRIB, NetCDF, or Zarr with consolidated metadata"

_filtering = threading.Lock()
_log = logging.getLogger(__name__)


def open_sources(
    sources: Sequence[PathLike],
    order: Order | None,
    stack: ExitStack,
    besides: Path | None = None,
    credentials: bool = False,
    rename: Mapping[str, str] | None = None,
) -> Contents:
    """Index every source but `besides`, if a folder holds it. Downloads last as long as `stack`."""
    contents = Contents(rename=rename or {})
    add_sources(
        contents, list_sources(sources, [besides] if besides else []), order, stack, credentials
    )
    check_has_fields(contents, sources)
    return contents


def list_sources(sources: Sequence[PathLike], besides: Collection[Location] = ()) -> Named:
    named = dict(item for source in sources for item in _expand(str(source)))
    return {
        source: explicit
        for source, explicit in named.items()
        if explicit or not (besides and Path(source).resolve() in besides)
    }


def add_sources(
    contents: Contents, named: Named, order: Order | None, stack: ExitStack, credentials: bool
) -> None:
    stack.callback(forget_blocks)
    addresses = list(filter(is_url, named))
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if addresses else "")
    stack.callback(close_files, contents.index_id)
    fetch = functools.partial(_fetch, folder=folder, credentials=credentials)
    with closing(in_order(fetch, addresses)) as fetched:
        for source, explicit in track(named.items(), "Indexing", len(named)):
            if is_url(source):
                _add_address(contents, source, next(fetched), order)
            elif explicit or claims_to_be_data(Path(source)):
                _add_path(contents, Path(source), source, order)
            else:
                _log.info("Skipping %s, which is not GRIB, NetCDF or Zarr.", source)


def check_has_fields(contents: Contents, sources: Sequence[PathLike]) -> None:
    if not (contents.series or contents.unusable):
        raise InputError(
            f"{', '.join(map(str, sources))} holds no field on a grid.\n"
            "Name GRIB, NetCDF or Zarr data with latitudes and longitudes, or with HEALPix cells."
        )


def _expand(source: str, explicit: bool = True) -> Iterator[tuple[str, bool]]:
    """Each file or Zarr folder, and whether the user named it alone."""
    path = Path(source).expanduser()
    if is_url(source):
        yield source, True
    elif path.is_dir() and not is_zarr(path):
        for child in sorted(path.iterdir()):
            if not child.name.startswith("."):
                yield from _expand(str(child), False)
    elif path.exists():
        yield str(path), explicit
    elif matches := sorted(glob.glob(str(path), recursive=True)):  # noqa: PTH207
        for match in matches:
            yield from _expand(match, False)
    else:
        raise InputError(f"{source} does not exist.\nCheck the path.")


def _add_path(contents: Contents, path: Path, source: str, order: Order | None) -> None:
    with ONE_THREAD:
        kind = contents.formats[source] = format_of(path)
        if kind == "GRIB":
            from pear_jax.ingestion.readers.grib import add_grib  # ecCodes is slow to load.

            add_grib(contents, path, source)
            return
    if path.is_dir() and is_store(path):
        Store.open(path)  # A newer format is refused, and not read as plain Zarr.
        contents.formats[source] = STORE
    opener = _open_zarr if path.is_dir() else _open_netcdf
    file = DatasetFile(opener, str(path.absolute()), path.is_dir(), contents.index_id)
    with ExitStack() as stack:
        try:
            dataset = _with_coordinates(stack.enter_context(file.opened()).dataset)
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise truncated(path, error) from error
        add_dataset(contents, dataset, source, order, file)


def _fetch(source: str, folder: Path, credentials: bool) -> tuple[ZarrAddress, xr.Dataset] | Path:
    """Zarr is opened, to be streamed. Other formats are downloaded whole, into `folder`."""
    try:
        place = locate_source(source, credentials)
        assert isinstance(place, RemotePath)
        if address := find_zarr(place):
            return address, _with_coordinates(_open_address(address), remote=True)
        copy = Path(tempfile.mkdtemp(dir=folder), "download")
        place.download(copy)
        return copy
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{source} {_UNREADABLE}: the server has nothing there.\nCheck the address."
        ) from error
    except OSError as error:
        raise InputError(str(error)) from error
    except (ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{source} {_UNREADABLE} ({error}).\nDownload it, and name the copy."
        ) from error


def _add_address(
    contents: Contents,
    source: str,
    fetched: tuple[ZarrAddress, xr.Dataset] | Path,
    order: Order | None,
) -> None:
    if isinstance(fetched, Path):
        contents.downloads.append(source)
        try:
            _add_path(contents, fetched, source, order)
        except InputError as error:
            raise InputError(str(error).replace(str(fetched), source)) from error
        return
    address, dataset = fetched
    if dataset.attrs.get(VERSION_KEY, 0) > FORMAT_VERSION:
        Store.open(address.folder)  # It is refused there.
    contents.formats[source] = STORE if VERSION_KEY in dataset.attrs else "Zarr over HTTP"
    file = DatasetFile(_open_address, address, True, contents.index_id)
    with file.opened(dataset):
        add_dataset(contents, dataset, source, order, file, remote=True)


def _with_coordinates(dataset: xr.Dataset, remote: bool = False) -> xr.Dataset:
    """Read the coordinates once and, from a server, all at once. Workers need none of them."""
    undeclared = ("time", "valid_time", "expver", "step")
    names = [
        name
        for name, variable in dataset.variables.items()
        if name in dataset.dims
        or (remote and variable.ndim < 3 and (name in dataset.coords or name in undeclared))
    ]
    variables = (dataset.variables[name] for name in names)
    loaded = (in_order if remote else map)(xr.Variable.compute, variables)
    return dataset.assign_coords(dict(zip(names, loaded, strict=True)))


def _open_netcdf(path: str) -> xr.Dataset:
    """Chunks are read whole and once, so HDF5's cache of them would only cost gigabytes."""
    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(_HDF5_CACHE_BYTES)
    try:
        return _open(path, "netcdf4")
    finally:
        netCDF4.set_chunk_cache(*usual)


def _open_zarr(path: str) -> xr.Dataset:
    return _open(path, "zarr")


def _open_address(address: ZarrAddress) -> xr.Dataset:
    return _open(address.store(), "zarr", consolidated=True, zarr_format=address.format)


def _open(place: Any, engine: str, **options: Any) -> xr.Dataset:
    # xarray warns of unconsolidated metadata and of doubled fill values, and copes with both.
    # The filters belong to the whole process, so threads take turns.
    with _filtering, warnings.catch_warnings(action="ignore"):
        return xr.open_dataset(
            place, engine=engine, create_default_indexes=False, **_UNDECODED, **options
        )


def as_list(sources: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return [sources] if isinstance(sources, str | os.PathLike | RemotePath) else list(sources)
