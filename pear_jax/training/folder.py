"""Claiming a run folder: one trainer at a time, and never another run's settings."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pear_jax.errors import InputError
from pear_jax.runs.run import Run, is_run
from pear_jax.runs.settings import flatten, to_settings
from pear_jax.storage import Location, PathLike, check_output, check_writable, locked, remove

_LOCK = ".trainer.lock"
_FREE_TO_CHANGE = (
    "execution.", "training.steps", "training.epochs", "training.minutes", "description", "grid",
    "forecast.paired", "forecast.inflation",
)  # fmt: skip


@contextmanager
def claimed(path: Location, overwrite: bool, inputs: Iterable[PathLike]) -> Iterator[None]:
    """Hold the folder's lock, which does not outlive this process for long however it ends."""
    if overwrite or not (is_run(path) or (path / _LOCK).exists()):
        check_output(path, overwrite, inputs)
    else:
        check_writable(path)
    if path.is_file():
        path.unlink()
    refusal = f"another trainer is writing {path}.\nWait for it, or choose another --out."
    with locked(path / _LOCK, refusal):
        try:
            yield
        finally:
            if not is_run(path):
                (path / _LOCK).unlink(missing_ok=True)


def start(run: Run, overwrite: bool) -> None:
    """Write a new run into its claimed folder."""
    if overwrite:
        clear(run.path)
    run.save()


def clear(path: Location) -> None:
    """Empty a claimed folder. Checkpoints go first, so that no half of an old run is resumed."""
    entries: Iterable[Location] = path.iterdir()
    for entry in sorted(entries, key=lambda entry: entry.name != "checkpoints"):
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
