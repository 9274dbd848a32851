"""Per-channel statistics of the training times, and the scaling that they define."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, Self, TypeVar

import numpy as np
from jaxtyping import Array, Float, Int

from pear_jax.data.fields import Fields, channel_name
from pear_jax.data.store import Store
from pear_jax.data.times import format_time
from pear_jax.errors import InputError
from pear_jax.progress import progress_bar

Scaling = Literal["standard", "percentile"]
"""Zero mean and unit deviation, or the 1st and 99th percentiles at 0 and 1."""
AnyArray = TypeVar("AnyArray", np.ndarray, Array)

_PERCENTILE_SAMPLES = 500_000
_MOST_BLOCKS = 64
"""Each block's sums are as large as a state, and may have to cross the network."""
_LEAST_BLOCK_LENGTH = 16
_STATES_SUMMED_IN_FLOAT32 = 32
_VALUES_IN_CACHE = 2**16


@dataclass(frozen=True, eq=False)
class Statistics:
    """Each channel's centre and scale, which take it to the network's units and back."""

    centre: Float[np.ndarray, "channel"]
    scale: Float[np.ndarray, "channel"]
    increment_scale: Float[np.ndarray, "channel"]
    """The root mean square change over one step, in normalised units."""

    @classmethod
    def identity(cls, channels: int) -> Self:
        """Statistics that leave states as they are."""
        ones = np.ones(channels, np.float32)
        return cls(0 * ones, ones, ones)

    def normalise(self, states: AnyArray) -> AnyArray:
        """Take (..., channel, cell) from physical units to the network's."""
        return (states - self.centre[:, None]) / self.scale[:, None]

    def denormalise(self, states: AnyArray) -> AnyArray:
        """Undo `normalise`."""
        return states * self.scale[:, None] + self.centre[:, None]


def measure(
    store: Store, fields: Fields, indices: Int[np.ndarray, "time"], step: int, scaling: Scaling
) -> tuple[Statistics, Float[np.ndarray, "channel cell"]]:
    """Area-weighted statistics and the time mean, in one pass."""
    survey = Survey(store, fields, indices, step, scaling)
    done = itertools.count(1)
    with progress_bar("Statistics", indices.size) as show:
        for block in survey.blocks:
            survey.add(survey.sums(block, lambda: show(next(done), "")))
    return survey.result()


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums of the deviations from a survey's origin, over a block of times."""

    total: Float[np.ndarray, "channel cell"]
    squares: Float[np.ndarray, "channel"]
    changes: Float[np.ndarray, "channel"]
    drawn: Float[np.ndarray, "channel sample"]


