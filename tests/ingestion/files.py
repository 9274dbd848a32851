"""A small analytic atmosphere, and ways to write it as providers do."""

import eccodes
import healpy
import numpy as np
import xarray as xr

from pear_jax.data.fields import Fields
from pear_jax.grids import HealpixGrid
from pear_jax.ingestion.ingest import ingest
from pear_jax.ingestion.initial import open_states
from pear_jax.ingestion.reading import Reading

NSIDE = 4
TIMES = np.arange("2020-01-31T12", "2020-02-01T12", 6, "datetime64[h]").astype("datetime64[ns]")
PRESSURE, TEMPERATURE = "mean_sea_level_pressure", "temperature"


def pattern(latitude, longitude):
    """Smooth on the sphere, and changed by every flip and turn."""
    north, east = np.radians(latitude), np.radians(longitude)
    return np.sin(north) + np.cos(north) * np.cos(east - 1)


def at_cells(nside=NSIDE, nest=True):
    east, north = healpy.pix2ang(nside, np.arange(12 * nside**2), nest=nest, lonlat=True)
    return pattern(north, east)


def clean(latitudes=None, longitudes=None, times=TIMES):
    """In the layout of the Climate Data Store."""
    latitudes = np.linspace(90, -90, 19) if latitudes is None else latitudes
    longitudes = np.arange(0, 360, 10.0) if longitudes is None else longitudes
    axes = xr.Dataset(
        coords={
            "time": times,
            "level": ("level", [500, 850], {"units": "hPa"}),
            "latitude": latitudes,
            "longitude": longitudes,
        }
    )
    hours = (axes.time - TIMES[0]) / np.timedelta64(1, "h")
    wave = hours / 60 + pattern(axes.latitude, axes.longitude)
    high = xr.DataArray([1, 0], dims="level")
    fields = {
        "msl": (1e5 + 1e3 * wave, "Pa"),
        "z": (14e3 + 41e3 * high + 1e3 * wave, "m**2 s**-2"),
        "t": (275 - 20 * high + 10 * wave, "K"),
        "q": (4e-3 - 2e-3 * high + 5e-4 * wave, "kg kg**-1"),
    }
    for name, (values, units) in fields.items():
        values = values.transpose("time", ..., "latitude", "longitude")
        axes[name] = values.dims, values.values.astype("f4"), {"units": units}
    return axes


def written(folder, *datasets, **options):
    paths = [folder / f"part{number}.nc" for number in range(len(datasets))]
    for dataset, path in zip(datasets, paths, strict=True):
        dataset.to_netcdf(path, **options)
    return paths


def ingested(folder, *sources, grid=f"H{NSIDE}", **options):
    """Ingest datasets or paths, and read the store with plain xarray."""
    if isinstance(sources[0], xr.Dataset):
        sources = written(folder, *sources)
    store = ingest(sources, folder / "out.zarr", grid, overwrite=True, **options)
    return xr.open_zarr(store.path, chunks=None).load()


def newest_state(source, fields=None, **options):
    """The time and the state that `pear forecast --init` starts from."""
    fields = fields or Fields((PRESSURE,), (), ())
    with open_states([source], HealpixGrid(NSIDE), fields, "auto", Reading(**options)) as states:
        return np.datetime64(int(states.times[-1]), "s"), states.read(np.array([-1]))[0]


def fetched_twice(server):
    return [path for path, count in server.asked.items() if path[-1].isdigit() and count > 1]


def assert_same(found, expected, tolerance=1e-6):
    """To `tolerance` of each variable's size."""
    assert set(found) == set(expected)
    for name in found:
        scale = tolerance * float(abs(expected[name]).max())
        xr.testing.assert_allclose(found[name], expected[name], rtol=0, atol=scale)


def message(field, sample="regular_ll_pl_grib2", **keys):
    """One GRIB message of `field(latitude, longitude)`, at the points that ecCodes reports."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    keys = {"dataDate": 20200131, "dataTime": 1200} | keys
    if sample.startswith("regular_ll"):
        keys = corners(90, -90, 0, 350) | keys
    for name, value in keys.items():
        (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, name, value)
    size = keys["Ni"] * keys["Nj"] if "Ni" in keys else eccodes.codes_get(handle, "numberOfPoints")
    eccodes.codes_set_values(handle, np.zeros(size))
    if callable(field):
        field = field(*(eccodes.codes_get_array(handle, k) for k in ("latitudes", "longitudes")))
    eccodes.codes_set(handle, "bitsPerValue", 24)
    eccodes.codes_set_values(handle, np.asarray(field, float).ravel())
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def corners(north, south, west, east):
    return {
        "Ni": round(abs(east - west) / 10) + 1,
        "Nj": round(abs(north - south) / 10) + 1,
        "iDirectionIncrementInDegrees": 10,
        "jDirectionIncrementInDegrees": 10,
        "latitudeOfFirstGridPointInDegrees": north,
        "latitudeOfLastGridPointInDegrees": south,
        "longitudeOfFirstGridPointInDegrees": west,
        "longitudeOfLastGridPointInDegrees": east,
    }


def grib_file(folder, *messages):
    (folder / "data.grib").write_bytes(b"".join(messages))
    return folder / "data.grib"


def warmth(latitude, longitude):
    """The first temperature at 850 hPa of `clean`."""
    return 275 + 10 * pattern(latitude, longitude)
