"""Cutting an ingest into pieces that share no chunk, so that each can be worked on alone."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from pear_jax.data.fields import Channel, Fields
from pear_jax.ingestion.readers.blocks import BLOCK_BYTES
from pear_jax.ingestion.readers.series import Series
from pear_jax.ingestion.selection import HUMIDITY, HUMIDITY_SOURCES, source_channel
from pear_jax.ingestion.timelines import Timeline

_RESULT_BYTES = {False: BLOCK_BYTES // 2, True: 2**30}
"""The most that a piece may become, by whether cutting it means a second download."""
_SECONDS_PER_SERIES, _SECONDS_PER_READ = 3e-3, 2e-3
_SECONDS_PER_FIELD, _SECONDS_PER_POINT = 2e-4, 8e-9
"""Rough, and only to tell work that is worth a process from work that is not."""


@dataclass(frozen=True)
class Piece:
    """Some channels at some times, with all that it takes to read them."""

    channels: tuple[Channel, ...]
    times: Int[np.ndarray, "time"]
    series: Mapping[str, list[Series]]
    undated: int
    """The time of the series that state none."""
    static: bool = False


class Track:
    """Channels that share chunks, and the runs into which chunks divide `times` for them."""

    def __init__(
        self,
        channels: tuple[Channel, ...],
        timelines: Mapping[str, Timeline],
        times: Int[np.ndarray, "time"],
        cells: int,
    ) -> None:
        """Divide `times` into runs. `cells` counts those of all grids."""
        self.channels, self._timelines, self._times = channels, timelines, times
        levels = {level for _, level in channels}
        group = [
            series
            for timeline in timelines.values()
            for series in timeline.group
            if not levels.isdisjoint(series.levels or [None])
        ]
        self.remote = any(series.remote for series in group)
        self.shares_chunks = any(series.shares_chunks for series in group)
        longest = max(_RESULT_BYTES[self.remote] // (4 * len(channels) * cells), 1)
        self.starts = ~_shares_chunk_with_last(group, times)
        """Whether a piece starts at each time."""
        positions = np.arange(times.size)
        since_start = positions - np.maximum.accumulate(positions * self.starts)
        self.starts |= since_start % longest == 0
        self._edges = np.append(np.flatnonzero(self.starts), times.size)
        self.longest = int(np.diff(self._edges).max(initial=0))
        points = max(series.layout.size for series in group)
        self._seconds_per_time = len(channels) * (_SECONDS_PER_FIELD + _SECONDS_PER_POINT * points)
        reads = int(self.starts.sum())
        opening = min(len(group), reads) * _SECONDS_PER_SERIES
        self.seconds = opening + reads * _SECONDS_PER_READ + times.size * self._seconds_per_time
        """An estimate of all its work, on one core."""
        block = max(4 * s.layout.size * s.times_together * s.levels_together for s in group)
        self.result_bytes = 4 * self.longest * len(channels) * cells
        self.working_bytes = 3 * len(timelines) * min(block, BLOCK_BYTES) + self.result_bytes
        """A block is held compressed, decompressed and decoded at once."""

    def piece(self, start: int) -> Piece:
        """The piece that begins at position `start` of the times."""
        end = self._edges[np.searchsorted(self._edges, start, side="right")]
        return piece_of(self.channels, self._timelines, self._times[start:end])

    def seconds_of(self, piece: Piece) -> float:
        """An estimate of a piece's work, on one core."""
        return _SECONDS_PER_READ + piece.times.size * self._seconds_per_time


def piece_of(
    channels: tuple[Channel, ...],
    timelines: Mapping[str, Timeline],
    times: Int[np.ndarray, "time"],
    static: bool = False,
) -> Piece:
    """A piece that holds only the series which bear on `times`."""
    series = {name: line.during(times) or line.group[:1] for name, line in timelines.items()}
    return Piece(channels, times, series, next(iter(timelines.values())).undated, static)


def read_for(name: str, timelines: Mapping[str, Timeline]) -> dict[str, Timeline]:
    """The timelines that the variable `name` is made from."""
    names = [name] if name in timelines else HUMIDITY_SOURCES
    return {source: timelines[source] for source in names}


def tracks_of(
    fields: Fields, timelines: Mapping[str, Timeline], times: Int[np.ndarray, "time"], cells: int
) -> Iterator[Track]:
    """Group the fields into tracks that share no chunk.

    Their channels are those of the files, where a field's name does not hold its level.
    """
    wanted = [source_channel(channel, timelines) for channel in fields.channels]
    derived = HUMIDITY in dict(wanted) and HUMIDITY not in timelines
    if sharing := _sharing_chunks(dict(wanted), timelines):
        read = dict(item for name in sharing for item in read_for(name, timelines).items())
        yield Track(tuple(one for one in wanted if one[0] in sharing), read, times, cells)
    families: dict[str, dict[float | None, list[Channel]]] = defaultdict(lambda: defaultdict(list))
    for name, level in (one for one in wanted if one[0] not in sharing):
        head = HUMIDITY if derived and name in HUMIDITY_SOURCES else name
        families[head][level].append((name, level))
    for head, by_level in families.items():
        read = read_for(head, timelines)
        group = [series for timeline in read.values() for series in timeline.group]
        for levels in levels_together(group, list(by_level)):
            channels = tuple(channel for level in levels for channel in by_level[level])
            yield Track(channels, read, times, cells)


def _sharing_chunks(names: Iterable[str], timelines: Mapping[str, Timeline]) -> list[str]:
    """The variables that lie in chunks with others."""
    sources = {name for name, line in timelines.items() if any(s.shares_chunks for s in line.group)}
    return [name for name in names if sources & set(read_for(name, timelines))]


def levels_together(
    group: list[Series], wanted: Sequence[float | None]
) -> list[list[float | None]]:
    """Group the levels that share a chunk. If they are small and on a disk, all make one group."""
    size = 4 * len(wanted) * max(series.layout.size for series in group)
    if size <= BLOCK_BYTES // 2 and not any(s.remote or s.times_together > 1 for s in group):
        return [list(wanted)]
    sets = [{level} for level in wanted]
    for levels, length in {(series.levels, series.levels_together) for series in group}:
        for first in range(0, len(levels), length):
            chunk = set(levels[first : first + length])
            joined = set().union(*(one for one in sets if one & chunk))
            if joined:
                sets = [one for one in sets if not one & chunk] + [joined]
    ordered = [[level for level in wanted if level in one] for one in sets]
    return sorted(ordered, key=lambda together: wanted.index(together[0]))


def _shares_chunk_with_last(
    group: list[Series], times: Int[np.ndarray, "time"]
) -> Bool[np.ndarray, "time"]:
    """Whether a cut before each of `times` would go through a chunk."""
    if (np.diff(times) <= 0).any():
        return np.zeros(times.size, bool)
    by_array = defaultdict(list)
    for series in group:
        if series.times is not None and series.time_blocks is not None and times.size:
            positions = np.searchsorted(times, series.times).clip(max=times.size - 1)
            wanted = times[positions] == series.times
            pairs = np.stack([series.time_blocks[wanted], positions[wanted]])
            by_array[series.source, series.own_name].append(pairs)
    chunks_open = np.zeros(times.size + 1, int)
    for found in by_array.values():
        blocks, positions = np.unique(np.concatenate(found, axis=1), axis=1)
        same_block = blocks[1:] == blocks[:-1]
        np.add.at(chunks_open, positions[:-1][same_block] + 1, 1)
        np.add.at(chunks_open, positions[1:][same_block] + 1, -1)
    return chunks_open.cumsum()[:-1] > 0
