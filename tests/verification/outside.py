"""Forecasts as others publish them, made with xarray alone."""

import numpy as np
import xarray as xr

from pear_jax.grids import LatLonGrid

GRID = LatLonGrid.equiangular(4, 8)
HOURS = np.timedelta64(1, "h")


def weatherbench_forecast(
    starts=6, members=None, hours=(0, 6, 12, 24), every=12, seed=1, grid=GRID
):
    """Random temperatures from 2001-01-07 on. Levels descend, and longitude precedes latitude."""
    coords = {
        "time": np.datetime64("2001-01-07", "ns") + every * HOURS * np.arange(starts),
        **({"number": np.arange(members)} if members else {}),
        "prediction_timedelta": (HOURS * np.array(hours)).astype("m8[ns]"),
        "level": [500, 850],
        "longitude": grid.longitudes,
        "latitude": np.array(grid.latitudes),
    }
    dataset, random = xr.Dataset(coords=coords), np.random.default_rng(seed)
    for name in ("2m_temperature", "temperature"):
        dims = [dim for dim in coords if dim != "level" or name == "temperature"]
        shape = [dataset.sizes[dim] for dim in dims]
        dataset[name] = dims, 280 + random.standard_normal(shape, np.float32)
    return dataset


def hourly_climatology():
    like = weatherbench_forecast(starts=366, hours=(0, 6, 12, 18), seed=2)
    like = like.rename(time="dayofyear", prediction_timedelta="hour").transpose("hour", ...)
    return like.assign_coords(dayofyear=np.arange(1, 367), hour=[0, 6, 12, 18])
