"""What a forecast file holds: its fields by start, lead and member."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
import xarray as xr
from jaxtyping import Bool, Int

from pear_jax.data.fields import Channel
from pear_jax.data.times import parse_time
from pear_jax.data.variables import VARIABLES, in_table_order
from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid, LatLonGrid
from pear_jax.grids.rows import RowGrid
from pear_jax.ingestion.readers.addresses import locate_source
from pear_jax.ingestion.readers.renaming import passed_through
from pear_jax.ingestion.readers.series import Contents, Series
from pear_jax.ingestion.readers.sources import add_sources, check_has_fields, list_sources
from pear_jax.ingestion.reading import Reading
from pear_jax.ingestion.selection import HUMIDITY, HUMIDITY_SOURCES, source_channel
from pear_jax.ingestion.timelines import common_calendar
from pear_jax.storage import Location, PathLike, locate
from pear_jax.wording import listed

_SCALARS = ("forecast_reference_time", "forecast_period")
_SAME_PLACE = 1e-3
"""In degrees. GRIB 1 rounds coordinates to this."""


def locate_output(source: PathLike, credentials: bool = False) -> tuple[Location, bool]:
    """A run or a forecast, and whether it takes credentials. A public bucket is asked for none."""
    try:
        return locate_source(source, credentials), credentials
    except InputError:
        return locate(source), True


@contextmanager
def open_contents(
    source: PathLike,
    reading: Reading,
    names: Collection[str],
    annotate: Callable[[xr.Dataset], xr.Dataset],
) -> Iterator[Contents]:
    """Index a file, a folder, a glob or an address. `names` keep their meaning."""
    rename = {**passed_through(names), **reading.rename}
    contents = Contents(rename=rename, annotate=annotate, all_members=reading.member is None)
    _, credentials = locate_output(source, reading.credentials)
    with ExitStack() as stack:
        add_sources(contents, list_sources([source]), reading.cell_order, stack, credentials)
        check_has_fields(contents, [source])
        if not contents.series:
            first = contents.unusable[0]
            raise InputError(f"in {first.source}, {first.own_name} {first.reason}")
        yield contents


@contextmanager
def open_forecast_index(
    source: PathLike, reading: Reading, names: Collection[str] = ()
) -> Iterator["ForecastIndex"]:
    """Index the forecasts in `source`. Where it states no start, `reading.time` is taken."""
    with open_contents(source, reading, names, _with_forecast_axes) as contents:
        dated = [one for one in contents.series if one.times is not None]
        if reading.time and all(one.steps is None for one in dated):
            start = parse_time(reading.time, common_calendar(dated))
            dated = [replace(one, steps=np.subtract(one.times, start)) for one in dated]  # type: ignore[arg-type]
        series = [one for one in dated if one.steps is not None]
        if not any(np.any(one.steps > 0) for one in series if one.steps is not None):
            raise InputError(
                f"{source} holds no forecast: its fields state no step after a start.\n"
                "Name a run or a forecast. If these are the valid times of one forecast, state "
                "its start, like --time 2020-01-01T00."
            )
        yield ForecastIndex(str(source), contents, series, reading)


def _with_forecast_axes(dataset: xr.Dataset) -> xr.Dataset:
    """Declare a start that no variable names as its coordinate, and GenCast's members."""
    dataset = dataset.set_coords([name for name in _SCALARS if name in dataset.data_vars])
    if "sample" in dataset.dims and "number" not in dataset.variables:
        dataset = dataset.assign_coords(number=("sample", np.arange(dataset.sizes["sample"])))
    return dataset


class _Axis:
    """The starts and leads of a series. Those of one file mostly share them."""

    def __init__(self, times: Int[np.ndarray, "time"], leads: Int[np.ndarray, "time"]) -> None:
        self.starts, self.leads = times - leads, leads
        self.series: dict[str, list[Series]] = defaultdict(list)

    def by_start(self) -> Iterator[tuple[int, Int[np.ndarray, "position"]]]:
        order = np.argsort(self.starts, kind="stable")
        starts, firsts = np.unique(self.starts[order], return_index=True)
        return zip(starts.tolist(), np.split(order, firsts[1:]), strict=True)


