"""What every reader finds in a file: series of global fields, and reasons to refuse others."""

import functools
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.times import GREGORIAN
from pear_jax.ingestion.readers.blocks import Blocks
from pear_jax.ingestion.readers.layouts import Layout

Value = TypeVar("Value", bound=Hashable)
Statistic = Literal["sum", "mean", "other"]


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
    """One field as stored, by its positions in `times` and `levels`, with NaN where missing.

    Workers call it, so it must be picklable, small, and safe to call from several threads.
    """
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
    members_together: int = 1
    """How many are decompressed at once."""
    has_values: Callable[[int, bool], bool] | None = None
    """Whether a position in `times` is filled, as `FieldReader` tells. None if all must be."""
    may_omit_zeros: bool = False
    """Whether a chunk that is absent may have been meant as zeros."""
    shares_chunks: bool = False
    """Whether its chunks hold other variables too."""
    time_blocks: Int[np.ndarray, "time"] | None = None
    """Equal for the times that are decompressed at once. None if each is alone."""
    remote: bool = False
    """Whether reading waits for a server."""
    statistic: Statistic | None = None
    """What was taken over a window of time. None for values at an instant."""
    windows: Int[np.ndarray, "time 2"] | None = None
    """The start and end of each time's window, if the file states them."""

    def subset(self, positions: Int[np.ndarray, "time"]) -> "Series":
        """The series at some of its times."""
        return replace(
            self,
            read=functools.partial(_read_at, self.read, positions),
            has_values=self.has_values and functools.partial(_read_at, self.has_values, positions),
            times=None if self.times is None else self.times[positions],
            steps=None if self.steps is None else self.steps[positions],
            time_blocks=None if self.time_blocks is None else self.time_blocks[positions],
            windows=None if self.windows is None else self.windows[positions],
        )


def _read_at(
    read: Callable[[int, Any], Any], positions: Int[np.ndarray, "time"], time: int, option: Any
) -> Any:
    return read(positions[time], option)


@functools.lru_cache(maxsize=1024, typed=True)
def shared(value: Value) -> Value:
    """One object for equal values, so that an index of many files holds each only once."""
    return value


@dataclass(frozen=True)
class Unusable:
    """A variable that cannot be used, with the cause and the fix."""

    source: str
    own_name: str
    name: str
    reason: str


@dataclass
class Contents:
    """All that the readers have found in the sources."""

    series: list[Series] = field(default_factory=list)
    unusable: list[Unusable] = field(default_factory=list)
    formats: dict[str, str] = field(default_factory=dict)
    """By source, as the user named it."""
    simulated: bool = False
    daily_mean: bool = False
    """Whether a source is marked as holding daily means, as a store or a forecast is."""
    blocks: Blocks = field(default_factory=dict)
    containers: dict[str, str] = field(default_factory=dict)
    """For the source of a series that is a group or a member, the one that the user named."""
    skipped: dict[str, dict[str, None]] = field(default_factory=dict)
    """By reason, the files, arrays and times that are no global fields."""
    archives: list[str] = field(default_factory=list)
    """The sources that were unpacked on this machine."""
    downloads: list[str] = field(default_factory=list)
    """The sources that were copied to this machine."""
    index_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    rename: Mapping[str, str] = field(default_factory=dict)
    """For the readers: what the user calls variables, by their names in the files."""

    @property
    def variables(self) -> list[Series | Unusable]:
        return [*self.series, *self.unusable]

    annotate: Callable[[Any], Any] | None = None
    """For the readers: adds coordinates to each xarray dataset before it is indexed."""
    all_members: bool = False
    """For the readers: whether every member will be read, so that those of a chunk are kept."""

    def skip(self, what: str, reason: str) -> None:
        """Note something that was passed over, and why."""
        self.skipped.setdefault(reason, {})[what] = None


MODEL_LEVELS = "is on model levels.\nAsk the provider for pressure levels."
