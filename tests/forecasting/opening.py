"""Any forecast file as a lazy dataset in the default layout."""

import functools
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Unpack

import numpy as np
import xarray as xr

from pear_jax.data.datasets import to_dataset, variable_attrs
from pear_jax.data.fields import Channel, Fields
from pear_jax.data.store import DAILY_MEAN_ATTRS
from pear_jax.data.times import to_dates
from pear_jax.grids import Grid, parse_grid
from pear_jax.ingestion.forecast_index import open_forecast_index
from pear_jax.ingestion.forecast_reader import ForecastReader
from pear_jax.ingestion.readers.lazy import Window, lazy_array
from pear_jax.ingestion.reading import Reading, ReadingOptions
from pear_jax.storage import PathLike


@contextmanager
def open_forecast(
    source: PathLike, grid: str | float | Grid | None = None, **reading: Unpack[ReadingOptions]
) -> Iterator[xr.Dataset]:
    """Open GRIB, NetCDF or Zarr forecasts with the names, units and layout of `pear forecast`.

    Values are read when they are indexed, until the block ends, and are NaN where the file has
    none. The grid is the file's own, or a latitude-longitude one that is as fine.
    """
    with open_forecast_index(source, Reading(**reading)) as index:
        grid = index.grid if grid is None else parse_grid(grid)
        reader = ForecastReader(index, list(index.channels), grid)
        upper = tuple(dict.fromkeys(name for name, level in index.channels if level))
        surface = tuple(name for name, _ in index.channels if name not in upper)
        levels = tuple(sorted({level for _, level in index.channels if level}, reverse=True))
        leading = {
            "time": to_dates(index.starts, index.calendar),
            "prediction_timedelta": index.leads.astype("timedelta64[s]"),
        } | ({"number": np.array(index.members)} if len(index.members) > 1 else {})

        one_variable = Fields((), upper[:1], levels)
        labelled = to_dataset(np.zeros((one_variable.size, grid.size), bool), grid, one_variable)
        dataset = labelled.drop_vars(upper[:1]).assign_coords(leading)
        for name in (*surface, *upper):
            channels = [(name, level) for level in (levels if name in upper else [None])]
            dims = (*leading, *["level"] * (name in upper), *grid.dims)
            shape = tuple(dataset.sizes[dim] for dim in dims)
            values = lazy_array(shape, np.float32, _Values(reader, channels))
            attrs = {"units": index.units(name)} | variable_attrs(name, grid)
            dataset[name] = xr.Variable(dims, values, attrs)
        dataset.attrs |= {"simulated": "true"} if index.simulated else {}
        dataset.attrs |= DAILY_MEAN_ATTRS if index.daily_mean else {}
        yield dataset


class _Values:
    """Reads windows of one variable."""

    def __init__(self, reader: ForecastReader, channels: list[Channel]) -> None:
        self._reader, self._channels = reader, channels
        self._holds = functools.cache(lambda channel: reader.index.holds([channel]))

    def __call__(self, window: Window) -> np.ndarray:
        index, grid = self._reader.index, self._reader.grid
        slices, space = iter(window), window[-len(grid.shape) :]
        rows = range(index.starts.size)[next(slices)]
        columns = range(index.leads.size)[next(slices)]
        members = index.members[next(slices)] if len(index.members) > 1 else index.members
        channels = self._channels[next(slices)] if self._channels[0][1] else self._channels
        shape = [len(range(at.start, at.stop, at.step)) for at in window]
        values = np.full(shape, np.nan, np.float32)
        if not values.size:
            return values
        fields = values.reshape(-1, *shape[-len(space) :])
        wanted = itertools.product(rows, columns, members, channels)
        for out, (row, column, member, channel) in zip(fields, wanted, strict=True):
            if channel in index.channels and self._holds(channel)[row, column]:
                start, lead = int(index.starts[row]), int(index.leads[column])
                out[...] = self._reader.field(channel, start, lead, member).reshape(grid.shape)[
                    space
                ]
        return values
