"""Filling a store so that the same command goes on after a kill."""

import fcntl
import hashlib
import json
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter
from pear_jax.errors import InputError
from pear_jax.ingestion.readers.remote import is_url
from pear_jax.progress import progress_bar
from pear_jax.storage.outputs import remove, staged_output

_log = logging.getLogger(__name__)


@contextmanager
def workspace(out: Path) -> Iterator[Path]:
    """A locked, hidden folder beside `out`. It outlives a failure only if it holds progress."""
    folder = out.with_name(f".{out.name}.ingest")
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another ingest is writing {out}.\nWait for it to end.") from None
        try:
            yield folder
        except BaseException:
            if not (folder / "progress.json").exists():
                remove(folder)
            raise
        remove(folder)
    finally:
        os.close(descriptor)


def identity_of(sources: Iterable[str], *request: object) -> str:
    """Changes with the request, and when a file is replaced."""
    stamps = [
        (source, None if is_url(source) else _stamp(Path(source))) for source in sorted(sources)
    ]
    return hashlib.sha256(repr((stamps, request)).encode()).hexdigest()[:16]


def is_filled(store: Store, identity: str) -> bool:
    return store.attrs.get("ingest_identity") == identity


def times_done(folder: Path, identity: str, store: Path) -> int:
    """How many times an earlier try of the same request wrote into `store`."""
    record = folder / "progress.json"
    with suppress(FileNotFoundError, ValueError):
        progress = json.loads(record.read_text())
        if progress["identity"] == identity and progress["store"] == _made(store):
            return progress["done"]
    remove(record)
    return 0


def fill(
    store: Store,
    times: Int[np.ndarray, "time"],
    done: int,
    states: Iterable[Float[np.ndarray, "channel cell"]],
    folder: Path,
    identity: str,
) -> None:
    """Append `states` for the `times` after those `done`, and commit once all are written."""
    writer, progress = (
        StoreWriter(store, store.fields),
        {"identity": identity, "store": _made(store.path)},
    )
    if done:
        _log.info("Resuming after %d of %d times.", done, times.size)
    writer.adopt(times[:done])
    with progress_bar("Ingesting", times.size) as show:
        for position, state in enumerate(states, done):
            writer.append(times[position : position + 1], state[None])
            with staged_output(folder / "progress.json", overwrite=True) as record:
                record.write_text(json.dumps(progress | {"done": position + 1}))
            show(position + 1, "")
    writer.commit(ingest_identity=identity)


def _made(store: Path) -> int:
    """Tells a store from one that has taken its place, which lacks the uncommitted chunks."""
    return (store / ".zgroup").stat().st_mtime_ns


def _stamp(path: Path) -> list[tuple[int, int]]:
    """Sizes and times of change. In a Zarr folder, an array's folder stands for its chunks."""
    statuses = map(Path.stat, sorted(path.iterdir()) if path.is_dir() else [path])
    return [(status.st_size, status.st_mtime_ns) for status in statuses]
