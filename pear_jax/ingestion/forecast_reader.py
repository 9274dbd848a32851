"""Forecasts from a file, in SI units and on any grid, with each chunk read once."""

import functools
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pear_jax.data.fields import Channel
from pear_jax.data.times import format_time
from pear_jax.data.variables import VARIABLES
from pear_jax.grids import Grid
from pear_jax.grids.regrid import regridder
from pear_jax.ingestion.cleaning import Cleaner
from pear_jax.ingestion.forecast_index import ForecastIndex
from pear_jax.ingestion.merging import MissingValuesError, Recipe, regrid_piece
from pear_jax.ingestion.messages import Notices
from pear_jax.ingestion.pieces import Piece, levels_together
from pear_jax.ingestion.readers.blocks import BLOCK_BYTES, forget_blocks
from pear_jax.ingestion.readers.series import Series
from pear_jax.ingestion.windows import Windowing, with_even_windows
from pear_jax.storage import in_order

_WAITING_BYTES = 2**31
"""The most that forecasts may take which came in a chunk with others, and wait for their turn."""
_MOST_REQUESTS = 16
_RECENT_STARTS = 256
"""Of variables at a start, whose series are kept."""

Track = tuple[Channel, ...]
"""Levels of one variable that are read together."""


class _Task(NamedTuple):
    """The wanted forecasts in one block of chunks."""

    track: Track
    leads: dict[int, list[int]]
    """By start."""


