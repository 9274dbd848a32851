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

from pear_jax.data.readers import remote
from pear_jax.data.readers.cf import add_dataset
from pear_jax.data.readers.formats import format_of, is_zarr, truncated
from pear_jax.data.readers.series import Contents
from pear_jax.data.store import Store, is_store
from pear_jax.errors import InputError
from pear_jax.grids import Order
from pear_jax.outputs import PathLike
from pear_jax.progress import track

_OPEN_FILES = 16
_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}

_log = logging.getLogger(__name__)


def open_sources(sources: Sequence[PathLike], order: Order | None, stack: ExitStack) -> Contents:
    """Index every source. Files stay readable until `stack` closes."""
    stack.enter_context(xr.set_options(file_cache_maxsize=_OPEN_FILES))
    contents = Contents()
    named = dict(item for source in sources for item in _expand(str(source)))
    for source, explicit in track(named.items(), "Indexing", len(named)):
        if remote.is_url(source):
            _add_url(contents, source, order, stack)
        elif not _add_path(contents, Path(source), source, order, stack):
            if explicit:
                raise InputError(f"{source} is not GRIB, NetCDF or Zarr.\nCheck the download.")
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


def _add_path(contents: Contents, path: Path, source: str, order: Order | None, stack: ExitStack) -> bool:
    kind = format_of(path)
    if kind is None:
        return False
    contents.formats[source] = kind
    if kind == "GRIB":
        from pear_jax.data.readers.grib import add_grib  # ecCodes is slow to load.

        add_grib(contents, path, source)
        return True
    if path.is_dir() and is_store(path):
        Store.open(path)  # A newer format is refused, and not read as plain Zarr.
    try:
        dataset = _open(path, "zarr" if path.is_dir() else "netcdf4")
    except (OSError, ValueError, KeyError) as error:
        raise truncated(path, error) from error
    add_dataset(contents, stack.enter_context(dataset), source, order)
    return True


def _add_url(contents: Contents, source: str, order: Order | None, stack: ExitStack) -> None:
    """Zarr is streamed. Other formats are downloaded whole, to a temporary file."""
    url = remote.https_address(source)
    markers = (".zmetadata", "zarr.json") if "?" not in url else ()
    if any((remote.fetch(f"{url}/{name}") or b"").lstrip().startswith(b"{") for name in markers):
        contents.formats[source] = "Zarr over HTTP"
        add_dataset(contents, _open(remote.HttpStore(url), "zarr", consolidated=True), source, order)
        return
    path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "download"
    with path.open("wb") as file:
        found = remote.download(url, file)
    try:
        if not (found and _add_path(contents, path, source, order, stack)):
            raise InputError(
                f"{source} is not GRIB, NetCDF, or Zarr with consolidated metadata.\nCheck the address."
            )
    except InputError as error:
        raise InputError(str(error).replace(str(path), source)) from error


def _open(place: Any, engine: str, **options: Any) -> xr.Dataset:
    # xarray warns of unconsolidated metadata and of doubled fill values, and copes with both.
    with warnings.catch_warnings(action="ignore"):
        return xr.open_dataset(place, engine=engine, **_UNDECODED, **options)


def as_list(sources: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return [sources] if isinstance(sources, str | os.PathLike) else list(sources)
