"""A run is given states of the kind that it learned, or says that they may not be."""

import shutil

import pytest
import xarray as xr

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.equivariance.measure import measure_equivariance
from pear_jax.errors import InputError
from pear_jax.forecasting.from_files import forecast
from pear_jax.forecasting.trained import load
from pear_jax.ingestion.ingest import ingest
from pear_jax.runs.likeness import trained_on_daily_means
from pear_jax.verification.evaluate import evaluate
from tests.verification.untrained import as_format_1, untrained_run
from tests.verification.worlds import GRID, make_store, red_noise, times_from

SURFACE = Fields(("2m_temperature",))


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """Of the same days: by whether they hold means, or the states at midnight."""
    folder = tmp_path_factory.mktemp("days")
    times, states = times_from("2001-01-01", 32), red_noise(32, fields=SURFACE)
    hours = make_store(folder / "hours.zarr", times, states, fields=SURFACE).path
    return {
        True: ingest(hours, folder / "means.zarr", GRID, daily_mean=True),
        False: ingest(hours, folder / "midnights.zarr", GRID, every="1d"),
    }


@pytest.fixture(scope="module")
def runs(stores, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return {kind: untrained_run(folder / str(kind), store) for kind, store in stores.items()}


@pytest.mark.parametrize("daily_mean", [True, False])
def test_every_command_refuses_a_store_of_the_other_kind(runs, stores, tmp_path, daily_mean):
    run, other = runs[daily_mean].path, stores[not daily_mean].path
    message = "trained on daily means" if daily_mean else "trained on instantaneous states"
    for command in (evaluate, measure_equivariance, lambda *a: forecast(*a, tmp_path / "f.nc")):
        with pytest.raises(InputError, match=message):
            command(run, other)


def test_forecasts_of_daily_means_are_marked_and_unmarked_states_doubted(runs, stores, caplog):
    predictor, states = load(runs[True]), xr.open_zarr(stores[True].path)
    assert not evaluate(predictor, stores[True], lead="1d", diagnostics=False).warnings
    means = predictor(states)
    assert means.sampling == "daily mean" and "does not say" not in caplog.text
    predictor(states.drop_attrs(deep=False))
    assert "the dataset does not say that it holds such" in caplog.text
    with pytest.raises(InputError, match="the dataset holds daily means"):
        load(runs[False])(means)


def test_ingest_says_when_it_would_lose_the_mark(stores, tmp_path, caplog):
    assert ingest(stores[True].path, tmp_path / "a.zarr", "H1", daily_mean=True).daily_mean
    assert "Pass --daily-mean" not in caplog.text
    ingest(stores[True].path, tmp_path / "b.zarr", "H1")
    assert "Pass --daily-mean" in caplog.text


def test_weights_that_change_kind_are_remarked_on(runs, stores, tmp_path, caplog):
    heir = untrained_run(tmp_path / "heir", stores[True], init_from=str(runs[False].path))
    assert heir.data.daily_mean and "instantaneous states, and its weights now" in caplog.text


def test_a_run_of_format_1_asks_its_store_while_that_is_there(stores, tmp_path):
    copy = Store.open(shutil.copytree(stores[True].path, tmp_path / "copy.zarr"))
    run = as_format_1(untrained_run(tmp_path / "run", copy))
    assert trained_on_daily_means(run)
    shutil.rmtree(copy.path)
    found = evaluate(run, stores[True], lead="1d", diagnostics=False)
    assert "does not record that it learned such" in found.warnings


def test_a_variable_outside_the_table_must_keep_its_unit(tmp_path, caplog):
    fields, times = Fields(("ozone",)), times_from("2001-01-01", 24)
    learned, given = (
        make_store(tmp_path / f"{unit}.zarr", times, red_noise(24, fields=fields), fields=fields,
                   variable_attrs={"ozone": {"units": unit}})
        for unit in ("DU", "ppm")
    )  # fmt: skip
    predictor = load(untrained_run(tmp_path / "run", learned))
    message = "gives ozone in 'ppm', and run learned it in 'DU'"
    predictor(xr.open_zarr(given.path))
    assert message in caplog.text
    assert message in evaluate(predictor, given, lead="6h", diagnostics=False).warnings