class ForecastReader:
    """Reads the `channels` of a file on `grid`. Sums and means are brought to their `windows`.

    A field with missing values comes as NaN, unless the index's reading options fill them.
    """

    def __init__(
        self,
        index: ForecastIndex,
        channels: Sequence[Channel],
        grid: Grid,
        windows: Mapping[str, int] | None = None,
    ) -> None:
        self.index, self.channels, self.grid = index, tuple(channels), grid
        self.first_gap: tuple[int, str] | None = None
        """The earliest start that had missing values, and what was missing."""
        # What waits for its turn does so on the coarser grid.
        coarser = index.grid.size < grid.size and index.lies_on(index.grid)
        self._own_grid = index.grid if coarser else grid
        self._regrid = regridder(self._own_grid, grid) if coarser else None
        self._notices, self._windows = Notices(), windows or {}
        settled = replace(index.reading, units=self._stated_units() | dict(index.reading.units))
        self._doubting, self._trusting = (
            Recipe((self._own_grid,), "auto", reading, index.calendar)
            for reading in (index.reading, settled)
        )
        self._first_lead = int(index.leads[-1])
        self._series_from = functools.lru_cache(_RECENT_STARTS)(self._cut_series)
        self._due = np.zeros((index.starts.size, index.leads.size), bool)
        self._waiting: dict[tuple[Track, int, int], Float[np.ndarray, "member level cell"]] = {}

    def expect(self, starts: Int[np.ndarray, "pair"], leads: Int[np.ndarray, "pair"]) -> None:
        """Announce the forecasts that `read` will be asked for, so that a chunk serves them all."""
        self._due[self.index.positions(starts, leads)] = True

    def is_expected(self, starts: Int[np.ndarray, "start"], lead: int) -> Bool[np.ndarray, "start"]:
        """Whether each forecast has been announced, and not yet read."""
        return self._due[self.index.positions(starts, np.array(lead))]

    def read(
        self, starts: Int[np.ndarray, "start"], lead: int
    ) -> Float[np.ndarray, "start member channel cell"]:
        """The forecasts from distinct `starts`, which the file must hold at `lead`."""
        self.expect(starts, np.array(lead))
        tasks = list(self._tasks(starts.tolist(), lead))
        self._first_lead = min(self._first_lead, lead)
        mapped = functools.partial(in_order, threads=self._threads) if self._threads > 1 else map
        for found in mapped(self._run, tasks):  # type: ignore[operator]
            self._waiting |= found
        self._due[self.index.positions(starts, np.array(lead))] = False
        shape = (len(starts), len(self.index.members), len(self.channels), self._own_grid.size)
        states = np.empty(shape, np.float32)
        for state, start in zip(states, starts.tolist(), strict=True):
            for track, positions in self._tracks.items():
                state[:, positions] = self._waiting.pop((track, start, lead))
        return self._regrid(states) if self._regrid else states

    def field(
        self, channel: Channel, start: int, lead: int, member: int | None
    ) -> Float[np.ndarray, "cell"]:
        """One field by itself."""
        values = self._values((channel,), start, lead, member)[0]
        return self._regrid(values) if self._regrid else values

    @functools.cached_property
    def _tracks(self) -> dict[Track, list[int]]:
        """The channels that are read together, with their positions among all."""
        levels = defaultdict(list)
        for name, level in dict.fromkeys(self.channels):
            levels[name].append(level)
        tracks = (
            tuple(channel for channel in self.channels if channel[0] == name and channel[1] in some)
            for name, wanted in levels.items()
            for some in levels_together(self._all_series([name]), wanted)
        )
        return {track: [i for i, c in enumerate(self.channels) if c in track] for track in tracks}

    @functools.cached_property
    def _threads(self) -> int:
        """How many reads run at once: enough to hide latency, and few enough to fit in memory."""
        group = self._all_series(dict(self.channels))
        if not any(one.remote for one in group):
            return 1
        fields = max(s.times_together * s.levels_together * s.members_together for s in group)
        return min(max(BLOCK_BYTES // (4 * fields * self.index.layout.size), 1), _MOST_REQUESTS)

    def _all_series(self, names: Iterable[str]) -> list[Series]:
        sources = {source for name in names for source in self.index.sources_of(name)}
        return [series for source in sources for series in self.index.series[source]]

    def _stated_units(self) -> dict[str, str]:
        """Each variable's unit, to be trusted after the first lead that is read.

        Later, an absurd mean is the model's own.
        """
        cleaner, units = Cleaner(dict(self.index.reading.units)), defaultdict(set)
        for series in self._all_series(dict(self.channels)):
            if series.name in VARIABLES:
                units[series.own_name].add(cleaner.unit(series).name)
        return {name: found.pop() for name, found in units.items() if len(found) == 1}

    def _tasks(self, starts: list[int], lead: int) -> Iterator[_Task]:
        """What `starts` lack, and as much else from the same chunks as there is room for."""
        field_bytes = 4 * len(self.index.members) * self._own_grid.size
        used = field_bytes * sum(len(track) for track, _, _ in self._waiting)
        for track in self._tracks:
            planned: set[tuple[int, int]] = set()
            for start in starts:
                if (track, start, lead) in self._waiting or (start, lead) in planned:
                    continue
                leads = defaultdict(list)
                for other, step in self._in_block_with(track[0], start, lead):
                    if (track, other, step) in self._waiting or (other, step) in planned:
                        continue
                    # Later starts leave room for later leads of these, which save more reads.
                    room = _WAITING_BYTES if other in starts else _WAITING_BYTES // 2
                    if (step == lead and other in starts) or used < room:
                        leads[other].append(step)
                        planned.add((other, step))
                        used += field_bytes * len(track)
                yield _Task(track, leads)

    def _in_block_with(self, channel: Channel, start: int, lead: int) -> list[tuple[int, int]]:
        """The expected starts and leads that are decompressed with this one, and itself."""
        name, level = channel
        for series, positions in self.index.from_start(self.index.sources_of(name)[0], start):
            assert series.times is not None and series.steps is not None
            if series.time_blocks is None:
                break
            own = positions[series.steps[positions] == lead]
            if own.size and level in (series.levels or [None]):
                together = np.flatnonzero(series.time_blocks == series.time_blocks[own[0]])
                leads = series.steps[together]
                starts = series.times[together] - leads
                due = self._due[self.index.positions(starts, leads)]
                return sorted(zip(starts[due].tolist(), leads[due].tolist(), strict=True))
        return [(start, lead)]

    def _run(self, task: _Task) -> dict[tuple[Track, int, int], np.ndarray]:
        track, members = task.track, self.index.members
        shape = (len(members), len(track), self._own_grid.size)
        found = {
            (track, start, lead): np.empty(shape, np.float32)
            for start, leads in task.leads.items()
            for lead in leads
        }
        for row, member in enumerate(members):
            for (_, start, lead), values in found.items():
                values[row] = self._values(track, start, lead, member)
        forget_blocks()
        return found

    def _values(
        self, track: Track, start: int, lead: int, member: int | None
    ) -> Float[np.ndarray, "level cell"]:
        sources = self.index.sources_of(track[0][0])
        series = {name: self._series_from(name, start)[member] for name in sources}
        self._first_lead = min(self._first_lead, lead)
        recipe = self._doubting if lead <= self._first_lead else self._trusting
        try:
            self._check_window(track[0][0], series, start + lead)
            regridded = regrid_piece(recipe, Piece(track, np.array([start + lead]), series, 0))
        except MissingValuesError as error:
            if len(track) > 1:
                return np.concatenate([self._values((c,), start, lead, member) for c in track])
            gap = start, str(error).replace("\n", " ")
            self.first_gap = min(gap, self.first_gap or gap)
            return np.full((1, self._own_grid.size), np.nan, np.float32)
        for subject, (level, text) in regridded.notices.items():
            if level >= logging.WARNING:
                self._notices.once(subject, level, text)
        return regridded.values[0][0]

    def _check_window(self, name: str, series: Mapping[str, list[Series]], time: int) -> None:
        """A time that the file holds is dropped if its window cannot be made."""
        if name in series and not any(time in one.times for one in series[name]):  # type: ignore[operator]
            when = format_time(time, self.index.calendar)
            raise MissingValuesError(
                f"{self.index.source} has no whole window of {name} to {when}."
            )

    def _cut_series(self, name: str, start: int) -> dict[int | None, list[Series]]:
        """By member, a variable's series cut down to one start, where valid times are distinct."""
        group = [
            series.subset(positions) for series, positions in self.index.from_start(name, start)
        ]
        if any(one.statistic for one in group):
            say = functools.partial(self._notices.once, (name, "windows"))
            group = with_even_windows(group, Windowing(self._windows, say=say))
        by_member = defaultdict(list)
        for one in group:
            by_member[one.member].append(one)
        return by_member
