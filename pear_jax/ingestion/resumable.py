"""Filling a store so that the same command goes on after a kill."""

import hashlib
import json
import logging
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter
from pear_jax.ingestion.readers.formats import file_holding
from pear_jax.progress import track
from pear_jax.storage import Location, is_url, remove, workspaces, write_whole
from pear_jax.storage.locks import confirm_leases

_SECONDS_BETWEEN_RECORDS = 1.0
"""In a bucket. GCS lets an object be rewritten about once a second."""
_UPLOAD_CHUNKS, _UPLOAD_BYTES = 128, 2**27

_log = logging.getLogger(__name__)


def workspace(out: Location) -> AbstractContextManager[Location]:
    """The folder in which an ingest keeps a new store, and its progress."""
    return workspaces.workspace(out, "ingest", "progress.json")


def identity_of(sources: Iterable[str], *request: object) -> str:
    """A digest of the request and its files, which changes when one is replaced."""
    return digest([(source, stamp_of(source)) for source in sorted(sources)], request)


def digest(*values: object) -> str:
    """A short hash of values with a faithful `repr`."""
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


def stamp_of(source: str) -> list[tuple[int, int]] | None:
    """Sizes and times of change. In a Zarr folder, an array's folder stands for its chunks."""
    if is_url(source):
        return None
    path = file_holding(Path(source))
    statuses = map(Path.stat, sorted(path.iterdir()) if path.is_dir() else [path])
    return [(status.st_size, status.st_mtime_ns) for status in statuses]


def is_filled(store: Store, identity: str) -> bool:
    """Whether the ingest of this `identity` was the last to write the store."""
    return store.attrs.get("ingest_identity") == identity


def times_done(folder: Location, identity: str, store: Location) -> int:
    """How many times an earlier try of the same request wrote into `store`."""
    if not (done := recorded_times(folder, identity, store)):
        remove(folder / "progress.json")
    return done


def recorded_times(folder: Location, identity: str, store: Location) -> int:
    """Like `times_done`, but leaves the record of another request in place."""
    with suppress(FileNotFoundError, ValueError):
        progress = json.loads((folder / "progress.json").read_text())
        if progress["identity"] == identity and progress["store"] == _made(store):
            return progress["done"]
    return 0


class Filling:
    """Appends the `times` after those `done`, and records in `folder` how far it has come.

    To a bucket, several times go at once. Leaving the block writes and records what it can.
    """

    def __init__(
        self,
        store: Store,
        times: Int[np.ndarray, "time"],
        done: int,
        folder: Location,
        identity: str,
    ) -> None:
        self._writer = StoreWriter(store, store.fields)
        self._times, self._done, self._recorded = times, done, done
        self._record, self._last_record = folder / "progress.json", -np.inf
        self._progress = {"identity": identity, "store": _made(store.path)}
        self._waiting: list[Float[np.ndarray, "channel cell"]] = []
        self._together, self._pause = 1, 0.0
        if not isinstance(store.path, Path):
            state_bytes = max(4 * store.fields.size * store.grid.size, 1)
            by_count = _UPLOAD_CHUNKS // max(len(store.fields.variables), 1)
            self._together = min(by_count, _UPLOAD_BYTES // state_bytes)
            self._pause = _SECONDS_BETWEEN_RECORDS
        if done:
            _log.info("Resuming after %d of %d times.", done, times.size)
        self._writer.adopt(times[:done])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with suppress(OSError) if kind else nullcontext():
            self._write_waiting()
            if self._recorded < self._done:
                time.sleep(max(self._last_record + self._pause - time.monotonic(), 0))
                self._write_record()

    def add(self, state: Float[np.ndarray, "channel cell"]) -> None:
        self._waiting.append(state)
        if len(self._waiting) >= self._together:
            self._write_waiting()
            if time.monotonic() >= self._last_record + self._pause:
                self._write_record()

    def commit(self) -> None:
        self._writer.commit(ingest_identity=self._progress["identity"])

    def _write_waiting(self) -> None:
        states, self._waiting = self._waiting, []
        if states:
            confirm_leases()
            times = self._times[self._done : self._done + len(states)]
            self._writer.append(times, np.stack(states) if len(states) > 1 else states[0][None])
            self._done += len(states)

    def _write_record(self) -> None:
        write_whole(self._record, json.dumps(self._progress | {"done": self._done}).encode())
        self._recorded, self._last_record = self._done, time.monotonic()


def fill(
    store: Store,
    times: Int[np.ndarray, "time"],
    done: int,
    states: Iterable[Float[np.ndarray, "channel cell"]],
    folder: Location,
    identity: str,
) -> None:
    """Append `states` for the `times` after those `done`, and commit once all are written."""
    with Filling(store, times, done, folder, identity) as filling:
        for state in track(states, "Ingesting", times.size - done):
            filling.add(state)
    filling.commit()


def _made(store: Location) -> int:
    """When a store was made, which tells it from a later one without the uncommitted chunks."""
    return (store / ".zgroup").stat().st_mtime_ns
