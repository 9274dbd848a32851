"""A store's record of the files that it was made from, so that appending need not redo them."""

import json
import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from pear_jax.data.store import Store
from pear_jax.data.variables import VARIABLES, split_level
from pear_jax.ingestion.readers.series import Contents, Series
from pear_jax.ingestion.resumable import digest, stamp_of
from pear_jax.ingestion.sampling import Sampling
from pear_jax.ingestion.selection import HUMIDITY, HUMIDITY_SOURCES
from pear_jax.storage import Location, is_url, write_whole

_NAME = "time/.sources"
"""Inside an array's folder, since Zarr warns of a file that it does not know in a group's."""
_NO_TIMES = np.zeros(0, np.int64)

_log = logging.getLogger(__name__)


class Entry(NamedTuple):
    """A file that agrees with the store, at the times that both have."""

    stamp: str | None
    """None for an address, which may change unseen."""
    first: int
    last: int
    whole: bool
    """Whether the store has all of its times."""


class Ledger:
    """The files that a store agrees with, under one `treatment`: the options that gave values."""

    def __init__(self, treatment: str, entries: Mapping[str, Entry] | None = None) -> None:
        self._treatment, self._entries = treatment, dict(entries or {})
        self._stamps: dict[str, str | None] = {}

    @classmethod
    def common_to(cls, stores: Sequence[Store], treatment: str) -> Self:
        """What all of `stores` have on record."""
        found = [_read(store.path, treatment).items() for store in stores]
        return cls(treatment, dict(set(found[0]).intersection(*found[1:])) if found else {})

    def skippable(self, sources: Iterable[str]) -> dict[str, Entry]:
        """Unchanged files with no time to add. The newest are kept, to show what the files hold.

        Each file is stamped here, before it is read, so that a later change is seen next time.
        """
        for source in sources:
            self._stamps[source] = None if is_url(source) else digest(stamp_of(source))
        known = {source: self._unchanged(source) for source in self._stamps}
        newest = max((entry.last for entry in known.values() if entry), default=0)
        return {
            s: entry for s, entry in known.items() if entry and entry.whole and entry.last < newest
        }

    def doubted_times(
        self, times_by_file: Mapping[str, np.ndarray], stored: np.ndarray
    ) -> np.ndarray:
        """Those of the `stored` times that a new or changed file holds, and so must be compared."""
        doubted = [_NO_TIMES]
        for source, times in times_by_file.items():
            if self._unchanged(source) or not (old := times[_among(times, stored)]).size:
                continue
            if entry := self._growing(source, times):
                # Comparing all of a source that grows would redo all of it at every append.
                seen = old[old <= entry.last]
                old = np.concatenate([seen[:1], seen[-1:], old[old > entry.last]])
                if seen.size > 2:
                    _log.info("Of the old times in %s, the first and last are compared.", source)
            doubted.append(old)
        return np.unique(np.concatenate(doubted))

    def write(
        self, store: Store, times_by_file: Mapping[str, np.ndarray], read: np.ndarray
    ) -> None:
        """Record the files of which `store` has just taken or compared the times `read`."""
        entries = _read(store.path, self._treatment)
        for source, times in times_by_file.items():
            stored = _among(times, store.times)
            vouched = self._unchanged(source) or self._growing(source, times)
            if vouched or _among(times[stored], read).all():
                span = int(times[0]), int(times[-1])
                entries[_key(source)] = Entry(self._stamps[source], *span, bool(stored.all()))
        record = {"treatment": self._treatment, "files": entries}
        write_whole(store.path / _NAME, json.dumps(record).encode())

    def _growing(self, source: str, times: np.ndarray) -> Entry | None:
        entry = self._entries.get(_key(source))
        return entry if entry and (entry.stamp is None or times[-1] > entry.last) else None

    def _unchanged(self, source: str) -> Entry | None:
        entry = self._entries.get(_key(source)) if self._entries else None
        return entry if entry and entry.stamp and entry.stamp == self._stamps[source] else None


def times_by_file(
    contents: Contents, variables: Collection[str], sampling: Sampling
) -> dict[str, Int[np.ndarray, "time"]] | None:
    """The store times that each file bears on, whatever the period. None if a field has no time."""
    names = {
        name for name in variables if name not in VARIABLES or VARIABLES[name].kind != "static"
    }
    names |= {split_level(name)[0] for name in names}
    names |= set(HUMIDITY_SOURCES if HUMIDITY in names else ())
    groups: dict[str, list[Series]] = defaultdict(list)
    for series in contents.series:
        if series.name in names:
            groups[contents.containers.get(series.source, series.source)].append(series)
    found, any_period = {}, Sampling(every=sampling.every)
    for source, group in groups.items():
        if any(series.times is None for series in group):
            return None
        times = any_period.wanted(np.concatenate([s.times for s in group]), group[0].calendar)
        if times.size:
            found[source] = np.unique(sampling.stored_as(times))
    return found


def overlapping(entries: Mapping[str, Entry], times: Int[np.ndarray, "time"]) -> list[str]:
    """The files whose span holds any of the ascending `times`."""
    return [
        source
        for source, entry in entries.items()
        if np.searchsorted(times, entry.first) < np.searchsorted(times, entry.last, "right")
    ]


def _among(times: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    """`np.isin`, in a time that hardly grows with `ascending`."""
    return np.searchsorted(ascending, times) < np.searchsorted(ascending, times, "right")


def _key(source: str) -> str:
    """A source's name as a digest, so that a store tells nothing of its maker's folders."""
    return digest(source if is_url(source) else str(Path(source).absolute()))


def _read(store: Location, treatment: str) -> dict[str, Entry]:
    """The store's entries. Without a usable record there are none, and every file counts as new."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        record = json.loads((store / _NAME).read_bytes())
        if record["treatment"] == treatment:
            return {key: Entry(*entry) for key, entry in record["files"].items()}
    return {}
