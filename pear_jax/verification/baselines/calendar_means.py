"""Climatologies with a state for each calendar day and hour, which is read when it is needed."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

import cftime
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from pear_jax.data.fields import channel_name
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.times import DAY, HOUR, TIME_UNITS, format_time
from pear_jax.errors import InputError
from pear_jax.ingestion.forecast_index import ForecastIndex, open_contents
from pear_jax.ingestion.forecast_reader import ForecastReader
from pear_jax.ingestion.reading import Reading
from pear_jax.storage import PathLike

Keying = Literal["calendar day", "day of the year", "month", "year"]
Slot = tuple[int, int]
"""A part of the year, and an hour of the day."""
State = Float[np.ndarray, "channel cell"]
Times = Int[np.ndarray, "time"]

_KEPT_BYTES = 2**31
_LOOK_AHEAD = 300 * DAY
"""Less than a year, so that no slot lies in it twice."""
_INSTEAD_OF_LEAP_DAY = {"calendar day": {229: 228}, "day of the year": {366: 365}}
_LEAP_YEAR = "hours since 2000-01-01"
_MONTH_STARTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])


class CalendarMeans:
    """The plain mean of those `times` that fall on the same part of the year, at the same hour.

    `read` gives the state at one of them. `announce` hears which will be read soon.
    """

    def __init__(
        self,
        times: Times,
        calendar: str,
        keying: Keying,
        read: Callable[[Times], Float[np.ndarray, "time channel cell"]],
        announce: Callable[[Times], None] = lambda times: None,
    ) -> None:
        self.keying, self._read, self._announce = keying, read, announce
        self._calendar = calendar
        self._times: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for time, part in zip(times.tolist(), self._parts(times, calendar), strict=True):
            self._times[part][time // HOUR % 24].append(time)
        self.hours = sorted({hour for hours in self._times.values() for hour in hours})
        self._valid = times[:0]
        self._kept: dict[Slot, tuple[int, State]] = {}

    def serve(self, valid: Times, calendar: str, source: str, fix: str) -> None:
        """Take the ascending times that will be asked for, or refuse one whose day has no mean."""
        self._valid, self._calendar = valid, calendar
        spare = _INSTEAD_OF_LEAP_DAY.get(self.keying, {})
        for time, part in zip(valid.tolist(), self._parts(valid, calendar), strict=True):
            if part not in self._times and spare.get(part) not in self._times:
                day = format_time(time, calendar)[:10]
                raise InputError(f"{source} has no state for the {self.keying} of {day}.\n{fix}")

    def serves(self, time: int) -> bool:
        return time in self._valid[np.searchsorted(self._valid, time) :][:1]

    def at(self, time: int) -> State:
        """The normal state at a served time; an hour that has none takes the nearest that does."""
        slot = self._slots(np.array([time]))[0]
        if slot in self._kept:
            latest, state = self._kept[slot]
            self._kept[slot] = max(latest, time), state
            return state
        state = self._mean(np.array(self._times[slot[0]][slot[1]]))
        if len(self._kept) * state.nbytes < _KEPT_BYTES:
            self._kept[slot] = time, state
        return state

    def advance(self, start: int) -> None:
        """No time up to `start` will be asked for again."""
        self._kept = {slot: kept for slot, kept in self._kept.items() if kept[0] > start}
        soon = self._valid[(self._valid > start) & (self._valid < start + _LOOK_AHEAD)]
        slots = set(self._slots(soon)) - self._kept.keys()
        self._announce(np.array([t for part, hour in slots for t in self._times[part][hour]], int))

    def _mean(self, times: Times) -> State:
        total = sum(self._read(time[None])[0].astype(np.float64) for time in times)
        return np.asarray(total / times.size, np.float32)

    def _slots(self, times: Times) -> list[Slot]:
        slots = []
        for time, part in zip(times.tolist(), self._parts(times, self._calendar), strict=True):
            if part not in self._times:
                part = _INSTEAD_OF_LEAP_DAY[self.keying][part]
            hours = list(self._times[part])
            distances = [abs((hour - time // HOUR + 12) % 24 - 12) for hour in hours]
            slots.append((part, hours[distances.index(min(distances))]))
        return slots

    def _parts(self, times: Times, calendar: str) -> list[int]:
        """A number for the part of the year of each time. 229 is the calendar day 29 February."""
        if self.keying == "year" or not times.size:
            return [0] * times.size
        dates = cftime.num2date(times, TIME_UNITS, calendar)
        if self.keying == "day of the year":
            return [date.dayofyr for date in dates]
        return [100 * date.month + date.day * (self.keying != "month") for date in dates]


@contextmanager
def open_climatology(
    source: PathLike, truth: RegriddedStates, needed: list[int], reading: Reading
) -> Iterator[CalendarMeans]:
    """Read the `needed` channels of the truth from a file of normal states.

    They lie along `dayofyear` or `month`, with or without `hour`, or along plain times, or there
    is only one.
    """
    axes: set[str] = set()

    def dated(dataset: xr.Dataset) -> xr.Dataset:
        axes.update({"dayofyear", "month"} & set(map(str, dataset.dims)))
        return _with_times(dataset)

    fields = truth.fields
    means = {f"{name}_mean": name for name in fields.variables}
    reading = replace(reading, rename=means | dict(reading.rename), member=None)
    with open_contents(source, reading, fields.variables, dated) as contents:
        series = []
        for one in contents.series:
            when = np.zeros(1, int) if one.times is None else one.times
            series.append(replace(one, times=when, steps=np.broadcast_to(0, when.shape)))
        index = ForecastIndex(str(source), contents, series, reading)
        channels = [index.find(fields.channels[position]) for position in needed]
        if None in channels:
            name = channel_name(fields.channels[needed[channels.index(None)]])
            raise InputError(
                f"{source} has no {name}, which is to be scored.\n"
                "Give a --climatology with every field. It may be a folder of files."
            )
        reader = ForecastReader(index, list(filter(None, channels)), truth.grid)
        times = index.starts[index.holds(reader.channels)[:, 0]]
        if not times.size:
            raise InputError(f"{source} has no time with every field.\nGive files of one layout.")

        def read(times: Times) -> Float[np.ndarray, "time channel cell"]:
            states = np.full((times.size, fields.size, truth.grid.size), np.nan, np.float32)
            states[:, needed] = reader.read(times, 0).mean(axis=1)
            if reader.first_gap:
                raise InputError(reader.first_gap[1].replace(". Pass", ".\nPass"))
            return states

        keying = "day of the year" if "dayofyear" in axes else _keying(times, index.calendar)
        yield CalendarMeans(
            times, index.calendar, keying, read, lambda soon: reader.expect(soon, 0 * soon)
        )


def _with_times(dataset: xr.Dataset) -> xr.Dataset:
    """Date the axes of a climatology in a leap year, so that the readers take them for times."""
    hours = [dataset[name].variable for name in ["hour"] if name in dataset.dims]
    if "dayofyear" in dataset.dims:
        hours.append(24 * (dataset["dayofyear"].variable.astype(int) - 1))
    elif "month" in dataset.dims:
        hours.append(
            xr.Variable("month", 24 * _MONTH_STARTS[dataset["month"].values.astype(int) - 1])
        )
    if not hours or "time" in dataset.dims:
        return dataset
    time = sum(hours[1:], hours[0].astype(int))
    return dataset.assign_coords(time=(time.dims, time.values, {"units": _LEAP_YEAR}))


def _keying(times: Times, calendar: str) -> Keying:
    days = {(date.month, date.day) for date in cftime.num2date(times, TIME_UNITS, calendar)}
    if len(days) == 1:
        return "year"
    return "month" if len(days) == len({month for month, _ in days}) else "calendar day"
