"""Opening what the user names: files, folders, globs and URLs."""

import dataclasses
import functools
import glob
import os
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from pear_jax.data.store import FORMAT_VERSION, VERSION_KEY, Store, is_store
from pear_jax.errors import InputError
from pear_jax.grids import Order
from pear_jax.ingestion.messages import skipped_lines
from pear_jax.ingestion.readers.addresses import ZarrAddress, find_zarr, locate_source
from pear_jax.ingestion.readers.archives import UNPACKED, Unpacker
from pear_jax.ingestion.readers.blocks import forget_blocks
from pear_jax.ingestion.readers.cf import add_dataset
from pear_jax.ingestion.readers.formats import (
    archive_kind,
    claims_to_be_data,
    file_holding,
    format_of,
    is_zarr,
    truncated,
)
from pear_jax.ingestion.readers.groups import UNNAMED, open_netcdf, open_zarr, with_coordinates
from pear_jax.ingestion.readers.open_files import ONE_THREAD, ROOT, DatasetFile, Groups, close_files
from pear_jax.ingestion.readers.series import Contents, Series, Unusable
from pear_jax.progress import track
from pear_jax.storage import Location, PathLike, RemotePath, in_order, is_url, locate

Named = Mapping[str, bool]
"""Each file, Zarr folder or address, and whether the user named it alone."""
_Fetched = tuple[ZarrAddress, Groups] | Path

STORE = f"store (format {FORMAT_VERSION})"
_UNREADABLE = "is not GRIB, NetCDF, or Zarr with consolidated metadata"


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
    """Expand folders and globs into files, leaving out the places `besides`."""
    named = dict(item for source in sources for item in _expand(str(source)))
    return {
        source: explicit
        for source, explicit in named.items()
        if explicit or not (besides and Path(source).resolve() in besides)
    }


def add_sources(
    contents: Contents, named: Named, order: Order | None, stack: ExitStack, credentials: bool
) -> None:
    """Index the `named` sources into `contents`. Downloads last as long as `stack`."""
    stack.callback(forget_blocks)
    addresses, cleanup = list(filter(is_url, named)), stack.enter_context(ExitStack())
    stack.callback(close_files, contents.index_id)

    @functools.cache
    def folder() -> Path:
        return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="pear-jax-")))

    indexer = _Indexer(contents, order, folder)
    fetch = functools.partial(
        _fetch, folder=folder() if addresses else Path(), credentials=credentials
    )
    with closing(in_order(fetch, addresses)) as fetched:
        for source, explicit in track(named.items(), "Indexing", len(named)):
            indexer.add(source, explicit, next(fetched) if is_url(source) else None)


def check_has_fields(contents: Contents, sources: Sequence[PathLike]) -> None:
    """Refuse sources that hold no field on a grid."""
    if not (contents.series or contents.unusable):
        skipped = "".join(f" Skipped {line}" for line in skipped_lines(contents))
        raise InputError(
            f"{', '.join(map(str, sources))} holds no field on a grid.{skipped}\n"
            "Name GRIB, NetCDF or Zarr data with latitudes and longitudes, or with HEALPix cells."
        )


def _expand(source: str, explicit: bool = True) -> Iterator[tuple[str, bool]]:
    """Each file or Zarr folder, and whether the user named it alone."""
    path = Path(source).expanduser()
    if is_url(source):
        yield source, True
    elif path.is_dir() and not is_zarr(path):
        yield from ((str(child), False) for child in _files_in(path))
    elif path.exists() or file_holding(path).is_file():
        yield str(path), explicit
    elif matches := sorted(glob.glob(str(path), recursive=True)):  # noqa: PTH207
        for match in matches:
            yield from _expand(match, False)
    else:
        raise InputError(f"{source} does not exist.\nCheck the path.")


def _files_in(folder: Path) -> Iterator[Path]:
    """A Zarr folder counts as one file."""
    if not folder.is_dir() or is_zarr(folder):
        if not folder.exists():
            raise InputError(f"{folder} is a link to nothing.\nMend or remove it.")
        yield folder
        return
    for child in sorted(folder.iterdir()):
        if not child.name.startswith("."):
            yield from _files_in(child)


def _hidden_in(folder: Path) -> Iterator[Path]:
    """What `_files_in` passes over, and may be data. macOS adds a `._NAME` for each file."""
    for child in sorted(folder.iterdir()) if folder.is_dir() and not is_zarr(folder) else ():
        if not child.name.startswith("."):
            yield from _hidden_in(child)
        elif not child.name.startswith("._") and claims_to_be_data(child):
            yield child