class Survey:
    """The pass of `measure`, in blocks of times that can be summed anywhere.

    The blocks depend on the times alone. Added in order, they give the same bits whoever summed
    them; for that, no dot product is long enough for BLAS to spread it over threads.
    """

    def __init__(
        self,
        store: Store,
        fields: Fields,
        indices: Int[np.ndarray, "time"],
        step: int,
        scaling: Scaling,
    ) -> None:
        self._store, self._fields, self._scaling = store, fields, scaling
        # In this order each state follows the one a step before it, whatever the store's spacing.
        times = store.times[indices]
        self._indices = indices[np.lexsort((times, times % step))]
        self._follows = np.r_[False, np.diff(store.times[self._indices]) == step]
        length = max(math.ceil(indices.size / _MOST_BLOCKS), _LEAST_BLOCK_LENGTH)
        places = range(indices.size)
        self.blocks = [places[start : start + length] for start in places[::length]]

        grid = store.grid
        self._area = grid.area_weights / grid.size
        # Cells of one area: a row of latitude, or a run short enough to sum in float32.
        self._run = grid.shape[-1] if len(grid.shape) > 1 else math.gcd(grid.size, 1024)
        count = _PERCENTILE_SAMPLES // indices.size + 1 if scaling == "percentile" else 0
        self._cells = np.random.default_rng(0).choice(
            grid.size, (indices.size, count), p=self._area
        )
        # Sums are taken about the first state's mean, which keeps small deviations exact.
        first = store.read(indices[:1], fields)[0]
        self._check_finite(first, indices[0])
        self._origin = (first * self._area).sum(axis=-1, keepdims=True).astype(np.float32)
        self._total = np.zeros(first.shape)
        self._squares, self._changes = np.zeros((2, fields.size))
        self._drawn: list[np.ndarray] = []

    def sums(self, block: range, on_state: Callable[[], None]) -> Sums:
        """Read one of the `blocks`, and call `on_state` after each state."""
        before = int(self._follows[block.start])
        states = self._store.stream(self._indices[block.start - before : block.stop], self._fields)
        previous = next(states) if before else None
        total, recent = np.zeros(self._total.shape), np.zeros(self._total.shape, np.float32)
        squares, changes = np.zeros((2, self._fields.size))
        drawn = []
        for place, state in zip(block, states, strict=True):
            for part in self._parts():
                deviation = state[part] - self._origin[part]
                recent[part] += deviation
                squares[part] += self._mean_square(deviation)
                if previous is not None and self._follows[place]:
                    change = np.subtract(state[part], previous[part], out=deviation)
                    changes[part] += self._mean_square(change)
            if not np.isfinite(squares).all():
                self._check_finite(state, self._indices[place])
            if (place + 1 - block.start) % _STATES_SUMMED_IN_FLOAT32 == 0:
                total += recent
                recent[:] = 0
            drawn.append(state[:, self._cells[place]] - self._origin)
            previous = state
            on_state()
        return Sums((total + recent).astype(np.float32), squares, changes, np.hstack(drawn))

    def add(self, sums: Sums) -> None:
        """Take in the next block."""
        self._total += sums.total
        self._squares += sums.squares
        self._changes += sums.changes
        self._drawn.append(sums.drawn)

    def result(self) -> tuple[Statistics, Float[np.ndarray, "channel cell"]]:
        """The statistics and the time mean, once every block has been added."""
        count, pairs = self._indices.size, self._follows.sum()
        time_mean = self._total / count
        centre = (time_mean * self._area).sum(axis=-1)
        scale = np.sqrt(np.maximum(self._squares / count - centre**2, 0))
        if self._scaling == "percentile":
            drawn = np.hstack(self._drawn)
            centre, high = np.percentile(drawn, [1, 99], axis=1, overwrite_input=True)
            scale = np.where(high > centre, high - centre, scale)
        centre = centre + self._origin[:, 0]
        # A constant field has no deviation to divide by; its own size keeps errors small beside it.
        constant = scale <= 1e-7 * np.abs(centre)
        scale = np.where(constant, np.where(centre == 0, 1, 1e-3 * np.abs(centre)), scale)
        change = np.sqrt(self._changes / pairs) if pairs else scale
        increment = np.maximum(change / scale, 1e-4)
        statistics = Statistics(*(x.astype(np.float32) for x in (centre, scale, increment)))
        return statistics, (time_mean + self._origin).astype(np.float32)

    def _parts(self) -> Iterable[slice]:
        """Groups of channels that stay in the processor's cache while they are worked on."""
        size = max(_VALUES_IN_CACHE // self._area.size, 1)
        return (slice(start, start + size) for start in range(0, self._fields.size, size))

    def _mean_square(self, values: Float[np.ndarray, "channel cell"]) -> np.ndarray:
        runs, areas = values.reshape(len(values), -1, self._run), self._area[:: self._run]
        with np.errstate(over="ignore"):
            means = (np.vecdot(runs, runs) * areas).sum(axis=-1)
        if means.min() > 1e-30 and means.max() < 1e30:
            return means
        # These squares are beyond the range of float32, or close to it.
        return (np.vecdot(runs, runs, dtype=np.float64) * areas).sum(axis=-1)

    def _check_finite(self, state: np.ndarray, index: int) -> None:
        store, broken = self._store, np.flatnonzero(~np.isfinite(state).all(axis=-1))
        if broken.size:
            raise InputError(
                f"{store.path} has missing values in "
                f"{channel_name(self._fields.channels[broken[0]])} on "
                f"{format_time(store.times[index], store.calendar)}.\n"
                "Ingest it again with --fill, or train on a period without them."
            )
