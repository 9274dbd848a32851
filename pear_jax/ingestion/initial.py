"""States to start a forecast from: a store or raw files, regridded to a model's grid."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from pear_jax.data.datasets import from_dataset, grid_of
from pear_jax.data.fields import Fields
from pear_jax.data.store import Store, is_simulated
from pear_jax.data.times import from_dates
from pear_jax.errors import InputError
from pear_jax.grids import Grid
from pear_jax.grids.regrid import Method, regridder
from pear_jax.ingestion.assembly import Assembly
from pear_jax.ingestion.readers.addresses import holds_store, locate_source
from pear_jax.ingestion.readers.sources import open_sources
from pear_jax.ingestion.selection import Reading, select
from pear_jax.storage import PathLike


@dataclass(frozen=True)
class States:
    source: str
    times: Int[np.ndarray, "time"]
    calendar: str
    simulated: bool
    read: Callable[[Int[np.ndarray, "time"]], Float[np.ndarray, "time channel cell"]]


@contextmanager
def open_states(
    sources: Sequence[PathLike], grid: Grid, fields: Fields, method: Method, reading: Reading
) -> Iterator[States]:
    name = ", ".join(map(str, sources))
    if len(sources) == 1 and holds_store(place := locate_source(sources[0], reading.credentials)):
        store = Store.open(place)
        fields.positions_in(store.fields, name)
        regrid = regridder(store.grid, grid, method)
        yield States(
            name,
            store.times,
            store.calendar,
            store.simulated,
            lambda at: regrid(store.read(at, fields)),
        )
        return
    with ExitStack() as stack:
        contents = open_sources(sources, reading.order, stack, credentials=reading.credentials)
        selection = select(contents, fields.variables, fields.levels, reading)
        fields.positions_in(selection.fields, name)
        assembly = Assembly(dataclasses.replace(selection, fields=fields), grid, method, reading)
        times = functools.reduce(np.intersect1d, (assembly.times_of(*c) for c in fields.channels))

        def read(indices: Int[np.ndarray, "time"]) -> Float[np.ndarray, "time channel cell"]:
            ascending, order = np.unique(times[indices], return_inverse=True)
            return np.stack(list(assembly.means(ascending[:, None])))[order]

        yield States(name, times, assembly.calendar, contents.simulated, read)


def dataset_states(dataset: xr.Dataset, grid: Grid, fields: Fields, method: Method) -> States:
    """For a dataset that is laid out like a store, on any of our grids."""
    if "time" not in dataset.coords:
        raise InputError("the dataset has no time.\nAdd one with `assign_coords(time=...)`.")
    dataset = dataset.sortby("time") if "time" in dataset.dims else dataset.expand_dims("time")
    regrid = regridder(grid_of(dataset), grid, method)

    def read(indices: Int[np.ndarray, "time"]) -> Float[np.ndarray, "time channel cell"]:
        states = from_dataset(dataset.isel(time=indices), fields)
        if states.ndim != 3 or not np.isfinite(states).all():
            raise InputError(
                "the dataset has missing values, or more dimensions than time, level and grid.\n"
                "Fill the values, and select one entry of each such dimension."
            )
        return regrid(states)

    return States("the dataset", *from_dates(dataset["time"].values), is_simulated(dataset), read)
