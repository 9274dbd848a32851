"""Evaluation of a real run, and of real weather."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

from pear_jax.cli.main import main
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.store import Store
from pear_jax.data.times import DAY
from pear_jax.errors import InputError
from pear_jax.forecasting.cores.interface import Core
from pear_jax.forecasting.from_files import forecast
from pear_jax.forecasting.trained import load
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.ingestion.ingest import ingest
from pear_jax.models.hybrid import CoreConfig, HybridConfig
from pear_jax.runs.importing import import_checkpoint
from pear_jax.verification.evaluate import evaluate
from tests.models.test_pear_golden import seeded_case
from tests.runs.test_importing import STATISTICS
from tests.verification.untrained import SMALLEST, untrained_run
from tests.verification.worlds import GRID, VALID, make_store, red_noise, times_from


def test_the_command_scores_what_the_run_forecasts(wave_run, wave_store, tmp_path):
    flags = ["--lead", "6h", "--members", "2", "--no-diagnostics", "--out", str(tmp_path / "out")]
    assert main(["evaluate", str(wave_run.path), "--data", str(wave_store), *flags]) == 0
    found = xr.load_dataset(tmp_path / "out" / "scores.nc")
    assert not found.warnings

    store = Store.open(wave_store)
    starts = np.flatnonzero(wave_run.data.valid.contains(store.times))[:-1]
    inputs = np.stack([store.read(starts - 1), store.read(starts)], axis=1)
    members = next(load(wave_run).rollout(inputs, store.times[starts], 1, members=2))
    errors = members.mean(axis=1) - store.read(starts + 1)
    own = found.sel(model="waves", lead_hours=6, region="global")
    np.testing.assert_allclose(own.rmse, np.sqrt(np.mean(errors**2, axis=(0, 2))), rtol=1e-3)
    assert (own["count"] == starts.size).all() and (own.spread > 0).all()


def test_states_are_regridded_for_scoring_as_for_a_forecast(tmp_path):
    fine, times = LatLonGrid.equiangular(12, 24), times_from("2001-01-01", 24)
    source = make_store(tmp_path / "fine.zarr", times, red_noise(24, fine), fine)
    run = untrained_run(
        tmp_path / "run", ingest(source.path, tmp_path / "s.zarr", GRID, method="bilinear")
    )
    start = {"start": "2001-01-06T00", "lead": "6h"}
    made = forecast(run.path, source.path, tmp_path / "f.nc", grid=fine, **start)
    made = xr.load_dataset(made, decode_timedelta=True)["2m_temperature"].values.ravel()
    found = evaluate(run, source, VALID, "6h", starts=start["start"], diagnostics=False)
    np.testing.assert_allclose(found.example_map.sel(source="run")[0, 0], made, rtol=1e-6)


@pytest.mark.slow
def test_an_imported_run_is_scored_on_a_store_without_its_training_times(tmp_path):
    grid, times = HealpixGrid(32), times_from("2019-01-01", 2, DAY)
    store = make_store(
        tmp_path / "s.zarr", times, red_noise(2, grid, PEAR_FIELDS), grid, PEAR_FIELDS
    )
    np.savez(tmp_path / "model.npz", **seeded_case(32)[1])
    np.savez(tmp_path / "statistics.npz", **STATISTICS)
    run = import_checkpoint(
        tmp_path / "model.npz", tmp_path / "statistics.npz", tmp_path / "run", nside=32
    )
    found = evaluate(run.path, store, lead="1d", diagnostics=False, maps=(), regions=())
    assert "climatology is fitted to the data itself" in found.warnings
    assert found.rmse.notnull().all()
    rmse = found.rmse.sel(lead_hours=24)
    np.testing.assert_allclose(
        rmse.sel(model="climatology"), rmse.sel(model="persistence") / 2, 1e-3
    )


def test_another_calendar_is_refused_and_simulated_weather_remarked_on(store, tmp_path):
    run, times = untrained_run(tmp_path / "run", store), store.times[20:24]
    other = make_store(tmp_path / "a.zarr", times, red_noise(4), calendar="360_day")
    with pytest.raises(InputError, match=r"Give runs and data of one calendar"):
        evaluate(run, other)
    simulated = make_store(tmp_path / "b.zarr", times, red_noise(4), simulated=True)
    found = evaluate(run, simulated, lead="6h", diagnostics=False)
    assert found.warnings == "run was trained on real data, and is scored on simulated data."


class Brittle(Core, name="brittle"):
    """Stays as it is, and raises on a state that is too warm."""

    def advance(self, state):
        if state.max() > 300:
            raise FloatingPointError("overflow")
        return state


def test_a_core_that_raises_fails_the_same_forecasts_at_any_batch_size(tmp_path):
    states = red_noise(28)
    states[22, 0, 5] = 320
    store = make_store(tmp_path / "s.zarr", times_from("2001-01-01", 28), states)
    model = HybridConfig(SMALLEST.model, CoreConfig(name="brittle"))
    run = load(
        untrained_run(tmp_path / "run", store, config=dataclasses.replace(SMALLEST, model=model))
    )
    single, found = (
        evaluate(run, store, lead="6h", diagnostics=False, batch_size=n) for n in (1, 16)
    )
    assert found.nonfinite.max(["field", "lead_hours"]).values.tolist() == [1, 1, 0, 0]
    assert (
        "1 of 7 forecasts" in found.warnings and "blew up between 2001-01-06T12" in found.warnings
    )
    assert found.warnings == single.warnings
    xr.testing.assert_allclose(found, single, rtol=1e-4)


@pytest.mark.slow
def test_baselines_on_real_weather_match_an_independent_calculation(real_data, tmp_path):
    files = map(str, (real_data / "era5-winter").glob("msl.*"))
    store = str(tmp_path / "winter.zarr")
    assert main(["ingest", *files, "--out", store, "--nside", "32", "--method", "bilinear"]) == 0
    options = {"train": "2025-12/2026-01", "ridge": True, "diagnostics": False, "maps": ()}
    found = evaluate([], store, "2026-02", "3d", **options)
    rmse = found.rmse.sel(region="global", lead_hours=[6, 24, 48, 72]).squeeze()
    np.testing.assert_allclose(rmse.sel(model="persistence"), [252, 576, 777, 858], atol=1)
    np.testing.assert_allclose(rmse.sel(model="climatology"), [748, 750, 750, 748], atol=1)
    assert (rmse.sel(model="ridge_2") < rmse.drop_sel(model="ridge_2")).all()
