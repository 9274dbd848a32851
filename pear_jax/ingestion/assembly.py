"""Whole states from many series, put together from pieces."""

import functools
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Channel
from pear_jax.grids import Grid
from pear_jax.grids.regrid import Method
from pear_jax.ingestion.filled_times import filled_time
from pear_jax.ingestion.merging import (
    MissingValuesError,
    Recipe,
    Regridded,
    regrid_piece,
)
from pear_jax.ingestion.messages import Notices
from pear_jax.ingestion.pieces import Track, piece_of, read_for, tracks_of
from pear_jax.ingestion.readers.blocks import forget_blocks
from pear_jax.ingestion.readers.scratch import scratch_array
from pear_jax.ingestion.reading import Reading
from pear_jax.ingestion.repeats import difference_beyond_rounding
from pear_jax.ingestion.selection import Selection, source_channel
from pear_jax.ingestion.timelines import Timeline, common_calendar, time_of_undated
from pear_jax.ingestion.workers.dispatch import Workers
from pear_jax.ingestion.workers.tasks import Job

__all__ = ["Assembly", "MissingValuesError", "OnEachGrid", "difference_beyond_rounding"]

OnEachGrid = list[Float[np.ndarray, "*batch cell"]]

_WAITING_BYTES = 2**29
"""The most that regridded times may take in memory while they wait for their turn."""
_ONE_PROCESS = Workers()


class Assembly:
    """Reads the selected series as whole states, on one grid or several."""

    def __init__(
        self,
        selection: Selection,
        grid: Grid,
        method: Method,
        reading: Reading,
        more_grids: Sequence[Grid] = (),
    ) -> None:
        self.selection, self.grid, self.grids = selection, grid, (grid, *more_grids)
        changing = [
            s for n, group in selection.series.items() if n not in selection.statics for s in group
        ]
        self.calendar = common_calendar(changing)
        time = time_of_undated(changing, reading.time, self.calendar)
        self._timelines = {name: Timeline(group, time) for name, group in selection.series.items()}
        self._recipe, self._notices = Recipe(self.grids, method, reading, self.calendar), Notices()
        self._statics: dict[str, OnEachGrid] = {}
        self._tried: set[str] = set()

    @property
    def methods(self) -> set[str]:
        """The ways of regridding that have been used."""
        return {subject[1] for subject in self._notices.said if isinstance(subject, tuple)}

    def times_of(self, name: str, level: float | None) -> Int[np.ndarray, "time"]:
        """The times at which the files give a field, or all that it is derived from."""
        name, level = source_channel((name, level), self._timelines)
        timelines = read_for(name, self._timelines).values()
        return functools.reduce(np.intersect1d, (timeline.times(level) for timeline in timelines))

    def means(
        self, parts: Int[np.ndarray, "time part"]
    ) -> Iterator[Float[np.ndarray, "channel cell"]]:
        """For each row of times, the mean state on the first grid."""
        return (on_grids[0] for on_grids in self.states(parts))

    def states(
        self, parts: Int[np.ndarray, "time part"], workers: Workers = _ONE_PROCESS
    ) -> Generator[OnEachGrid, None, None]:
        """For each row of times, the mean state. If they ascend, no chunk is read twice."""
        shapes = [(self.selection.fields.size, grid.size) for grid in self.grids]
        precision = np.float32 if parts.shape[1] == 1 else np.float64
        with closing(self._by_time(parts.ravel(), workers)) as by_time:
            for row in parts:
                sums = [np.zeros(shape, precision) for shape in shapes]
                for _ in row:
                    for positions, on_grids in next(by_time):
                        for total, values in zip(sums, on_grids, strict=True):
                            total[positions] += values
                means = sums if row.size == 1 else (total / row.size for total in sums)
                yield [mean.astype(np.float32, copy=False) for mean in means]

    def static(self, name: str) -> Float[np.ndarray, "cell"]:
        """A field that does not change with time, on the first grid."""
        return self.static_on_grids(name)[0]

    def static_on_grids(self, name: str, spare_time: int | None = None) -> OnEachGrid:
        """A field that does not change with time, on each grid.

        Providers repeat such fields at every time.

        `spare_time`, the store's first, is taken if the field has values then.
        """
        if name not in self._statics:
            time = filled_time(self._timelines[name], spare_time)
            self._statics[name] = self._field_on_grids((name, None), time)
        return self._statics[name]

    def field(self, name: str, level: float | None, time: int) -> Float[np.ndarray, "cell"]:
        """One field on the first grid. Its chunk is kept for the first of the `states`."""
        name, level = source_channel((name, level), self._timelines)
        self._tried.add(name)
        return self._field_on_grids((name, level), time)[0]

    def _field_on_grids(self, channel: Channel, time: int) -> OnEachGrid:
        timelines = read_for(channel[0], self._timelines)
        static = channel[0] in self.selection.statics
        piece = piece_of((channel,), timelines, np.array([time]), static)
        return [values[0, 0] for values in self._heard(regrid_piece(self._recipe, piece))]

    def _by_time(
        self, times: Int[np.ndarray, "time"], workers: Workers
    ) -> Generator[list[tuple[list[int] | slice, OnEachGrid]], None, None]:
        """For each time, each track's positions in the state and its values."""
        fields, cells = self.selection.fields, sum(grid.size for grid in self.grids)
        tracks = list(tracks_of(fields, self._timelines, times, cells))
        in_files = [source_channel(channel, self._timelines) for channel in fields.channels]
        positions = {track: _positions(track.channels, in_files) for track in tracks}
        on_disk = sum(track.result_bytes for track in tracks if track.longest > 1) > _WAITING_BYTES
        # This thread still holds the chunks of the fields that were tried.
        begun = {
            track: regrid_piece(self._recipe, track.piece(0))
            for track in tracks
            if track.channels[0][0] in self._tried or (track.shares_chunks and times.size)
        }
        forget_blocks()
        skipped = {(track, 0) for track in begun}
        pieces = (
            (track, track.piece(index))
            for index in range(times.size)
            for track in tracks
            if track.starts[index] and (track, index) not in skipped
        )
        held: dict[Track, tuple[int, OnEachGrid]] = {}
        with closing(workers.regrid(self._job(tracks), tracks, pieces)) as regridded:
            for index in range(times.size):
                for track in tracks:
                    if track.starts[index]:
                        done = begun.pop(track) if track in begun else next(regridded)
                        values = self._heard(done)
                        held[track] = index, list(map(_on_disk, values)) if on_disk else values
                yield [
                    (positions[track], [values[index - start] for values in on_grids])
                    for track, (start, on_grids) in held.items()
                ]

    def _job(self, tracks: Sequence[Track]) -> Job:
        groups = (timeline.group for timeline in self._timelines.values())
        layouts = dict.fromkeys(series.layout for group in groups for series in group)
        return Job(self._recipe, tuple(layouts), any(track.remote for track in tracks))

    def _heard(self, regridded: Regridded) -> OnEachGrid:
        for subject, (level, text) in regridded.notices.items():
            self._notices.once(subject, level, text)
        return regridded.values


def _positions(channels: Sequence[Channel], among: list[Channel]) -> list[int] | slice:
    """Where `channels` lie `among` all, as a slice if possible: that spares two copies."""
    positions = list(map(among.index, channels))
    first, end = positions[0], positions[-1] + 1
    return slice(first, end) if positions == list(range(first, end)) else positions


def _on_disk(values: np.ndarray) -> np.ndarray:
    copy = scratch_array(values.shape, values.dtype)
    copy[:] = values
    return copy
