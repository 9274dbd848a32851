"""A run's curves: `metrics.jsonl`, with one row per step, `speed.jsonl`, and both for TensorBoard.

Timings have a file of their own, so that a resumed run's `metrics.jsonl` is an unbroken one's.
"""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self, TextIO

from tensorboardX import SummaryWriter

from pear_jax.storage import Location, local_copy, staged_output
from pear_jax.storage.mirror import Mirror

Row = dict[str, float]

_ROWS, _SPEEDS = "metrics.jsonl", "speed.jsonl"


class Metrics:
    """Appends rows on a local disk. For a run in a bucket, that is a folder mirrored to it."""

    def __init__(self, run: Location, step: int) -> None:
        """Open for the steps after `step`; rows past it were never checkpointed and will recur."""
        with ExitStack() as stack:
            self._mirror = None if isinstance(run, Path) else Mirror(run)
            folder = stack.enter_context(self._mirror) if self._mirror else run
            assert isinstance(folder, Path)
            self._rows, self._speeds = (
                stack.enter_context(_continued(run / name, folder / name, step))
                for name in (_ROWS, _SPEEDS)
            )
            self.tensorboard = folder / "tensorboard"
            self._curves = stack.enter_context(
                SummaryWriter(str(self.tensorboard), purge_step=step + 1, flush_secs=10)
            )
            self._open = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def write(self, row: Row) -> None:
        """Record one step's figures."""
        self._append(self._rows, row)

    def write_speed(self, row: Row) -> None:
        """Record how fast the steps up to this one went."""
        self._append(self._speeds, row)

    def upload(self) -> None:
        """Bring a bucket up to date, so that no checkpoint there is ahead of the rows."""
        if self._mirror:
            self._mirror.upload()

    def _append(self, file: TextIO, row: Row) -> None:
        file.write(json.dumps(row) + "\n")
        for name in row.keys() - {"step"}:
            self._curves.add_scalar(name, row[name], row["step"])


def _continued(saved: Location, local: Path, step: int) -> TextIO:
    """`local`, holding the rows of `saved` up to `step`, and open for more."""
    with staged_output(local, overwrite=True) as kept, kept.open("w") as file:
        file.writelines(json.dumps(row) + "\n" for row in read_rows(saved) if row["step"] <= step)
    return local.open("a", buffering=1)


def read_rows(path: Location) -> Iterator[Row]:
    """The whole rows of a metrics file; a kill may have cut the last one."""
    if path.exists():
        with local_copy(path) as copy, copy.open() as file:
            yield from (json.loads(line) for line in file if line.endswith("}\n"))
