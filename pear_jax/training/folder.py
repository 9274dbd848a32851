"""Claiming a run folder: one trainer at a time, and never another run's settings."""

import fcntl
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pear_jax.errors import InputError
from pear_jax.runs.run import Run, is_run
from pear_jax.runs.settings import flatten, to_settings
from pear_jax.storage.outputs import PathLike, check_output, remove

_LOCK = ".trainer.lock"
_FREE_TO_CHANGE = ("execution.", "training.steps", "training.epochs", "description", "grid")


@contextmanager
def claimed(path: Path, overwrite: bool, inputs: Iterable[PathLike]) -> Iterator[None]:
    """Hold the folder's lock, which the system releases however the process ends."""
    if overwrite or not (is_run(path) or (path / _LOCK).exists()):
        check_output(path, overwrite, inputs)
    if path.is_file():
        path.unlink()
    path.mkdir(parents=True, exist_ok=True)
    with (path / _LOCK).open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another trainer is writing {path}.\nWait for it, or choose another --out."
            ) from None
        try:
            yield
        finally:
            if not is_run(path):
                (path / _LOCK).unlink(missing_ok=True)


def clear(path: Path) -> None:
    """Empty a claimed folder. Checkpoints go first, so that no half of an old run is resumed."""
    for entry in sorted(path.iterdir(), key=lambda entry: entry.name != "checkpoints"):
        if entry.name != _LOCK:
            remove(entry)


def check_same_run(saved: Run, wanted: Run) -> None:
    """Name each difference that would mix two experiments in one run."""
    before, now = _identity(saved), _identity(wanted)
    changes = [
        f"{key} was {before.get(key)} and is now {now.get(key)}"
        for key in sorted(before.keys() | now.keys())
        if before.get(key) != now.get(key)
    ]
    if not changes and saved.data.fingerprint != wanted.data.fingerprint:
        changes = [f"the store {wanted.data.store} holds other times or values than it did"]
    if changes:
        raise InputError(
            f"{saved.path} was started with other settings or data:\n"
            + "".join(f"- {change}\n" for change in changes)
            + "Restore them to resume, choose another --out, or pass --overwrite."
        )


def _identity(run: Run) -> dict[str, Any]:
    settings, data = flatten(to_settings(run.config)), run.data
    return {key: value for key, value in settings if not key.startswith(_FREE_TO_CHANGE)} | {
        "the store's grid": data.grid,
        "the store's variables": data.fields.variables,
        "the store's levels": data.fields.levels,
        "the store's static fields": data.statics,
        "--train": data.train.format(data.calendar),
        "--valid": data.valid and data.valid.format(data.calendar),
    }
