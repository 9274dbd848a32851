"""A forecast from one start, or the times of a store, behind one way to read them."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import cftime
import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Channel, Fields
from pear_jax.data.store import Store, is_store
from pear_jax.data.times import GREGORIAN, TIME_UNITS, format_time, parse_time
from pear_jax.errors import InputError
from pear_jax.grids import Grid
from pear_jax.ingestion.forecast_index import ForecastIndex, open_forecast_index
from pear_jax.ingestion.forecast_reader import ForecastReader
from pear_jax.ingestion.reading import Reading, ReadingOptions
from pear_jax.storage import PathLike, locate

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Weather:
    """States at `leads` seconds after `start`."""

    name: str
    grid: Grid
    channels: tuple[Channel, ...]
    units: Mapping[str, str]
    calendar: str
    start: int
    leads: Int[np.ndarray, "lead"]
    read: Callable[[int, Fields], Float[np.ndarray, "member channel cell"]]
    """Takes a position in `leads`."""
    is_forecast: bool
    simulated: bool
    daily_mean: bool
    members: tuple[int, ...] = ()
    """The numbers of an ensemble's members."""

    def date(self, lead: int = 0) -> str:
        """The time at a lead, like `Sun 1 Feb 2026, 06 UTC`."""
        date = cftime.num2date(self.start + int(lead), TIME_UNITS, self.calendar)
        weekday = date.strftime("%a ") if self.calendar == GREGORIAN else ""
        clock = date.strftime("%H:%M" if date.minute else "%H")
        return f"{weekday}{date.day} {date.strftime('%b')} {date.year}, {clock} UTC"

    def when(self, index: int) -> str:
        """The lead and the valid time, or only the time of a store's state."""
        lead = self.leads[index]
        return (
            f"+{lead / 3600:g} h · valid {self.date(lead)}" if self.is_forecast else self.date(lead)
        )


@contextmanager
def open_weather(
    path: PathLike, start: str | None, reading: ReadingOptions, truth: Store | None
) -> Iterator[Weather]:
    """The forecast from `start`, or a store's states from then on; by default the first.

    A forecast is read as it is for scoring: with the names and the windows of its `truth`.
    """
    if is_store(path):
        yield _stored(Store.open(path), start)
        return
    names, windows = (truth.fields.variables, truth.windows) if truth else ((), {})
    with open_forecast_index(path, Reading(**reading), names) as index:
        yield _forecast(index, path, start, windows)


def _stored(store: Store, start: str | None) -> Weather:
    if not store.times.size:
        raise InputError(f"{store.path} holds no times.\nIngest files that have some.")
    first = store.index(start) if start else 0
    return Weather(
        name=store.path.resolve().name,
        grid=store.grid,
        channels=store.fields.channels,
        units={name: store.units(name) for name in store.fields.variables},
        calendar=store.calendar,
        start=int(store.times[first]),
        leads=store.times[first:] - store.times[first],
        read=lambda index, fields: store.read([first + index], fields),
        is_forecast=False,
        simulated=store.simulated,
        daily_mean=store.daily_mean,
    )


def _forecast(
    index: ForecastIndex, path: PathLike, start: str | None, windows: Mapping[str, int]
) -> Weather:
    starts, calendar = index.starts, index.calendar
    first, last = (format_time(time, calendar) for time in starts[[0, -1]])
    chosen = parse_time(start, calendar) if start else int(starts[0])
    if chosen not in starts:
        held = f"its starts run from {first} to {last}" if starts.size > 1 else f"it has {first}"
        raise InputError(f"{path} has no forecast from {start} ({held}).\nChange --start.")
    if starts.size > 1 and not start:
        _log.info("Drawing the first of %d starts, %s; --start picks another.", starts.size, first)
    reader = ForecastReader(index, list(index.channels), index.grid, windows)
    row = int(np.searchsorted(starts, chosen))
    holds = {channel: index.holds([channel])[row] for channel in index.channels}
    # Starts may differ in their leads, and fields in their starts.
    columns = np.flatnonzero(np.any(list(holds.values()), axis=0))
    if not columns.size:
        raise InputError(
            f"{path} has no field for every member from {format_time(chosen, calendar)}.\n"
            "Change --start, or choose one member with --member."
        )

    def read(position: int, wanted: Fields) -> Float[np.ndarray, "member channel cell"]:
        column = columns[position]
        states = np.full((len(index.members), wanted.size, index.grid.size), np.nan, np.float32)
        for state, member in zip(states, index.members, strict=True):
            for field, channel in zip(state, wanted.channels, strict=True):
                if holds[channel][column]:
                    field[:] = reader.field(channel, chosen, int(index.leads[column]), member)
        return states

    return Weather(
        name=locate(path).name.partition("?")[0],
        grid=index.grid,
        channels=tuple(channel for channel, held in holds.items() if held.any()),
        units={name: index.units(name) for name, _ in index.channels},
        calendar=calendar,
        start=chosen,
        leads=index.leads[columns],
        read=read,
        is_forecast=True,
        simulated=index.simulated,
        daily_mean=index.daily_mean,
        members=tuple(number for number in index.members if number is not None),
    )
