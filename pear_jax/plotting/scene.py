"""What a page or a picture shows: weather, its truth and a region, in forecasters' units."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from pear_jax.data.fields import Channel, Fields, with_level
from pear_jax.data.store import Store
from pear_jax.data.times import format_time
from pear_jax.data.units import units_differ
from pear_jax.data.variables import split_level, table_variable
from pear_jax.errors import InputError
from pear_jax.grids.regrid import regridder
from pear_jax.plotting import colours
from pear_jax.plotting.colours import Shading
from pear_jax.plotting.projections import MapFrame
from pear_jax.plotting.quantities import Quantity, contour_interval, quantity_of
from pear_jax.plotting.sources import Weather
from pear_jax.plotting.views import View, magnitude
from pear_jax.verification.places import Point, Region

_SAMPLED_CELLS = 4000

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class State:
    """One channel at one time. A single forecast is an ensemble of one."""

    members: Float[np.ndarray, "member cell"]
    truth: Float[np.ndarray, "cell"] | None

    @cached_property
    def mean(self) -> Float[np.ndarray, "cell"]:
        return self.members.mean(axis=0)

    @cached_property
    def spread(self) -> Float[np.ndarray, "cell"]:
        return self.members.std(axis=0, ddof=1)

    def at(self, cells: np.ndarray) -> "State":
        return State(self.members[:, cells], None if self.truth is None else self.truth[cells])


@dataclass(frozen=True, eq=False)
class Scene:
    weather: Weather
    truth: Store | None
    views: list[View]
    indices: list[int]
    """The positions in `weather.leads` to show."""
    region: Region
    points: list[Point]
    members: tuple[int, ...]
    """The numbers of the members that get maps of their own."""

    def __post_init__(self) -> None:
        self.region.weights(self.weather.grid)
        if self.truth:
            self._check_truth(self.truth)

    @cached_property
    def frame(self) -> MapFrame:
        return MapFrame.around(self.region)

    @cached_property
    def channels(self) -> list[Channel]:
        return list(dict.fromkeys(channel for view in self.views for channel in view.needs))

    @property
    def subject(self) -> str:
        """What the first map is called."""
        if self.weather.members:
            return f"Mean of {len(self.weather.members)} members"
        return "Forecast" if self.weather.is_forecast else self.weather.name

    def quantity(self, channel: Channel) -> Quantity:
        return quantity_of(split_level(channel[0])[0], self.weather.units[channel[0]])

    def truth_index(self, index: int) -> int | None:
        """Where the truth holds the valid time of a lead, if it does."""
        if not self.truth:
            return None
        time = self.weather.start + self.weather.leads[index]
        place = int(np.searchsorted(self.truth.times, time))
        return place if time in self.truth.times[place : place + 1] else None

    def has_truth(self, channels: Iterable[Channel]) -> bool:
        return all(channel in self._in_truth for channel in channels)

    def read(self, index: int, channels: Collection[Channel]) -> Iterator[tuple[Channel, State]]:
        """Yield the states of a lead. Only one variable is in memory at a time."""
        place = self.truth_index(index)
        for name in dict.fromkeys(name for name, _ in channels):
            own = [channel for channel in channels if channel[0] == name]
            convert = self.quantity(own[0]).from_si
            members = convert(self.weather.read(index, _fields_of(own)))
            known, truths = {self._in_truth[c]: c for c in own if c in self._in_truth}, {}
            if self.truth and place is not None and known:
                fields = _fields_of(known)
                states = self.truth.read([place], fields)[0]
                if self.truth.grid != self.weather.grid:
                    states = regridder(self.truth.grid, self.weather.grid)(states)
                truths = dict(zip(map(known.get, fields.channels), convert(states), strict=True))
            for position, channel in enumerate(own):
                yield channel, State(members[:, position], truths.get(channel))

    def squared_error(self, values: np.ndarray, truth: np.ndarray) -> float:
        """The mean over the region by area, on the grid of the weather."""
        cells, weights = self._weights
        return float(np.square(values[cells] - truth[cells], dtype=float) @ weights)

    def shadings(self, view: View) -> dict[str, Shading]:
        """The bands for a view's `value`, `error` and `spread`, which hold for all leads."""
        values, errors, spreads = [], [], [np.empty(0)]
        for sample in self.samples:
            states = [sample[channel] for channel in view.channels]
            shown = magnitude([state.mean for state in states])
            truths = [state.truth for state in states if state.truth is not None]
            if len(truths) == len(states):
                # A forecast that runs away must not set the colours of its truth.
                values.append(magnitude(truths))
                errors.append(shown - values[-1])
            else:
                values.append(magnitude([state.members[0] for state in states]))
            if self.weather.members:
                spreads.append(magnitude([state.spread for state in states]))
        interval = contour_interval(view.level) if view.contours in view.channels else None
        return {
            "value": view.quantity.ramp.shading(np.concatenate(values), interval),
            "error": colours.error_shading(errors),
            "spread": colours.SPREAD.shading(np.concatenate(spreads)),
        }

    @cached_property
    def samples(self) -> list[Mapping[Channel, State]]:
        """Cells from all over the region, early, midway and late."""
        cells, weights = self._weights
        cells = np.random.default_rng(0).choice(cells, _SAMPLED_CELLS, p=weights)
        verified = [index for index in self.indices if self.truth_index(index) is not None]
        middle = self.indices[len(self.indices) // 2]
        samples: dict[int, dict[Channel, State]] = defaultdict(dict)
        for index in sorted({self.indices[0], middle, self.indices[-1], *verified[-1:]}):
            for channel, state in self.read(index, self.channels):
                samples[index][channel] = state.at(cells)
        return list(samples.values())

    @cached_property
    def _in_truth(self) -> dict[Channel, Channel]:
        """The truth's channel for each of ours that it has. Only the table's units convert."""
        if not self.truth:
            return {}
        held = {with_level(channel): channel for channel in self.truth.fields.channels}
        found = {c: held[with_level(c)] for c in self.channels if with_level(c) in held}
        for name, other in {channel[0]: true[0] for channel, true in found.items()}.items():
            given, wanted = self.weather.units[name], self.truth.units(other)
            if units_differ(given, wanted) and not table_variable(name):
                _log.warning(
                    "%s has no truth: it is in %r, and the truth in %r.", name, given, wanted
                )
                found = {channel: true for channel, true in found.items() if channel[0] != name}
        return found

    @cached_property
    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        weights = self.region.weights(self.weather.grid)
        return np.flatnonzero(weights), weights[weights > 0]

    def _check_truth(self, truth: Store) -> None:
        weather = self.weather
        if truth.calendar != weather.calendar:
            raise InputError(
                f"{truth.path} has the {truth.calendar} calendar, and {weather.name} the "
                f"{weather.calendar}.\nName another --truth."
            )
        if all(self.truth_index(index) is None for index in self.indices):
            valid = weather.start + weather.leads[[self.indices[0], self.indices[-1]]]
            first, last = (format_time(time, weather.calendar) for time in valid)
            raise InputError(
                f"{truth.path} has none of the times to draw, {first} to {last}.\n"
                "Leave out --truth, or forecast from an earlier --start."
            )
        if not any(self.has_truth(view.channels) for view in self.views):
            raise InputError(
                f"{truth.path} has none of the fields to draw (it has "
                f"{', '.join(truth.fields.variables)}).\nName another --truth, or other --fields."
            )
        if truth.daily_mean != weather.daily_mean:
            _log.warning("only one of %s and %s holds daily means.", weather.name, truth.path)


def _fields_of(channels: Collection[Channel]) -> Fields:
    """The fields of some channels of one variable, whose names may hold their levels."""
    aloft = [(name, level) for name, level in channels if level is not None]
    return Fields(
        tuple(name for name, level in channels if level is None),
        tuple(name for name, _ in aloft[:1]),
        tuple(level for _, level in aloft),
    )
