"""A store's states on another grid, looked up by time."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.grids import Grid
from pear_jax.grids.regrid import Method, regridder

_CACHE_BYTES = 4 * 2**30
"""316 states of 69 fields at nside 64."""


class RegriddedStates:
    """The initial states of forecasts, and the truths that they are scored against.

    Keeps states that will be asked for again, as many leads verify against one time.
    """

    def __init__(self, store: Store, grid: Grid, fields: Fields, method: Method = "auto") -> None:
        fields.positions_in(store.fields, store.path)
        self.store, self.grid, self.fields = store, grid, fields
        self._regrid = None if store.grid == grid else regridder(store.grid, grid, method)
        self._kept: dict[int, np.ndarray] = {}
        self._allowance = _CACHE_BYTES // (4 * fields.size * grid.size)
        self._spare = 0
        self._uses: Counter[int] = Counter()
        self._unread: set[int] = set()
        self._stream: Iterator[tuple[int, np.ndarray]] = iter(())

    def keep(self, count: int) -> None:
        """Remember the last `count` states, even if they are not expected again."""
        self._spare = min(count, self._allowance)

    def expect(self, times: Sequence[int], afterwards: Sequence[int] = ()) -> None:
        """Announce the next calls of `at`, in their order.

        Each state is then read ahead, once, and dropped after its last use unless it is wanted
        `afterwards`. Those that exceed the memory allowance are read again.
        """
        self._uses = Counter(times) + Counter(set(afterwards))
        self._kept = {time: state for time, state in self._kept.items() if self._uses[time]}
        unread = [time for time in dict.fromkeys(times) if time not in self._kept]
        self._unread, self._stream = set(unread), self._streamed(unread)

    def at(self, time: int) -> Float[np.ndarray, "channel cell"]:
        """The state at `time`, from the cache if it is there."""
        state = self._kept.pop(time, None)
        while time in self._unread:
            arrived, state = next(self._stream)
            self._unread.remove(arrived)
            if arrived != time:
                self._hold(arrived, state)
        if state is None:
            state = self.read(np.array([time]))[0]
        if self._uses[time]:
            self._uses[time] -= 1
        self._hold(time, state)
        return state

    def read(self, times: Int[np.ndarray, "time"]) -> Float[np.ndarray, "time channel cell"]:
        """Read times that the store holds, past the cache."""
        indices = np.searchsorted(self.store.times, times)
        return self.regridded(self.store.read(indices, self.fields))

    def regridded(
        self, values: Float[np.ndarray, "*batch store_cell"]
    ) -> Float[np.ndarray, "*batch cell"]:
        """Values of the store's grid, on this one."""
        return np.asarray(self._regrid(values) if self._regrid else values, np.float32)

    def chunks(self, count: int) -> list[slice]:
        """Split `count` times into pieces of about 32 MB."""
        size = max(1, 2**23 // (self.fields.size * max(self.grid.size, self.store.grid.size)))
        return [slice(start, start + size) for start in range(0, count, size)]

    def _streamed(self, times: list[int]) -> Iterator[tuple[int, np.ndarray]]:
        states = self.store.stream(np.searchsorted(self.store.times, times), self.fields)
        yield from zip(times, map(self.regridded, states), strict=True)

    def _hold(self, time: int, state: Float[np.ndarray, "channel cell"]) -> None:
        # A full cache refuses the newcomer. Evicting the oldest would drop every state just
        # before the next batch comes round to it.
        if len(self._kept) < self._allowance and (self._uses[time] or self._spare):
            self._kept[time] = state
        if self._spare:
            for unwanted in [each for each in self._kept if not self._uses[each]][: -self._spare]:
                del self._kept[unwanted]
