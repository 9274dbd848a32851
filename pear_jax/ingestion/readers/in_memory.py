"""An xarray dataset that is already open, read as a file would be."""

from collections.abc import Mapping

import cftime
import numpy as np
import xarray as xr

from pear_jax.data.times import TIME_UNITS, from_dates
from pear_jax.grids import Order
from pear_jax.ingestion.readers.cf import add_dataset
from pear_jax.ingestion.readers.series import Contents
from pear_jax.ingestion.readers.sources import check_has_fields

SOURCE = "the dataset"


def open_dataset(dataset: xr.Dataset, order: Order | None, rename: Mapping[str, str]) -> Contents:
    """Index `dataset`, whose values are neither read yet nor ever changed."""
    contents = Contents(formats={SOURCE: "xarray"}, rename=rename)
    unpacked = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    add_dataset(contents, _with_numeric_times(unpacked), SOURCE, order)
    check_has_fields(contents, [SOURCE])
    return contents


def _with_numeric_times(dataset: xr.Dataset) -> xr.Dataset:
    """Undo the decoding of calendars that NumPy does not have."""
    encoded = {}
    for name, coordinate in dataset.coords.items():
        if coordinate.dtype != object or not coordinate.size:
            continue
        if isinstance(coordinate.values.flat[0], cftime.datetime):
            seconds, calendar = from_dates(coordinate.values)
            attrs = coordinate.attrs | {"units": TIME_UNITS, "calendar": calendar}
            encoded[name] = coordinate.dims, np.reshape(seconds, coordinate.shape), attrs
    return dataset.assign_coords(encoded)
