"""Per-channel statistics of the training times, and the scaling that they define."""

from dataclasses import dataclass
from typing import Literal, Self, TypeVar

import numpy as np
from jaxtyping import Array, Float, Int

from pear_jax.data.fields import Fields, channel_name
from pear_jax.data.store import Store
from pear_jax.data.times import format_time
from pear_jax.errors import InputError
from pear_jax.progress import track

Scaling = Literal["standard", "percentile"]
"""Zero mean and unit deviation, or the 1st and 99th percentiles at 0 and 1."""
States = TypeVar("States", np.ndarray, Array)

_PERCENTILE_SAMPLES = 500_000


@dataclass(frozen=True, eq=False)
class Statistics:
    centre: Float[np.ndarray, "channel"]
    scale: Float[np.ndarray, "channel"]
    increment_scale: Float[np.ndarray, "channel"]
    """The root mean square change over one step, in normalised units."""

    @classmethod
    def identity(cls, channels: int) -> Self:
        ones = np.ones(channels, np.float32)
        return cls(0 * ones, ones, ones)

    def normalise(self, states: States) -> States:
        """Takes (..., channel, cell)."""
        return (states - self.centre[:, None]) / self.scale[:, None]

    def denormalise(self, states: States) -> States:
        return states * self.scale[:, None] + self.centre[:, None]


def measure(
    store: Store, fields: Fields, indices: Int[np.ndarray, "time"], step: int, scaling: Scaling
) -> tuple[Statistics, Float[np.ndarray, "channel cell"]]:
    """Area-weighted statistics and the time mean, in one pass that holds two states."""
    area = store.grid.area_weights / store.grid.size
    # Sums are taken about the first state's mean, which keeps small deviations exact.
    origin = (store.read(indices[:1], fields)[0] @ area)[:, None]
    total = np.zeros((fields.size, store.grid.size))
    squares, changes, pairs = np.zeros(fields.size), np.zeros(fields.size), 0
    random, drawn = np.random.default_rng(0), []

    # In this order each state follows the one a step before it, whatever the store's spacing.
    times = store.times[indices]
    order = np.lexsort((times, times % step))
    previous_time, previous = None, total
    for index in track(indices[order], "Statistics", indices.size):
        state = store.read([index], fields)[0] - origin
        _check_finite(state, store, fields, index)
        total += state
        squares += state**2 @ area
        if previous_time == store.times[index] - step:
            changes += (state - previous) ** 2 @ area
            pairs += 1
        previous_time, previous = store.times[index], state
        if scaling == "percentile":
            count = _PERCENTILE_SAMPLES // indices.size + 1
            drawn.append(state[:, random.choice(area.size, count, p=area)].astype(np.float32))

    centre = total @ area / indices.size
    scale = np.sqrt(np.maximum(squares / indices.size - centre**2, 0))
    if scaling == "percentile":
        centre, high = np.percentile(np.concatenate(drawn, axis=1), [1, 99], axis=1)
        scale = np.where(high > centre, high - centre, scale)
    centre = centre + origin[:, 0]
    # A constant field has no deviation to divide by; its own size keeps errors small beside it.
    constant = scale <= 1e-7 * np.abs(centre)
    scale = np.where(constant, np.where(centre == 0, 1, 1e-3 * np.abs(centre)), scale)
    increment = np.maximum(np.sqrt(changes / pairs) / scale, 1e-4) if pairs else scale / scale
    statistics = Statistics(*(x.astype(np.float32) for x in (centre, scale, increment)))
    return statistics, (total / indices.size + origin).astype(np.float32)


def _check_finite(state: np.ndarray, store: Store, fields: Fields, index: int) -> None:
    broken = np.flatnonzero(~np.isfinite(state).all(axis=-1))
    if broken.size:
        raise InputError(
            f"{store.path} has missing values in {channel_name(fields.channels[broken[0]])} on "
            f"{format_time(store.times[index], store.calendar)}.\n"
            "Ingest it again with --fill, or train on a period without them."
        )
