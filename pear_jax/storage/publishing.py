"""Putting a finished output in its place, and taking one away, so that no half looks whole.

On a disk this is a rename. A bucket has none, but each of its objects appears whole, so the files
by which readers know a folder arrive last and leave first.
"""

import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

from pear_jax.storage.locations import Location
from pear_jax.storage.locks import confirm_leases
from pear_jax.storage.remote import RemotePath
from pear_jax.storage.threads import for_each

_MARKERS = (
    (".zarray",),
    (".zmetadata",),
    (".zgroup",),
    (".zattrs", "zarr.json", "checkpoint.json", "run.json", "report.html"),
)
"""The files that make a folder an array, a store, a checkpoint, a run or a report, in the order
in which they may appear."""
_RANKS = {name: rank for rank, names in enumerate(_MARKERS) for name in names}
_UNFINISHED = ".unfinished"


def publish(finished: Location, target: Location) -> None:
    """Move `finished` to `target`; what was there goes only once the new one is safe."""
    confirm_leases()
    if isinstance(target, RemotePath):
        _publish_in_bucket(finished, target)
        return
    assert isinstance(finished, Path)
    if not (target.is_dir() or (target.exists() and finished.is_dir())):
        finished.replace(target)
        return
    previous = target.with_name(f".{target.name}.{os.getpid()}.replaced")
    target.rename(previous)
    finished.rename(target)
    remove(previous)


def remove(path: Location) -> None:
    """Delete a file or folder if it is there."""
    if isinstance(path, RemotePath):
        _empty(path)
        path.unlink(missing_ok=True)
    elif path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def holds_output(path: Location) -> bool:
    """Whether `path` holds more than an empty folder, or than what a killed upload left."""
    if isinstance(path, Path):
        return path.exists() and (not path.is_dir() or any(path.iterdir()))
    names = path.listing().keys()
    if _UNFINISHED in names:
        return not names.isdisjoint(_MARKERS[-1])
    return bool(names) or path.is_file()


def _publish_in_bucket(finished: Location, target: RemotePath) -> None:
    if finished.is_file():
        _put(finished, target)
        _empty(target)
        finished.unlink(missing_ok=True)
        return
    if isinstance(finished, Path) and holds_output(target):
        # The old output stays whole until the new one is in the bucket too.
        uploaded = target.with_name(f".{target.name}.uploaded")
        remove(uploaded)
        _publish_in_bucket(finished, uploaded)
        finished = uploaded
    (target / _UNFINISHED).write_bytes(b"")
    _empty(target, keep=_UNFINISHED)
    target.unlink(missing_ok=True)

    markers: list[str] = []
    _copy_all(finished, target, _setting_aside_markers(_files_in(finished), markers))
    for group in _in_order_of_appearance(markers):
        _copy_all(finished, target, group)
    (target / _UNFINISHED).unlink(missing_ok=True)
    remove(finished)


def _copy_all(source: Location, target: RemotePath, names: Iterable[str]) -> None:
    for_each(lambda name: _put(source / name, target / name), names)


def _put(source: Location, target: RemotePath) -> None:
    if isinstance(source, Path):
        target.upload(source)
    else:
        target.copy_from(source)


def _empty(folder: RemotePath, keep: str | None = None) -> None:
    """Delete a folder's files: its own markers, then each subfolder likewise, then the rest."""
    entries = folder.listing()
    files = [name for name, status in entries.items() if status and name != keep]
    markers = [name for name in files if name in _RANKS]

    def delete(name: str) -> None:
        (folder / name).unlink(missing_ok=True)

    for group in reversed(_in_order_of_appearance(markers)):
        for_each(delete, group)
    for name in (name for name, status in entries.items() if not status):
        _empty(folder / name)
    for_each(delete, (name for name in files if name not in _RANKS))


def _files_in(folder: Location) -> Iterator[str]:
    if isinstance(folder, RemotePath):
        return (name for name, _ in folder.walk_files())
    return (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def _setting_aside_markers(names: Iterable[str], markers: list[str]) -> Iterator[str]:
    for name in names:
        if PurePosixPath(name).name in _RANKS:
            markers.append(name)
        else:
            yield name


def _in_order_of_appearance(markers: Iterable[str]) -> list[list[str]]:
    """Groups that may be written at once: inner folders first, and within each by rank."""
    groups: dict[tuple[int, int], list[str]] = {}
    for name in markers:
        groups.setdefault((-name.count("/"), _RANKS[PurePosixPath(name).name]), []).append(name)
    return [groups[key] for key in sorted(groups)]