class ForecastIndex:
    """Where each field of a set of forecasts lies. Times and leads are in seconds.

    `channels` are those that every member has. Nothing is read but coordinates.
    """

    def __init__(
        self, source: str, contents: Contents, series: list[Series], reading: Reading
    ) -> None:
        self.source, self.reading = source, reading
        self.simulated, self.daily_mean = contents.simulated, contents.daily_mean
        self.calendar = common_calendar(series)
        series = [one for one in series if not _is_static(one)] or series
        self.members, series = _members(source, series, reading.member)
        self.layout = max((one.layout for one in series), key=lambda layout: layout.size)
        self.series: dict[str, list[Series]] = defaultdict(list)
        self._axes: dict[tuple[Channel, int | None], set[_Axis]] = defaultdict(set)
        self._by_start: dict[int, list[tuple[_Axis, np.ndarray]]] = defaultdict(list)
        axes = self._index(series)
        self.starts = np.array(sorted(self._by_start))
        self.leads = np.unique(np.concatenate([np.unique(axis.leads) for axis in axes]))
        self.channels = self._whole_channels()
        self.unusable = {one.own_name: one.reason for one in contents.unusable}
        """By the file's name for a variable, the rest of a sentence that says why."""
        for name in sorted(self.series.keys() - {name for name, _ in self.channels}):
            self.unusable[name] = "is not given for every member."

    @property
    def grid(self) -> Grid:
        """The file's own grid, or a latitude-longitude one that is as fine."""
        grid = self.layout.grid
        if isinstance(grid, HealpixGrid):
            return grid
        return LatLonGrid(grid.latitudes, max(grid.lengths))

    def lies_on(self, grid: Grid) -> bool:
        """Whether the file's points are the cells of `grid`, but for rounding."""
        own = self.layout.grid
        if isinstance(own, HealpixGrid) or isinstance(grid, HealpixGrid):
            return own == grid
        rows = RowGrid.of(grid)
        return own.lengths == rows.lengths and np.allclose(
            [own.latitudes, own.first_longitudes],
            [rows.latitudes, rows.first_longitudes],
            rtol=0,
            atol=_SAME_PLACE,
        )

    def units(self, name: str) -> str:
        """The units in which a variable is read."""
        if name in VARIABLES:
            return VARIABLES[name].units[0].name
        return self.series[name][0].units or ""

    def find(self, channel: Channel) -> Channel | None:
        """The file's channel for that of a store, whose name may hold its level."""
        found = source_channel(channel, self.series)
        return found if found in self.channels else None

    def sources_of(self, name: str) -> tuple[str, ...]:
        """The variables that `name` is read or derived from."""
        return (name,) if name in self.series else HUMIDITY_SOURCES

    def holds(self, channels: Iterable[Channel]) -> Bool[np.ndarray, "start lead"]:
        """Where every member has all of `channels`."""
        needed = {
            frozenset(self._axes[(source, level), member])
            for name, level in channels
            for source in self.sources_of(name)
            for member in self.members
        }
        held = np.ones((self.starts.size, self.leads.size), bool)
        for axes in needed:
            found = np.zeros_like(held)
            for axis in axes:
                found[self.positions(axis.starts, axis.leads)] = True
            held &= found
        return held

    def positions(self, starts: np.ndarray, leads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of `holds` for starts and leads that the file has."""
        return np.searchsorted(self.starts, starts), np.searchsorted(self.leads, leads)

    def from_start(self, name: str, start: int) -> Iterator[tuple[Series, Int[np.ndarray, "time"]]]:
        """Each series of a variable that has forecasts from `start`, with their positions."""
        for axis, positions in self._by_start.get(start, ()):
            yield from ((series, positions) for series in axis.series.get(name, ()))

    def _index(self, series: list[Series]) -> Collection[_Axis]:
        by_buffer: dict[Hashable, _Axis] = {}
        by_content: dict[bytes, _Axis] = {}
        for one in series:
            assert one.times is not None and one.steps is not None
            # The members of a variable share their arrays, which may be too long to hash for each.
            buffer = one.times.ctypes.data, one.steps.ctypes.data, one.times.size
            if buffer not in by_buffer:
                content = hashlib.sha256(one.times.tobytes() + one.steps.tobytes()).digest()
                if content not in by_content:
                    by_content[content] = _Axis(one.times, one.steps)
                by_buffer[buffer] = by_content[content]
            axis = by_buffer[buffer]
            axis.series[one.name].append(one)
            self.series[one.name].append(one)
            for level in one.levels or [None]:
                self._axes[(one.name, level), one.member].add(axis)
        for axis in by_content.values():
            for start, positions in axis.by_start():
                self._by_start[start].append((axis, positions))
        self.series = dict(self.series)
        return by_content.values()

    def _whole_channels(self) -> dict[Channel, None]:
        """The channels that all members have, by variable and from the ground up."""
        whole = {
            channel
            for channel, _ in self._axes
            if all((channel, member) in self._axes for member in self.members)
        }
        if HUMIDITY not in self.series:
            levels = {level for _, level in whole if level}
            derived = (at for at in levels if {(n, at) for n in HUMIDITY_SOURCES} <= whole)
            whole |= {(HUMIDITY, level) for level in derived}
        names = in_table_order(name for name, _ in whole)
        return dict.fromkeys(sorted(whole, key=lambda c: (names.index(c[0]), -(c[1] or np.inf))))


def _is_static(series: Series) -> bool:
    return series.name in VARIABLES and VARIABLES[series.name].kind == "static"


def _members(
    source: str, series: list[Series], chosen: int | None
) -> tuple[tuple[int | None, ...], list[Series]]:
    """The members, and their series. A single forecast is the one member None."""
    members = sorted({one.member for one in series if one.member is not None})
    if len(members) > 1 and chosen is None:
        return tuple(members), [one for one in series if one.member is not None]
    if len(members) > 1:
        if chosen not in members:
            raise InputError(
                f"{source} holds the members {listed(members)}.\nChoose one of them with --member."
            )
        series = [one for one in series if one.member in (None, chosen)]
    return (None,), [one if one.member is None else replace(one, member=None) for one in series]
