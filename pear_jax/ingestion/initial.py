"""States to start a forecast from: a store, raw files or a dataset, on a model's grid."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.store import Store
from pear_jax.data.variables import split_level
from pear_jax.grids import Grid
from pear_jax.grids.regrid import Method
from pear_jax.ingestion.assembly import Assembly
from pear_jax.ingestion.filled_times import without_padding
from pear_jax.ingestion.messages import report_passed_over
from pear_jax.ingestion.readers import in_memory
from pear_jax.ingestion.readers.addresses import holds_store, locate_source
from pear_jax.ingestion.readers.renaming import check_found, passed_through
from pear_jax.ingestion.readers.series import Contents
from pear_jax.ingestion.readers.sources import open_sources
from pear_jax.ingestion.reading import Reading
from pear_jax.ingestion.selection import select_fields
from pear_jax.ingestion.windows import Windowing
from pear_jax.storage import PathLike


@dataclass(frozen=True)
class InitialStates:
    """What a source says of its states, and how to read them by their positions in `times`."""

    source: str
    times: Int[np.ndarray, "time"]
    calendar: str
    simulated: bool
    read: Callable[[Int[np.ndarray, "time"]], Float[np.ndarray, "time channel cell"]]
    daily_mean: bool | None = None
    """None if the source does not say."""
    units: Mapping[str, str] = field(default_factory=dict)
    """By variable, as the source states them."""
    windows: Mapping[str, int] = field(default_factory=dict)
    """The seconds over which a store's variables are summed or averaged."""


@contextmanager
def open_states(
    sources: Sequence[PathLike],
    grid: Grid,
    fields: Fields,
    method: Method,
    reading: Reading,
    windows: Mapping[str, int] | None = None,
) -> Iterator[InitialStates]:
    """Open a store or raw files as states on `grid`.

    Sums and means in raw files are brought to the `windows`, in seconds by variable.
    """
    name = ", ".join(map(str, sources))
    if len(sources) == 1 and holds_store(place := locate_source(sources[0], reading.credentials)):
        store = Store.open(place)
        if not _names_levels_otherwise(store.fields, fields):
            yield _of_store(RegriddedStates(store, grid, fields, method), name)
            return
    with ExitStack() as stack:
        rename = {**passed_through(fields.variables), **reading.rename}
        contents = open_sources(
            sources, reading.cell_order, stack, credentials=reading.credentials, rename=rename
        )
        yield _of_contents(contents, name, grid, fields, method, reading, windows or {})


def dataset_states(
    dataset: xr.Dataset,
    grid: Grid,
    fields: Fields,
    method: Method,
    reading: Reading | None = None,
    windows: Mapping[str, int] | None = None,
) -> InitialStates:
    """Read `dataset` as `ingest` would read it from a file."""
    reading = reading or Reading()
    rename = {**passed_through(fields.variables), **reading.rename}
    contents = in_memory.open_dataset(dataset, reading.cell_order, rename)
    return _of_contents(contents, in_memory.SOURCE, grid, fields, method, reading, windows or {})


def _names_levels_otherwise(held: Fields, wanted: Fields) -> bool:
    """Whether one has `geopotential_500hPa` where the other has `geopotential`."""
    lacking = set(wanted.variables) - set(held.variables)
    return bool({split_level(n)[0] for n in lacking} & {split_level(n)[0] for n in held.variables})


def _of_store(states: RegriddedStates, source: str) -> InitialStates:
    store = states.store
    return InitialStates(
        source,
        store.times,
        store.calendar,
        store.simulated,
        lambda indices: states.read(store.times[indices]),
        store.daily_mean,
        {name: store.units(name) for name in states.fields.variables},
        store.windows,
    )


def _of_contents(
    contents: Contents,
    source: str,
    grid: Grid,
    fields: Fields,
    method: Method,
    reading: Reading,
    windows: Mapping[str, int],
) -> InitialStates:
    check_found(contents, reading.rename)
    report_passed_over(contents)
    selection = select_fields(contents, fields, reading, Windowing(windows))
    selection = without_padding(selection, exactly=True)
    assembly = Assembly(selection, grid, method, reading)
    in_both = functools.partial(np.intersect1d, assume_unique=True)
    times = functools.reduce(in_both, (assembly.times_of(*c) for c in fields.channels))

    def read(indices: Int[np.ndarray, "time"]) -> Float[np.ndarray, "time channel cell"]:
        ascending, order = np.unique(times[indices], return_inverse=True)
        return np.stack(list(assembly.means(ascending[:, None])))[order]

    units = {name: group[0].units or "" for name, group in selection.series.items()}
    # Only our own outputs are marked, so a file without the mark may hold either kind.
    daily_mean = contents.daily_mean or None
    return InitialStates(
        source, times, assembly.calendar, contents.simulated, read, daily_mean, units
    )
