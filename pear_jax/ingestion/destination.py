"""One of the stores that an ingest writes: a new one, or one that grows."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from jaxtyping import Bool, Float, Int

from pear_jax.data.store import WINDOW_KEY, Store, is_store
from pear_jax.data.store_writer import create_store
from pear_jax.data.times import format_duration
from pear_jax.data.variables import table_variable
from pear_jax.errors import InputError
from pear_jax.grids import Grid
from pear_jax.ingestion import appending, resumable
from pear_jax.ingestion.assembly import Assembly
from pear_jax.ingestion.request import Request
from pear_jax.ingestion.selection import Selection
from pear_jax.ingestion.windows import window_length
from pear_jax.storage import Location, PathLike, locate, publish, remove


class Destination:
    """One store that an ingest writes. Its methods are called in the order in which they stand."""

    folder: Location
    """The workspace."""
    store: Store
    """What is written to: until it is whole, a new store lies in the workspace."""
    wanted: Bool[np.ndarray, "time"]
    """Which of the ingest's times it needs, to write or to compare."""
    to_write: int

    def __init__(self, out: PathLike, grid: Grid, growing: Store | None) -> None:
        self.out, self.path, self.grid, self._growing = out, locate(out).resolve(), grid, growing

    def is_filled(self, identities: Sequence[str]) -> bool:
        """Whether an ingest of one of these `identities` has already written the store."""
        if not is_store(self.path):
            return False
        store = Store.open(self.path)
        return any(resumable.is_filled(store, identity) for identity in identities)

    def claim(
        self, stack: ExitStack, times: Int[np.ndarray, "time"], identities: Sequence[str]
    ) -> None:
        """Lock the place and find what is left to do. Progress under any of `identities` counts."""
        self.folder = stack.enter_context(resumable.workspace(self.path))
        self._written_to, later = self.folder / "store", np.ones(times.size, bool)
        if self._growing:
            self.store = Store.open(self.out)  # Again, now that no other ingest can change it.
            if self.store.attrs != self._growing.attrs:
                raise InputError(f"another ingest has changed {self.out}.\nRun the command again.")
            self._written_to, later = self.path, appending.after_end(self.store, times)
            identities = [f"{identity}+{self.store.times.size}" for identity in identities]
        self._identity = max(
            identities, key=lambda one: resumable.recorded_times(self.folder, one, self._written_to)
        )
        self._done = resumable.times_done(self.folder, self._identity, self._written_to)
        self._times, self.to_write = times[later], int(later.sum()) - self._done
        self.wanted = ~np.isin(times, self._times[: self._done])

    def begin(
        self, stack: ExitStack, assembly: Assembly, request: Request, simulated: bool
    ) -> None:
        """Make or reopen the store, ready to take states."""
        if not self._growing:
            self.store = (
                Store.open(self._written_to)
                if self._done
                else self._new_store(assembly, request, simulated)
            )
        self._filling = None
        # A staged store that has times was killed between its commit and its move.
        if self._times.size if self._growing else not self.store.times.size:
            self._filling = stack.enter_context(
                resumable.Filling(self.store, self._times, self._done, self.folder, self._identity)
            )

    def take(self, time: int, state: Float[np.ndarray, "channel cell"]) -> None:
        """Write a state, or compare it with the one that the store has at that time."""
        if self._filling and time >= self._times[0]:
            self._filling.add(state)
        else:
            appending.check_agrees(self.store, time, state)

    def commit(self) -> None:
        """Show readers the times that were written."""
        if self._filling:
            self._filling.commit()
            self.store = Store.open(self._written_to)

    def publish(self) -> None:
        """Move a new store from the workspace to its place."""
        if not self._growing:
            publish(self._written_to, self.path)

    def _new_store(self, assembly: Assembly, request: Request, simulated: bool) -> Store:
        remove(self._written_to)
        selection, number = assembly.selection, assembly.grids.index(self.grid)
        first = int(self._times[0]) if self._times.size else None
        return create_store(
            self._written_to,
            self.grid,
            selection.fields,
            calendar=assembly.calendar,
            statics={
                name: assembly.static_on_grids(name, first)[number] for name in selection.statics
            },
            attrs=request.attrs,
            variable_attrs={
                name: _variable_attrs(selection, name)
                for name in selection.fields.variables + selection.statics
            },
            simulated=simulated,
        )


def _variable_attrs(selection: Selection, name: str) -> dict[str, str]:
    """What the variable table cannot say."""
    group = selection.series_of(name)
    length = None if name in selection.statics else window_length(group)
    attrs = {WINDOW_KEY: format_duration(length) if length else None}
    if not table_variable(name):
        attrs |= {"units": group[0].units, "long_name": group[0].long_name}
    return {key: str(value) for key, value in attrs.items() if value}
