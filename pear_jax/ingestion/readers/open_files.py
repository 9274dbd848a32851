"""Files that are opened when they are read, in whichever process reads them.

An index of 10,000 files thus holds only their names, and can be sent to workers.
"""

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

ONE_THREAD = threading.RLock()
"""Held around every use of HDF5 and ecCodes, which are not built for threads."""

Groups = Mapping[str, xr.Dataset]
"""A source's groups by their paths, of which `ROOT` comes first."""
ROOT = "/"
GROUP = "group_in_source"
"""In a dataset's encoding: its path, if that is not the root."""

_MOST_OPEN = {False: 16, True: 256}
"""By whether they are thread-safe: the others hold a descriptor and HDF5's caches."""


@dataclass
class OpenDataset:
    """An open file's groups, and the readers of its variables."""

    groups: Groups
    readers: dict[Hashable, Any] = field(default_factory=dict)

    def close(self) -> None:
        for dataset in self.groups.values():
            dataset.close()


@dataclass(frozen=True, slots=True)
class DatasetFile:
    """A file whose groups `opener(place)` gives. Both must be picklable."""

    opener: Callable[[Any], Groups]
    place: Any
    thread_safe: bool
    index_id: str
    """Keeps a later index of the same place from finding what an earlier one left open."""

    @contextmanager
    def opened(self, groups: Groups | None = None) -> Iterator[OpenDataset]:
        """Open the file, or take the `groups` that a caller has. The last few stay open."""
        recent = _open[self.thread_safe]
        with nullcontext() if self.thread_safe else ONE_THREAD:
            with _changing[self.thread_safe]:
                found = recent.pop(self, None)
                if found is None:
                    found = OpenDataset(self.opener(self.place) if groups is None else groups)
                recent[self] = found
                if len(recent) > _MOST_OPEN[self.thread_safe]:
                    recent.pop(next(iter(recent))).close()
            yield found


_open: dict[bool, dict[DatasetFile, OpenDataset]] = {False: {}, True: {}}
_changing = {False: ONE_THREAD, True: threading.RLock()}


def close_files(index_id: str | None = None) -> None:
    """Close what this process holds open for one index, or for all."""
    for thread_safe, recent in _open.items():
        with _changing[thread_safe]:
            for file in [file for file in recent if index_id in (None, file.index_id)]:
                recent.pop(file).close()
