"""Forecasts that were made elsewhere, and the fields that they share with runs and the truth."""

import glob
import math
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import PurePosixPath

import numpy as np
from jaxtyping import Bool, Float, Int

from pear_jax.data.fields import Channel, Fields, channel_name
from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.data.units import units_differ
from pear_jax.data.variables import table_variable
from pear_jax.errors import InputError
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import Grid
from pear_jax.ingestion.forecast_index import ForecastIndex
from pear_jax.ingestion.forecast_reader import ForecastReader
from pear_jax.storage import is_url, locate

_MOST_NAMED = 8


class FileForecast(Predictor):
    """Looks its forecasts up in a file, under the names of the `truth`. `select` comes first."""

    history = 0

    def __init__(self, index: ForecastIndex, truth: Store) -> None:
        _check_like(index, truth)
        self.index, self._windows = index, truth.windows
        self.path = _named_path(index.source)
        self.name, self.grid = self.path.stem, index.grid
        self.stochastic = len(index.members) > 1
        self.other_units = [n for n in truth.fields.variables if _has_other_unit(index, truth, n)]
        self.in_file = {
            channel: found
            for channel in truth.fields.channels
            if (found := index.find(channel)) and channel[0] not in self.other_units
        }
        """The file's channel for each of the truth's that it has."""
        if not self.in_file:
            unusable = "".join(f" Its {name} {why}" for name, why in [*index.unusable.items()][:1])
            raise InputError(
                f"{index.source} has {describe_channels(index.channels)}, and {truth.path} none of "
                f"them in that unit (it has {describe_channels(truth.fields.channels)}).\n"
                f"Ingest those fields, or say what they are with --rename.{unusable}"
            )
        self.fields = enclosing(self.in_file, truth.fields)
        # Hourly forecasts have a truth only at the store's own spacing.
        spacing = int(np.gcd.reduce(np.diff(truth.times))) or 1
        self.step = math.lcm(int(np.gcd.reduce(index.leads)), spacing)

    def select(self, channels: Sequence[Channel], grid: Grid) -> None:
        """Read only these of the truth's channels, and on its grid."""
        self.channels, own = list(channels), [self.in_file[channel] for channel in channels]
        self.reader = ForecastReader(self.index, own, grid, self._windows)
        self._held = self.index.holds(own) & (self.index.leads > 0)
        if step := self.index.reading.forecast_step:
            self._held &= self.index.leads == self.index.reading.forecast_seconds
        if not self._held.any():
            raise InputError(
                f"{self.index.source} has no start and lead{f' of {step}' * bool(step)} with all "
                f"of {describe_channels(channels)}, for every member.\nAdd the files that it lacks."
            )
        self.starts = self.index.starts[self._held.any(axis=1)]
        self.leads = self.index.leads[self._held.any(axis=0)]

    @property
    def span(self) -> Period:
        """From the first start to the last valid time."""
        return Period(int(self.starts[0]), int(self.starts[-1] + self.leads[-1]))

    def holds(
        self, starts: Int[np.ndarray, "start"], leads: Int[np.ndarray, "lead"]
    ) -> Bool[np.ndarray, "start lead"]:
        """Which of these forecasts the file has whole."""
        rows, columns = np.isin(starts, self.starts), np.isin(leads, self.leads)
        held = np.zeros((starts.size, leads.size), bool)
        own = self.index.positions(starts[rows], leads[columns])
        held[np.ix_(rows, columns)] = self._held[np.ix_(*own)]
        return held

    def identity(self) -> list[object]:
        index, (row, column) = self.index, np.argwhere(self._held)[0]
        first = int(index.starts[row]), int(index.leads[column]), index.members[0]
        field = self.reader.field(self.reader.channels[0], *first)
        return [self.grid, self.channels, index.members, self.starts, self.leads, field]

    def rollout(
        self,
        states: Float[np.ndarray, "start history channel cell"],
        times: Int[np.ndarray, "start"],
        steps: int,
        *,
        members: int = 1,
        seed: int = 0,
    ) -> Iterator[Float[np.ndarray, "start member channel cell"]]:
        """The selected channels of the file's own members, whatever the `states`."""
        return (self.reader.read(times, self.step * step) for step in range(1, steps + 1))


def files_among(predictors: Sequence[Predictor]) -> list[FileForecast]:
    return [predictor for predictor in predictors if isinstance(predictor, FileForecast)]


def channels_of(predictor: Predictor) -> Collection[Channel]:
    """Those of the truth that a predictor could be scored on."""
    return predictor.in_file if isinstance(predictor, FileForecast) else predictor.fields.channels


def shared_channels(predictors: Sequence[Predictor], truth: Store) -> list[Channel]:
    """Those that the truth and every predictor have, in the order of the store."""
    held = [set(channels_of(predictor)) for predictor in predictors]
    shared = [channel for channel in truth.fields.channels if all(channel in own for own in held)]
    if not shared:
        each = (f"{one.name} has {describe_channels(channels_of(one))}" for one in predictors)
        raise InputError(f"the models share no field: {'; '.join(each)}.\nScore them apart.")
    return shared


def enclosing(channels: Collection[Channel], within: Fields) -> Fields:
    """The fewest variables and levels of `within` that hold all of `channels`."""
    names, levels = {name for name, _ in channels}, {level for _, level in channels}
    return Fields(
        tuple(name for name in within.surface if name in names),
        tuple(name for name in within.upper if name in names),
        tuple(level for level in within.levels if level in levels),
    )


def describe_channels(channels: Collection[Channel]) -> str:
    """Such as `2m_temperature, geopotential (850, 500 hPa)`, cut short if there are many."""
    levels: dict[str, list[str]] = {}
    for name, level in channels:
        levels.setdefault(name, []).extend([f"{level:g}"] if level else [])
    names = [
        f"{name} ({briefly(own)} hPa)" if own else channel_name((name, None))
        for name, own in levels.items()
    ]
    return briefly(names)


def briefly(texts: Sequence[str]) -> str:
    rest = len(texts) - _MOST_NAMED
    return ", ".join(texts[:_MOST_NAMED]) + f" and {rest} more" * (rest > 0)


def _named_path(source: str) -> PurePosixPath:
    """The file, or the folder in which a pattern looks."""
    if is_url(source):
        return PurePosixPath(source.partition("?")[0])
    path = locate(source)
    while glob.has_magic(path.name) and not path.exists():
        path = path.parent
    return PurePosixPath(os.path.abspath(str(path)))  # noqa: PTH100 - A link keeps its own name.


def _has_other_unit(index: ForecastIndex, truth: Store, name: str) -> bool:
    """Only the variables of the table are converted."""
    if table_variable(name) or name not in index.series:
        return False
    return units_differ(index.units(name), truth.units(name))


def _check_like(index: ForecastIndex, truth: Store) -> None:
    if index.calendar != truth.calendar:
        raise InputError(
            f"{index.source} uses the {index.calendar} calendar, and {truth.path} the "
            f"{truth.calendar} calendar.\nGive forecasts and data of one calendar."
        )
    if index.daily_mean and not truth.daily_mean:
        raise InputError(
            f"{index.source} forecasts daily means, and {truth.path} holds instantaneous states.\n"
            "Give a store that `pear ingest` made with --daily-mean."
        )
