"""The atmosphere's whole state on file, from which a stopped simulation goes on to the bit."""

import io
import time
import zipfile
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from pear_jax.storage import Location, write_whole

_SECONDS_APART = 20.0
_UNREADABLE = FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile


class Restarts:
    """The restart file at `path`, for the simulation of this `identity`."""

    def __init__(self, path: Location, identity: str) -> None:
        self._path, self._identity, self._written = path, identity, time.monotonic()

    @property
    def due(self) -> bool:
        """Whether enough work has been done since the last write to be worth keeping."""
        return time.monotonic() - self._written >= _SECONDS_APART

    def write(self, steps: int, state: Any) -> None:
        """Keep the state after so many steps."""
        content = io.BytesIO()
        np.savez(content, *jax.tree.leaves(state), identity=self._identity, steps=steps)
        write_whole(self._path, content.getvalue())
        self._written = time.monotonic()

    def is_foreign(self) -> bool:
        """Whether the file is whole, and that of a simulation with other settings."""
        with suppress(*_UNREADABLE):
            return bool(self._load()["identity"] != self._identity)
        return False

    def read(self, like: Any) -> tuple[int, Any] | None:
        """The steps and the state, unless the file is missing, damaged or another simulation's."""
        leaves, structure = jax.tree.flatten(like)
        with suppress(*_UNREADABLE):
            saved = self._load()
            arrays = [saved[f"arr_{index}"] for index in range(len(leaves))]
            fits = list(map(np.shape, arrays)) == list(map(np.shape, leaves))
            if fits and saved["identity"] == self._identity:
                return int(saved["steps"]), jax.tree.unflatten(structure, arrays)
        return None

    def _load(self) -> Any:
        return np.load(io.BytesIO(self._path.read_bytes()))
