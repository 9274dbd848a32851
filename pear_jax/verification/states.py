"""A store's states on another grid, looked up by time."""

from collections import OrderedDict

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.grids import Grid
from pear_jax.grids.regrid import regridder

_CACHE_BYTES = 512 * 2**20


class States:
    """Keeps the states last asked for, as successive leads verify against the same times."""

    def __init__(self, store: Store, grid: Grid, fields: Fields) -> None:
        fields.positions_in(store.fields, store.path)
        self.store, self.grid, self.fields = store, grid, fields
        self._regrid = None if store.grid == grid else regridder(store.grid, grid)
        self._kept: OrderedDict[int, np.ndarray] = OrderedDict()
        self._capacity = 0

    def keep(self, count: int) -> None:
        """Remember up to `count` states, as far as the memory allowance goes."""
        self._capacity = min(count, _CACHE_BYTES // (4 * self.fields.size * self.grid.size))

    def at(self, time: int) -> Float[np.ndarray, "channel cell"]:
        state = self._kept.pop(time, None)
        self._kept[time] = state = self.read(np.array([time]))[0] if state is None else state
        while len(self._kept) > self._capacity:
            self._kept.popitem(last=False)
        return state

    def read(self, times: Int[np.ndarray, "time"]) -> Float[np.ndarray, "time channel cell"]:
        """Read times that the store holds, past the cache."""
        states = self.store.read(np.searchsorted(self.store.times, times), self.fields)
        return np.asarray(self._regrid(states) if self._regrid else states, np.float32)

    def chunks(self, count: int) -> list[slice]:
        """Split `count` times into pieces of about 32 MB."""
        size = max(1, 2**23 // (self.fields.size * max(self.grid.size, self.store.grid.size)))
        return [slice(start, start + size) for start in range(0, count, size)]
