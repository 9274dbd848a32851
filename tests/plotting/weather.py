"""Weather that is known everywhere by formula, as forecast files and stores."""

import numpy as np

from pear_jax.data.datasets import to_dataset
from pear_jax.data.fields import Fields
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import HOUR, parse_time

FIELDS = Fields(
    ("mean_sea_level_pressure",),
    ("geopotential", "temperature", "u_component_of_wind", "v_component_of_wind"),
    (850.0, 500.0),
)
START = parse_time("2020-01-01")
HOURS = (6, 12, 18, 24)
BIAS = 3
"""By how many hPa the mean forecast of pressure is too high."""


def pressure(latitude, longitude, hours):
    """The truth in hPa, which no mirror or turn of the globe leaves alike."""
    wave = np.cos(np.radians(latitude)) * np.sin(np.radians(longitude - 2 * hours))
    return 1010 + 20 * wave + latitude / 9


def states(grid, hours):
    """Also 10 and -20 degrees Celsius, 150 and 550 dam, and a wind of 20 m/s from 217 degrees."""
    latitude, longitude = grid.cell_latitudes, grid.cell_longitudes
    heights = [98.0665 * (dam + 20 * np.sin(np.radians(latitude))) for dam in (150, 550)]
    constants = [np.full(grid.size, value) for value in (283.15, 253.15, 12, 12, 16, 16)]
    return np.array([100 * pressure(latitude, longitude, hours), *heights, *constants], "f4")


def write_truth(path, grid, hours=(0, *HOURS)):
    with write_store(path, grid, FIELDS) as writer:
        writer.append(START + HOUR * np.array(hours), np.array([states(grid, h) for h in hours]))
    return path


def forecast_dataset(grid, offsets=None, hours=HOURS):
    """With `offsets`, an ensemble whose members' pressure is higher by so many hPa."""
    values = np.array([[states(grid, h)] * len(offsets or [0]) for h in hours])[None]
    values[..., 0, :] += 100 * (BIAS + np.array(offsets or [0]))[:, None]
    coordinates = {
        "time": np.array([START], "datetime64[s]"),
        "prediction_timedelta": (HOUR * np.array(hours)).astype("timedelta64[s]"),
    }
    if offsets:
        return to_dataset(values, grid, FIELDS, coordinates | {"number": range(len(offsets))})
    return to_dataset(values[:, :, 0], grid, FIELDS, coordinates)


def write_forecast(path, grid, offsets=None, hours=HOURS):
    forecast_dataset(grid, offsets, hours).to_netcdf(path)
    return path
