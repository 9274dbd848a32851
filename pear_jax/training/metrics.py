"""A run's curves: `metrics.jsonl`, with one row per step, and the same for TensorBoard."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from tensorboardX import SummaryWriter

from pear_jax.storage.outputs import staged_output

Row = dict[str, float]


class Metrics:
    def __init__(self, run: Path, step: int) -> None:
        """Open for the steps after `step`; rows past it were never checkpointed and will recur."""
        path = run / "metrics.jsonl"
        with staged_output(path, overwrite=True) as kept, kept.open("w") as file:
            file.writelines(
                json.dumps(row) + "\n" for row in read_rows(path) if row["step"] <= step
            )
        self._file = path.open("a", buffering=1)
        self._curves = SummaryWriter(str(run / "tensorboard"), purge_step=step + 1, flush_secs=10)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._curves.close()
        self._file.close()

    def write(self, row: Row) -> None:
        self._file.write(json.dumps(row) + "\n")
        for name in row.keys() - {"step"}:
            self._curves.add_scalar(name, row[name], row["step"])


def read_rows(path: Path) -> Iterator[Row]:
    """The whole rows of a metrics file; a kill may have cut the last one."""
    if path.exists():
        with path.open() as file:
            yield from (json.loads(line) for line in file if line.endswith("}\n"))
