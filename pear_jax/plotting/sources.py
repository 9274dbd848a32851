"""A forecast from one start, or the times of a store, behind one way to read them."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import cftime
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from pear_jax.data.datasets import fields_of, from_dataset, grid_of
from pear_jax.data.fields import Fields
from pear_jax.data.store import Store, holds_daily_means, is_simulated, is_store
from pear_jax.data.times import GREGORIAN, TIME_UNITS, format_time, from_dates, parse_time
from pear_jax.errors import InputError
from pear_jax.forecasting.opening import open_forecast
from pear_jax.grids import Grid
from pear_jax.ingestion.reading import ReadingOptions
from pear_jax.storage import PathLike, locate

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Weather:
    """States at `leads` seconds after `start`."""

    name: str
    grid: Grid
    fields: Fields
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
def open_weather(path: PathLike, start: str | None, reading: ReadingOptions) -> Iterator[Weather]:
    """The forecast from `start`, or a store's states from then on; by default the first."""
    if is_store(path):
        yield _stored(Store.open(path), start)
        return
    with open_forecast(path, **reading) as dataset:
        yield _forecast(dataset, path, start)


def _stored(store: Store, start: str | None) -> Weather:
    if not store.times.size:
        raise InputError(f"{store.path} holds no times.\nIngest files that have some.")
    first = store.index(start) if start else 0
    return Weather(
        name=store.path.resolve().name,
        grid=store.grid,
        fields=store.fields,
        units={name: store.units(name) for name in store.fields.variables},
        calendar=store.calendar,
        start=int(store.times[first]),
        leads=store.times[first:] - store.times[first],
        read=lambda index, fields: store.read([first + index], fields),
        is_forecast=False,
        simulated=store.simulated,
        daily_mean=store.daily_mean,
    )


def _forecast(dataset: xr.Dataset, path: PathLike, start: str | None) -> Weather:
    starts, calendar = from_dates(dataset["time"].values)
    first, last = (format_time(time, calendar) for time in starts[[0, -1]])
    (found,) = np.nonzero(starts == (parse_time(start, calendar) if start else starts[0]))
    if not found.size:
        held = f"its starts run from {first} to {last}" if starts.size > 1 else f"it has {first}"
        raise InputError(f"{path} has no forecast from {start} ({held}).\nChange --start.")
    if starts.size > 1 and not start:
        _log.info("Drawing the first of %d starts, %s; --start picks another.", starts.size, first)
    fields, chosen = fields_of(dataset), dataset.isel(time=found[0])

    def read(index: int, wanted: Fields) -> Float[np.ndarray, "member channel cell"]:
        states = from_dataset(chosen.isel(prediction_timedelta=index), wanted)
        return states.reshape(-1, *states.shape[-2:])

    numbers = dataset["number"].values.tolist() if dataset.sizes.get("number", 0) > 1 else ()
    return Weather(
        name=locate(path).name.partition("?")[0],
        grid=grid_of(dataset),
        fields=fields,
        units={name: str(dataset[name].attrs.get("units", "")) for name in fields.variables},
        calendar=calendar,
        start=int(starts[found[0]]),
        leads=dataset["prediction_timedelta"].values.astype("timedelta64[s]").astype(np.int64),
        read=read,
        is_forecast=True,
        simulated=is_simulated(dataset),
        daily_mean=holds_daily_means(dataset.attrs),
        members=tuple(numbers),
    )
