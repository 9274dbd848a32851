"""Orbax checkpoints: one folder per step, written whole or not at all, and checked when read."""

import json
import logging
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from pear_jax.errors import InputError
from pear_jax.storage import Location, local_copy, remove, staged_output

Which = Literal["latest", "best"]
Items = dict[str, dict[str, np.ndarray]]
"""`model` holds the weights that forecast; `training` holds the rest of what resuming needs."""

_RECORD = "checkpoint.json"
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Progress:
    """How far training has come, and its best validation so far.

    The step fixes the random state and the place in the data, so neither is stored.
    """

    step: int = 0
    best_step: int | None = None
    best_loss: float | None = None


class DamagedCheckpointError(Exception):
    """A checkpoint cannot be read, or fails its checksum."""


@dataclass(frozen=True)
class Checkpoints:
    """The checkpoints of one run."""

    folder: Location

    def steps(self) -> list[int]:
        """The steps that have a checkpoint, in ascending order."""
        numbered = [path for path in self._entries() if path.name.isdecimal()]
        # In a bucket, the record is the last file to arrive.
        arrived = (p for p in numbered if isinstance(p, Path) or (p / _RECORD).is_file())
        return sorted(int(path.name) for path in arrived)

    def can_resume(self) -> bool:
        """Whether the latest checkpoint holds an optimiser's state. Imported ones do not."""
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            record = json.loads((self.folder / str(self.steps()[-1]) / _RECORD).read_bytes())
            return "training" in record["checksums"]
        return True  # Reading it will name the damage.

    def write(self, progress: Progress, items: Items) -> None:
        """Add a checkpoint, then drop all but the best one and the latest two."""
        with staged_output(self.folder / str(progress.step), overwrite=True) as staging:
            staging.mkdir()
            for name, arrays in items.items():
                self._save(staging / name, _with_separator(arrays, "/", "."))
            checksums = {name: _checksum(arrays) for name, arrays in items.items()}
            files = {name: _file_checksums(staging / name) for name in items}
            record = {"progress": asdict(progress), "checksums": checksums, "files": files}
            (staging / _RECORD).write_text(json.dumps(record, indent=2) + "\n")
        for step in set(self.steps()[:-2]) - {progress.best_step}:
            self._discard(step)

    def read(self, step: int, *names: str) -> tuple[Progress, Items]:
        """The progress and the named items of the checkpoint at `step`, checked for damage."""
        folder = (self.folder / str(step)).resolve()
        with ExitStack() as stack:
            # A failed download is no damage, or a flaky network would cost a good checkpoint.
            try:
                content = (folder / _RECORD).read_bytes()
                copies = {name: stack.enter_context(local_copy(folder / name)) for name in names}
            except (FileNotFoundError, NotADirectoryError) as error:
                raise DamagedCheckpointError(f"{folder} cannot be read") from error
            try:
                record = json.loads(content)
                items = _intact_items(copies, record)
                progress = Progress(**record["progress"])
            except Exception as error:  # Orbax and TensorStore raise plain Exception too.
                raise DamagedCheckpointError(f"{folder} cannot be read") from error
        if items is None:
            raise DamagedCheckpointError(f"{folder} fails its checksum")
        return progress, items

    def read_latest(self, *names: str) -> tuple[Progress, Items]:
        """The newest checkpoint that is whole."""
        for checkpoint in self._whole(*names):
            return checkpoint
        cause = "only damaged checkpoints" if self.steps() else "no checkpoint yet"
        raise InputError(
            f"{self.folder.parent} has {cause}.\nCopy the run again, or train it (anew with "
            "--overwrite)."
        )

    def read_weights(self, which: Which) -> dict[str, np.ndarray]:
        """The weights that forecast, from the latest checkpoint or the best."""
        progress, items = self.read_latest("model")
        if which == "best" and progress.best_step not in (None, progress.step):
            try:
                _, items = self.read(progress.best_step or 0, "model")
            except DamagedCheckpointError as error:
                raise InputError(f"the checkpoint {error}.\nUse the latest one.") from error
        return items["model"]

    def discard_after(self, step: int) -> None:
        """Clear damaged later checkpoints, and what a killed writer left behind."""
        steps = self.steps()
        for entry in self._entries():
            if entry.name.startswith(".") or (
                entry.name.isdecimal() and int(entry.name) not in steps
            ):
                remove(entry)
        for later in steps:
            if later > step:
                self._discard(later)

    def _entries(self) -> list[Location]:
        return list(self.folder.iterdir()) if self.folder.is_dir() else []

    def _save(self, path: Path, arrays: dict[str, np.ndarray]) -> None:
        try:
            _checkpointer().save(path, arrays)
        except ValueError as error:
            # TensorStore reports the system's errors, such as a full disk, only in its text.
            if not (code := re.search(r"os_error_code='(\d+)'", str(error))):
                raise
            raise OSError(int(code[1]), os.strerror(int(code[1])), str(self.folder)) from error

    def _whole(self, *names: str) -> Iterator[tuple[Progress, Items]]:
        for step in reversed(self.steps()):
            try:
                yield self.read(step, *names)
            except DamagedCheckpointError as error:
                _log.warning("the checkpoint %s: it is damaged, so the one before is used.", error)

    def _discard(self, step: int) -> None:
        folder = self.folder / str(step)
        if isinstance(folder, Path):
            # Renamed first, so that a kill cannot leave half of a checkpoint under its own name.
            folder = folder.rename(folder.with_name(f".{step}.discarded"))
        remove(folder)


def _intact_items(folders: Mapping[str, Path], record: dict[str, Any]) -> Items | None:
    items = {}
    for name, folder in folders.items():
        # Files first: Orbax prints a traceback for each read that a damaged one leaves pending.
        written = record.get("files", {}).get(name, {})
        found = _file_checksums(folder) if written else {}
        if any(found[file] != checksum for file, checksum in written.items()):
            return None
        items[name] = _with_separator(_checkpointer().restore(folder), ".", "/")
        if _checksum(items[name]) != record["checksums"][name]:
            return None
    return items


def _file_checksums(folder: Path) -> dict[str, int]:
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path.relative_to(folder).as_posix(): zlib.crc32(path.read_bytes()) for path in files}


def _checkpointer() -> Any:
    """An Orbax checkpointer that waits for no other host, as the first one writes for all."""
    import orbax.checkpoint as ocp  # Slow to import, and describing a run does not need it.

    logging.getLogger("absl").addFilter(_is_news)
    this = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=this, active_processes={this}, barrier_sync_key_prefix=f"host{this}"
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone, use_compression=False)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _is_news(record: logging.LogRecord) -> bool:
    """Filter out the traceback that Orbax logs for a failed write, before it raises the error."""
    return "os_error_code" not in f"{record.getMessage()} {record.exc_info}"


def _with_separator(arrays: Mapping[str, np.ndarray], old: str, new: str) -> dict[str, np.ndarray]:
    return {name.replace(old, new): np.asarray(array) for name, array in arrays.items()}


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    checksum = 0
    for name in sorted(arrays):
        checksum = zlib.crc32(name.encode() + arrays[name].tobytes(), checksum)
    return checksum