class _Indexer:
    """Adds sources to `contents`. `folder()` is a temporary one, which lasts as long as they do."""

    def __init__(self, contents: Contents, order: Order | None, folder: Callable[[], Path]) -> None:
        self._contents, self._order, self._folder = contents, order, folder

    def add(self, source: str, explicit: bool, fetched: _Fetched | None) -> None:
        contents = self._contents
        series, unusable = len(contents.series), len(contents.unusable)
        if isinstance(fetched, tuple):
            kind: str | None = self._add_address(source, *fetched)
        elif fetched:
            contents.downloads.append(source)
            kind = self._add_copy(fetched, source, True)
        elif (file := file_holding(Path(source))) == Path(source):
            kind = self._add_path(file, source, explicit)
        else:
            kind = self._add_part(file, source)
        if kind:
            contents.formats[source] = kind
        added: list[Series | Unusable] = [*contents.series[series:], *contents.unusable[unusable:]]
        for one in added:
            if one.source != source:
                contents.containers[one.source] = source

    def _add_part(self, file: Path, source: str) -> str | None:
        """Add the group or the members of `file` that `source` names."""
        contents = self._contents
        whole = dataclasses.replace(contents, series=[], unusable=[], skipped={})
        kind = _Indexer(whole, self._order, self._folder)._add_path(file, str(file), True)
        series = [one for one in whole.series if Path(one.source).is_relative_to(source)]
        unusable = [one for one in whole.unusable if Path(one.source).is_relative_to(source)]
        if not (series or unusable):
            parts = list(dict.fromkeys(one.source for one in whole.series))[:5] or [str(file)]
            raise InputError(f"{source} does not exist.\nName one such as {', '.join(parts)}.")
        contents.series += series
        contents.unusable += unusable
        contents.simulated, contents.daily_mean = whole.simulated, whole.daily_mean
        return kind

    def _add_path(
        self,
        path: Path,
        source: str,
        explicit: bool,
        unpacker: Unpacker | None = None,
        depth: int = 0,
    ) -> str | None:
        """Add a file or a Zarr folder, and return its format, or None if it is skipped."""
        if not (explicit or claims_to_be_data(path)):
            self._contents.skip(source, "it is not GRIB, NetCDF or Zarr.")
            return None
        if kind := archive_kind(path):
            if not (explicit or kind in UNPACKED):
                self._contents.skip(source, f"{kind} archives are not read. Unpack it.")
                return None
            return self._add_archive(
                path, source, explicit, unpacker or Unpacker(self._folder()), depth
            )
        with ONE_THREAD:
            if (kind := format_of(path)) == "GRIB":
                from pear_jax.ingestion.readers.grib import add_grib  # ecCodes is slow to load.

                add_grib(self._contents, path, source)
                return kind
        if path.is_dir() and is_store(path):
            Store.open(path)  # A newer format is refused, and not read as plain Zarr.
            kind = STORE
        opener = open_zarr if path.is_dir() else open_netcdf
        file = DatasetFile(opener, str(path.absolute()), path.is_dir(), self._contents.index_id)
        with ExitStack() as stack:
            try:
                groups = with_coordinates(stack.enter_context(file.opened()).groups)
            except (OSError, ValueError, KeyError, RuntimeError) as error:
                raise truncated(path, error) from error
            self._add_groups(groups, source, file)
        return kind

    def _add_copy(
        self,
        path: Path,
        source: str,
        explicit: bool,
        unpacker: Unpacker | None = None,
        depth: int = 0,
    ) -> str | None:
        """Add a temporary file, of whose place no message should speak."""
        try:
            return self._add_path(path, source, explicit, unpacker, depth)
        except InputError as error:
            raise InputError(str(error).replace(str(path), source)) from error

    def _add_archive(
        self, path: Path, source: str, explicit: bool, unpacker: Unpacker, depth: int
    ) -> str:
        packing, unpacked = archive_kind(path), unpacker.unpack(path, source, depth)
        self._contents.archives.append(source)
        while unpacker.left_out:
            self._contents.skip(*unpacker.left_out.pop(0))
        for member in _hidden_in(unpacked):
            name = source + str(member).removeprefix(str(unpacked))
            self._contents.skip(name, "it is hidden. Unpack the archive, and name it.")
        kinds = [
            self._add_copy(
                member,
                source + str(member).removeprefix(str(unpacked)),
                explicit and member == unpacked,
                unpacker,
                depth + 1,
            )
            for member in _files_in(unpacked)
        ]
        return f"{', '.join(dict.fromkeys(filter(None, kinds))) or 'no data'} in {packing}"

    def _add_address(self, source: str, address: ZarrAddress, groups: Groups) -> str:
        version = groups[ROOT].attrs.get(VERSION_KEY, 0)
        if version > FORMAT_VERSION:
            Store.open(address.folder)  # It is refused there.
        file = DatasetFile(_open_address, address, True, self._contents.index_id)
        with file.opened(groups):
            self._add_groups(groups, source, file, remote=True)
        return STORE if version else "Zarr over HTTP"

    def _add_groups(
        self, groups: Groups, source: str, file: DatasetFile, remote: bool = False
    ) -> None:
        for path, dataset in groups.items():
            place = source if path == ROOT else source.rstrip("/") + path
            add_dataset(self._contents, dataset, place, self._order, file, remote)
            for name in dataset.encoding.get(UNNAMED, ()):
                self._contents.skip(f"{name} in {place}", "it names no dimensions.")


def _fetch(source: str, folder: Path, credentials: bool) -> _Fetched:
    """Open a Zarr address to be streamed, or download any other into `folder`."""
    try:
        place = locate_source(source, credentials)
        assert isinstance(place, RemotePath)
        if address := find_zarr(place):
            return address, with_coordinates(_open_address(address), remote=True)
        copy = Path(tempfile.mkdtemp(dir=folder), "download")
        place.download(copy)
        return copy
    except InputError:
        raise
    except FileNotFoundError as error:
        if _names_several(locate(source, anonymous=not credentials)):
            raise InputError(
                f"{source} is a folder or glob in a bucket, and not one file, store, run, or Zarr "
                "with consolidated metadata.\nName each file's address, or copy them to a disk."
            ) from error
        raise InputError(
            f"{source} {_UNREADABLE}: the server has nothing there.\nCheck the address."
        ) from error
    except OSError as error:
        raise InputError(str(error)) from error
    except (ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{source} {_UNREADABLE} ({error}).\nDownload it, and name the copy."
        ) from error


def _names_several(place: Location) -> bool:
    with suppress(OSError):
        in_bucket = isinstance(place, RemotePath) and place.in_bucket
        return in_bucket and ("*" in str(place) or place.is_dir())
    return False


def _open_address(address: ZarrAddress) -> Groups:
    return open_zarr(address.store(), address.format, listable=False)


def as_list(sources: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """One source or several, as a list."""
    return [sources] if isinstance(sources, str | os.PathLike | RemotePath) else list(sources)
