"""A run's curves: `metrics.jsonl`, with one row per step, and the same for TensorBoard."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from tensorboardX import SummaryWriter

from pear_jax.storage import Location, local_copy, staged_output
from pear_jax.storage.mirror import Mirror

Row = dict[str, float]

_ROWS = "metrics.jsonl"


class Metrics:
    """Appends rows on a local disk. For a run in a bucket, that is a folder mirrored to it."""

    def __init__(self, run: Location, step: int) -> None:
        """Open for the steps after `step`; rows past it were never checkpointed and will recur."""
        with ExitStack() as stack:
            self._mirror = None if isinstance(run, Path) else Mirror(run)
            folder = stack.enter_context(self._mirror) if self._mirror else run
            assert isinstance(folder, Path)
            with staged_output(folder / _ROWS, overwrite=True) as kept, kept.open("w") as file:
                earlier = (row for row in read_rows(run / _ROWS) if row["step"] <= step)
                file.writelines(json.dumps(row) + "\n" for row in earlier)
            self._file = stack.enter_context((folder / _ROWS).open("a", buffering=1))
            self._curves = stack.enter_context(
                SummaryWriter(str(folder / "tensorboard"), purge_step=step + 1, flush_secs=10)
            )
            self._open = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def write(self, row: Row) -> None:
        """Record one step's figures."""
        self._file.write(json.dumps(row) + "\n")
        for name in row.keys() - {"step"}:
            self._curves.add_scalar(name, row[name], row["step"])

    def upload(self) -> None:
        """Bring a bucket up to date, so that no checkpoint there is ahead of the rows."""
        if self._mirror:
            self._mirror.upload()


def read_rows(path: Location) -> Iterator[Row]:
    """The whole rows of a metrics file; a kill may have cut the last one."""
    if path.exists():
        with local_copy(path) as copy, copy.open() as file:
            yield from (json.loads(line) for line in file if line.endswith("}\n"))
