"""What a worker is sent, and what it does with it."""

import functools
import io
import pickle
from dataclasses import dataclass
from typing import Any

from pear_jax.ingestion.merging import Recipe, Regridded, regrid_piece
from pear_jax.ingestion.pieces import Piece
from pear_jax.ingestion.readers.blocks import forget_blocks
from pear_jax.ingestion.readers.layouts import Layout
from pear_jax.storage import in_order

Task = list[Piece]
Outcome = Regridded | Exception
"""A failure is raised only in its turn, so that all earlier times are stored first."""


@dataclass(frozen=True)
class Job:
    """What all tasks of an ingest share. It is large, and goes to each worker once."""

    recipe: Recipe
    layouts: tuple[Layout, ...]
    remote: bool
    """Whether a task's pieces wait for a server, and so are worked on side by side."""

    def run(self, task: Task) -> list[Outcome]:
        """Work on each piece of a task."""
        if self.remote and len(task) > 1:
            return list(in_order(self._attempt, task, len(task)))
        return [self._attempt(piece) for piece in task]

    def pack(self, task: Task) -> bytes:
        """Pickle `task` with a number in place of each layout."""
        packed = io.BytesIO()
        _Packer(packed, self._numbers).dump(task)
        return packed.getvalue()

    def run_packed(self, task: bytes) -> list[Outcome]:
        """`run`, on what `pack` made."""
        return self.run(_Unpacker(io.BytesIO(task), self.layouts).load())

    @functools.cached_property
    def _numbers(self) -> dict[Layout, int]:
        return {layout: number for number, layout in enumerate(self.layouts)}

    def _attempt(self, piece: Piece) -> Outcome:
        try:
            return regrid_piece(self.recipe, piece)
        except Exception as error:
            return error
        finally:
            forget_blocks()


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, numbers: dict[Layout, int]) -> None:
        super().__init__(file)
        self._numbers = numbers

    def persistent_id(self, value: Any) -> int | None:
        return self._numbers[value] if isinstance(value, Layout) else None


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, layouts: tuple[Layout, ...]) -> None:
        super().__init__(file)
        self._layouts = layouts

    def persistent_load(self, number: int) -> Layout:
        return self._layouts[number]
