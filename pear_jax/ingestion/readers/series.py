"""What every reader finds in a file: series of global fields, and reasons to refuse others."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.times import GREGORIAN
from pear_jax.ingestion.readers.blocks import Blocks
from pear_jax.ingestion.readers.layouts import Layout


@dataclass(frozen=True, eq=False)
class Series:
    """One variable of one file, at each of `times` and `levels`. Nothing is read until asked."""

    source: str
    own_name: str
    name: str
    """From the variable table, or `own_name` for a variable outside it."""
    units: str | None
    layout: Layout
    read: Callable[[int, int], Float[np.ndarray, "point"]]
    """One field as stored, by its positions in `times` and `levels`, with NaN where missing."""
    times: Int[np.ndarray, "time"] | None
    levels: tuple[float, ...] = ()
    calendar: str = GREGORIAN
    member: int | None = None
    preliminary: bool = False
    """ERA5T (`expver` 5), which only fills what the final data lacks."""
    steps: Int[np.ndarray, "time"] | None = None
    """For a forecast, the seconds from its start to each time."""
    long_name: str | None = None
    quantum: float = 0.0
    """The step between the values that packed integers can stand for."""
    times_together: int = 1
    levels_together: int = 1
    """How many are decompressed at once."""

    def subset(self, positions: Int[np.ndarray, "time"]) -> "Series":
        return replace(
            self,
            read=lambda time, level: self.read(positions[time], level),
            times=None if self.times is None else self.times[positions],
            steps=None if self.steps is None else self.steps[positions],
        )


@dataclass(frozen=True)
class Unusable:
    """A variable that cannot be used, with the cause and the fix."""

    source: str
    own_name: str
    name: str
    reason: str


@dataclass
class Contents:
    series: list[Series] = field(default_factory=list)
    unusable: list[Unusable] = field(default_factory=list)
    formats: dict[str, str] = field(default_factory=dict)
    """By source."""
    simulated: bool = False
    blocks: Blocks = field(default_factory=dict)


MODEL_LEVELS = "is on model levels.\nAsk the provider for pressure levels."
