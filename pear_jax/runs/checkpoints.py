"""Orbax checkpoints: one folder per step, written whole or not at all, and checked when read."""

import json
import logging
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from pear_jax.errors import InputError
from pear_jax.storage.outputs import remove, staged_output

Which = Literal["latest", "best"]
Items = dict[str, dict[str, np.ndarray]]
"""`model` holds the weights that forecast; `training` holds the rest of what resuming needs."""

_RECORD = "checkpoint.json"
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Progress:
    """The step fixes the random state and the place in the data, so neither is stored."""

    step: int = 0
    best_step: int | None = None
    best_loss: float | None = None


class DamagedCheckpointError(Exception):
    pass


@dataclass(frozen=True)
class Checkpoints:
    folder: Path

    def steps(self) -> list[int]:
        return sorted(int(path.name) for path in self.folder.glob("*") if path.name.isdecimal())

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
        folder = (self.folder / str(step)).resolve()
        try:
            record = json.loads((folder / _RECORD).read_text())
            items = _intact_items(folder, record, names)
            progress = Progress(**record["progress"])
        except Exception as error:  # Orbax and TensorStore raise many kinds, and plain Exception.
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
        progress, items = self.read_latest("model")
        if which == "best" and progress.best_step not in (None, progress.step):
            try:
                _, items = self.read(progress.best_step or 0, "model")
            except DamagedCheckpointError as error:
                raise InputError(f"the checkpoint {error}.\nUse the latest one.") from error
        return items["model"]

    def discard_after(self, step: int) -> None:
        """Clear damaged later checkpoints, and what a killed writer left behind."""
        for later in self.steps():
            if later > step:
                self._discard(later)
        for leftover in self.folder.glob(".*"):
            remove(leftover)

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
        # Renamed first, so that a kill cannot leave half of a checkpoint under its own name.
        remove((self.folder / str(step)).rename(self.folder / f".{step}.discarded"))


def _intact_items(folder: Path, record: dict[str, Any], names: Sequence[str]) -> Items | None:
    items = {}
    for name in names:
        # Files first: Orbax prints a traceback for each read that a damaged one leaves pending.
        written, found = record.get("files", {}).get(name, {}), _file_checksums(folder / name)
        if any(found[file] != checksum for file, checksum in written.items()):
            return None
        items[name] = _with_separator(_checkpointer().restore(folder / name), ".", "/")
        if _checksum(items[name]) != record["checksums"][name]:
            return None
    return items


def _file_checksums(folder: Path) -> dict[str, int]:
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path.relative_to(folder).as_posix(): zlib.crc32(path.read_bytes()) for path in files}


def _checkpointer() -> Any:
    """Works on host arrays and waits for no other host: the first one writes for all."""
    import orbax.checkpoint as ocp  # Slow to import, and describing a run does not need it.

    logging.getLogger("absl").addFilter(_is_news)
    this = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=this, active_processes={this}, barrier_sync_key_prefix=f"host{this}"
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone, use_compression=False)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _is_news(record: logging.LogRecord) -> bool:
    """Orbax logs a traceback for a failed write before raising it."""
    return "os_error_code" not in f"{record.getMessage()} {record.exc_info}"


def _with_separator(arrays: Mapping[str, np.ndarray], old: str, new: str) -> dict[str, np.ndarray]:
    return {name.replace(old, new): np.asarray(array) for name, array in arrays.items()}


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    checksum = 0
    for name in sorted(arrays):
        checksum = zlib.crc32(name.encode() + arrays[name].tobytes(), checksum)
    return checksum
