"""Filling a store so that the same command goes on after a kill."""

import fcntl
import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter
from pear_jax.errors import InputError
from pear_jax.outputs import remove, staged_output
from pear_jax.progress import progress_bar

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


def times_done(folder: Path, identity: str) -> int:
    """How many times an earlier try of the same request wrote."""
    record = folder / "progress.json"
    progress = json.loads(record.read_text()) if record.exists() else {}
    if progress.get("identity") == identity:
        return progress["done"]
    remove(record)
    return 0


def fill(
    store: Store,
    fields: Fields,
    times: Int[np.ndarray, "time"],
    state_at: Callable[[int], Float[np.ndarray, "channel cell"]],
    folder: Path,
    identity: str,
) -> None:
    """Append `state_at(position)` for each of `times`, and commit once all are written."""
    writer, done = StoreWriter(store, fields), times_done(folder, identity)
    if done:
        _log.info("Resuming after %d of %d times.", done, times.size)
    writer.adopt(times[:done])
    with progress_bar("Ingesting", times.size) as show:
        for position in range(done, times.size):
            writer.append(times[position : position + 1], state_at(position)[None])
            with staged_output(folder / "progress.json", overwrite=True) as record:
                record.write_text(json.dumps({"identity": identity, "done": position + 1}))
            show(position + 1, "")
    writer.commit(ingest_identity=identity)
