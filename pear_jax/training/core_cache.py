"""A hybrid's cache of its core's change from each training state."""

import io
import re
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import cast

import jax
import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.store import Store
from pear_jax.errors import InputError
from pear_jax.forecasting.cores.coupling import CoupledCore
from pear_jax.progress import track
from pear_jax.runs.hosts import check_hosts, decided_by_first_host, from_every_host
from pear_jax.storage import Location, in_order, remove, write_whole

_ENTRY = re.compile(r"(-?\d+)\.npy")
_REQUESTS_IN_FLIGHT = 8


@dataclass(frozen=True)
class CoreCache:
    """A folder of the core's changes, with one file for each time.

    Each file appears whole, so any host can go on with an unfinished fill.

    The folder is named after all that the changes depend on, and its siblings are outdated.
    """

    folder: Location

    def fill(self, core: CoupledCore, store: Store, times: Int[np.ndarray, "time"]) -> None:
        """Run the core from each of the times that is not cached yet, sharing them among hosts."""
        absent = decided_by_first_host(lambda: np.setdiff1d(times, self._tidy()))
        mine = absent[jax.process_index() :: jax.process_count()]
        from_every_host(lambda: self._add(core, store, mine))

    def read(self, times: Int[np.ndarray, "time"]) -> Float[np.ndarray, "time channel cell"]:
        """The cached changes from `times`."""
        return np.stack(list(in_order(self._read_one, times, _REQUESTS_IN_FLIGHT)))

    def _tidy(self) -> list[int]:
        """Remove outdated caches and what a killed writer left, and give the cached times."""
        self.folder.mkdir(parents=True, exist_ok=True)
        caches: set[Location] = set(self.folder.parent.iterdir())
        for outdated in caches - {self.folder}:
            remove(outdated)
        paths: list[Location] = list(self.folder.iterdir())
        times = []
        for path in paths:
            if entry := _ENTRY.fullmatch(path.name):
                times.append(int(entry[1]))
            else:
                remove(path)
        return times

    def _add(self, core: CoupledCore, store: Store, times: Int[np.ndarray, "time"]) -> None:
        states = store.stream(np.searchsorted(store.times, times), core.fields)
        changes = (
            (time, core.checked_change(state, time))
            for time, state in zip(times, states, strict=True)
        )
        written = in_order(lambda entry: self._write_one(*entry), changes, _REQUESTS_IN_FLIGHT)
        # Closing waits for the writes under way, so that a stop leaves none half done.
        with closing(cast(Generator, written)):
            for _ in track(written, "Caching the core's forecasts", times.size):
                check_hosts()

    def _write_one(self, time: int, change: np.ndarray) -> None:
        content = io.BytesIO()
        np.save(content, change.astype(np.float32), allow_pickle=False)
        write_whole(self.folder / f"{time}.npy", content.getvalue())

    def _read_one(self, time: int) -> np.ndarray:
        path = self.folder / f"{time}.npy"
        try:
            return np.load(io.BytesIO(path.read_bytes()), allow_pickle=False)
        except (FileNotFoundError, EOFError, ValueError):
            raise InputError(
                f"{path} is missing or cut short.\nDelete it, and run the same command to go on."
            ) from None
