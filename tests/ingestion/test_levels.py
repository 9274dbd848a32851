"""Variables on different levels."""

import numpy as np
import pytest
import xarray as xr

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.errors import InputError
from pear_jax.forecasting.from_files import forecast
from pear_jax.grids import HealpixGrid
from pear_jax.ingestion.ingest import ingest
from pear_jax.ingestion.initial import dataset_states, open_states
from pear_jax.ingestion.reading import Reading
from pear_jax.reports.evaluation import summary
from pear_jax.training.session import train
from pear_jax.verification.evaluate import evaluate
from tests.ingestion.files import NSIDE, TIMES, assert_same, clean, ingested, written
from tests.toys import tiny_config

Z500, T850 = "geopotential_500hPa", "temperature_850hPa"


def weatherbench(times=TIMES):
    data = clean(times=times)
    return data[["z"]].sel(level=500), data[["t"]].sel(level=850)


def assert_z500_t850(found, expected):
    assert set(found) == {Z500, T850}
    np.testing.assert_array_equal(found[Z500], expected.geopotential.sel(level=500))
    np.testing.assert_array_equal(found[T850], expected.temperature.sel(level=850))
    assert (found[Z500].units, found[T850].units) == ("m2 s-2", "K")


@pytest.mark.parametrize("options", [{}, {"variables": ["z", "t"]}, {"levels": [500, 850]}])
def test_z500_and_t850_are_both_kept(tmp_path, expected, caplog, options):
    assert_z500_t850(ingested(tmp_path, *weatherbench(), **options), expected)
    assert "skipped" not in caplog.text


def test_single_levels_can_be_named_and_a_store_of_them_is_read_again(tmp_path, expected):
    found = ingested(tmp_path, clean(), variables=["z500", "t@850"])
    assert_z500_t850(found, expected)
    assert_z500_t850(ingested(tmp_path, found.drop_encoding()), expected)
    with pytest.raises(InputError, match=r"no temperature at 700 hPa \(it has 500, 850\)"):
        ingested(tmp_path, clean(), variables=["t700"])


def test_a_variable_beside_the_shared_levels_leaves_them_as_they_are(tmp_path, expected):
    extra = clean().t.sel(level=[500]).assign_coords(level=[200]) / 1e6
    extras = xr.Dataset(
        {"vo": extra.assign_attrs(units="s-1"), "o3": extra.assign_attrs(units="1")}
    )
    found = ingested(tmp_path, clean(), extras)
    assert_same(found.drop_vars(["vorticity_200hPa", "o3_200hPa"]), expected)
    assert found.o3_200hPa.mean() == pytest.approx(256.5e-6, rel=1e-3)
    fields = Store.open(tmp_path / "out.zarr").fields
    assert fields.mirror_signs[fields.span("vorticity_200hPa")] == -1


def test_a_single_level_is_converted_checked_and_derived_like_any(tmp_path):
    z, t = weatherbench()
    z["z"] = (z.z / 9.80665).assign_attrs(z.z.attrs)
    with pytest.raises(InputError, match=r"geopotential at 500 hPa .* contradicts its unit"):
        ingested(tmp_path, z, t)
    t["r"] = (t.t * 0 + 50).assign_attrs(units="%")
    found = ingested(tmp_path, z, t, units={"z": "m"})
    assert found[Z500].mean() == pytest.approx(55150, rel=1e-4)
    humidity = ingested(tmp_path, t).specific_humidity.sel(level=850)
    np.testing.assert_array_equal(found.specific_humidity_850hPa, humidity)


def test_such_a_store_grows(tmp_path, expected):
    paths = written(tmp_path, *weatherbench(TIMES[:2]), *weatherbench(TIMES[2:]))
    ingest(paths[:2], tmp_path / "out.zarr", f"H{NSIDE}")
    store = ingest(paths, tmp_path / "out.zarr", append=True)
    assert_z500_t850(xr.open_zarr(store.path, chunks=None), expected)


@pytest.mark.parametrize(
    "fields", [Fields((T850, Z500)), Fields((), ("geopotential",), (500, 850))]
)
def test_a_forecast_that_lacks_a_field_is_not_told_to_choose_others(fields):
    with pytest.raises(InputError, match=r"has no .*\n[^-]*$"):
        dataset_states(weatherbench()[0], HealpixGrid(NSIDE), fields, "auto")


def test_a_store_with_all_levels_starts_a_forecast_of_single_ones(tmp_path):
    found, grid = ingested(tmp_path, clean()), HealpixGrid(NSIDE)
    with open_states([tmp_path / "out.zarr"], grid, Fields((Z500,)), "auto", Reading()) as states:
        np.testing.assert_array_equal(
            states.read(np.arange(4))[:, 0], found.geopotential.sel(level=500)
        )


@pytest.mark.slow
def test_both_are_trained_on_scored_and_forecast_from_the_files(tmp_path):
    times = TIMES[0] + np.arange(24) * np.timedelta64(6, "h")
    paths = written(tmp_path, *weatherbench(times))
    store = ingest(paths, tmp_path / "data.zarr", "H8")
    run = train(tiny_config("steps=1"), store, tmp_path / "run", train="2020-01-31/2020-02-03")
    scores = evaluate([run.path], store, period="2020-02-04/2020-02-06", lead="6h")
    assert scores.field.values.tolist() == ["geopotential at 500 hPa", "temperature at 850 hPa"]
    assert "geopotential at 500 hPa" in summary(scores)
    for name, init in (("files.nc", paths), ("store.nc", store.path)):
        forecast(run.path, init, tmp_path / name, lead="6h")
    from_files, from_store = (xr.load_dataset(tmp_path / n) for n in ("files.nc", "store.nc"))
    assert from_files[Z500].units == "m2 s-2"
    xr.testing.assert_equal(from_files, from_store)
