"""Evaluation of a real run, and of real weather."""

import numpy as np
import pytest
import xarray as xr

from pear_jax.cli.main import main
from pear_jax.data.store import Store
from pear_jax.forecasting.trained import load
from pear_jax.verification.evaluate import evaluate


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
