"""Opening what the user names: files, folders, globs and URLs."""

import glob
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

from pear_jax.data.store import Store, is_store
from pear_jax.errors import InputError
from pear_jax.grids import Order
from pear_jax.ingestion.readers import remote
from pear_jax.ingestion.readers.cf import add_dataset
from pear_jax.ingestion.readers.formats import claims_to_be_data, format_of, is_zarr, truncated
from pear_jax.ingestion.readers.series import Contents
from pear_jax.progress import track
from pear_jax.storage.outputs import PathLike

_OPEN_FILES = 16
_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}

_log = logging.getLogger(__name__)


def open_sources(
    sources: Sequence[PathLike], order: Order | None, stack: ExitStack, besides: Path | None = None
) -> Contents:
    """Index every source but `besides`, if a folder holds it. Files stay open with `stack`."""
    stack.enter_context(xr.set_options(file_cache_maxsize=_OPEN_FILES))
    contents = Contents()
    named = dict(item for source in sources for item in _expand(str(source)))
    for source, explicit in track(named.items(), "Indexing", len(named)):
        path = Path(source)
        if remote.is_url(source):
            _add_url(contents, source, order, stack)
        elif explicit or claims_to_be_data(path):
            if explicit or path.resolve() != besides:
                _add_path(contents, path, source, order, stack)
        else:
            _log.info("Skipping %s, which is not GRIB, NetCDF or Zarr.", source)
    if not (contents.series or contents.unusable):
        raise InputError(
            f"{', '.join(map(str, sources))} holds no field on a grid.\n"
            "Name GRIB, NetCDF or Zarr data with latitudes and longitudes, or with HEALPix cells."
        )
    return contents


def _expand(source: str, explicit: bool = True) -> Iterator[tuple[str, bool]]:
    """Each file or Zarr folder, and whether the user named it alone."""
    path = Path(source).expanduser()
    if remote.is_url(source):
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


def _add_path(
    contents: Contents, path: Path, source: str, order: Order | None, stack: ExitStack
) -> None:
    kind = contents.formats[source] = format_of(path)
    if kind == "GRIB":
        from pear_jax.ingestion.readers.grib import add_grib  # ecCodes is slow to load.

        add_grib(contents, path, source)
        return
    if path.is_dir() and is_store(path):
        Store.open(path)  # A newer format is refused, and not read as plain Zarr.
    try:
        dataset = stack.enter_context(_open(path, "zarr" if path.is_dir() else "netcdf4"))
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise truncated(path, error) from error
    add_dataset(contents, dataset, source, order)


def _add_url(contents: Contents, source: str, order: Order | None, stack: ExitStack) -> None:
    """Zarr is streamed. Other formats are downloaded whole, to a temporary file."""
    url = remote.https_address(source)
    unreadable = f"{source} is not GRIB, NetCDF, or Zarr with consolidated metadata"
    if remote.is_zarr(url):
        contents.formats[source] = "Zarr over HTTP"
        try:
            dataset = _open(remote.HttpStore(url), "zarr", consolidated=True)
        except InputError:
            raise
        except (ValueError, KeyError, RuntimeError) as error:
            raise InputError(f"{unreadable} ({error}).\nDownload it, and name the copy.") from error
        add_dataset(contents, dataset, source, order)
        return
    path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "download"
    with path.open("wb") as file:
        if not remote.download(url, file):
            raise InputError(f"{unreadable}: the server has nothing there.\nCheck the address.")
    try:
        _add_path(contents, path, source, order, stack)
    except InputError as error:
        raise InputError(str(error).replace(str(path), source)) from error


def _open(place: Any, engine: str, **options: Any) -> xr.Dataset:
    # xarray warns of unconsolidated metadata and of doubled fill values, and copes with both.
    with warnings.catch_warnings(action="ignore"):
        return xr.open_dataset(place, engine=engine, **_UNDECODED, **options)


def as_list(sources: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return [sources] if isinstance(sources, str | os.PathLike) else list(sources)
