"""The commands in a row, as a user types them."""

import numpy as np
import pytest
import xarray as xr

from pear_jax import quickstart
from pear_jax.cli.main import main

PRESSURE = "mean_sea_level_pressure"

pytestmark = pytest.mark.slow


def pear(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def pressure_errors(folder):
    with xr.open_dataset(folder / "scores.nc") as scores:
        return scores.rmse.sel(field=PRESSURE, region="global").load()


def test_real_files_lead_to_a_forecast_that_beats_persistence(real_data, tmp_path):
    store, run, scores = tmp_path / "winter.zarr", tmp_path / "run", tmp_path / "scores"
    pear("ingest", real_data / "era5-winter", "--out", store, "--nside", 32)
    pear(
        *("train", "--config=pear_small", "--data", store, "--out", run, "--steps", 300),
        *("--train", "2025-12/2026-01", "--valid", "2026-02"),
        # A few hundred steps are too few to learn the identity, so this learns the change.
        *("--set", "depths=[2,2,0]", "increment=true", "history=2", "learning_rate=2e-3"),
        *("schedule=cosine", "valid_samples=2"),
    )
    pear("evaluate", run, "--data", store, "--lead", "1d", "--out", scores, "--no-diagnostics")
    errors = pressure_errors(scores).sel(lead_hours=[6, 24])
    # Computed independently, with healpy and NumPy.
    np.testing.assert_allclose(errors.sel(model="persistence"), [252, 576], atol=1)
    assert (errors.sel(model="run") < errors.sel(model="persistence")).all()

    out = tmp_path / "forecast.nc"
    pear("forecast", run, "--init", store, "--start", "2026-02-03", "--out", out, "--grid", 2.5)
    with xr.open_dataset(out, decode_timedelta=True) as forecast:
        day = forecast[PRESSURE].sel(prediction_timedelta=np.timedelta64(1, "D")).squeeze()
        raw = xr.open_zarr(real_data / "era5-winter" / "msl.zarr").msl.sortby("latitude")
        start, truth = raw.sel(valid_time=["2026-02-03", "2026-02-04"]).values
        assert np.std(day.values - truth) < np.std(start - truth)


def test_the_demo_beats_persistence_and_keeps_a_strangers_files(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(quickstart, "_DAYS", 30)
    monkeypatch.setattr(quickstart, "_TRAINING", "2001-01-01/2001-01-23")
    monkeypatch.setattr(quickstart, "_HELD_OUT", "2001-01-24/2001-01-30")
    (config := tmp_path / "quick.toml").write_text(
        'base = "demo"\ngrid = "H8"\n'
        'variables = ["mean_sea_level_pressure"]\n'
        "model.depths = [1, 0, 0]\nexecution.valid_samples = 0\n"
        '[training]\nsteps = 200\noptimiser = "adamw"\nstages = [{}]\n'
    )
    (out := tmp_path / "demo").mkdir()
    (out / "forecast.nc").write_text("mine")
    assert main(["demo", "--out", str(out), "--config", str(config)]) == 2
    assert (out / "forecast.nc").read_text() == "mine"

    pear("demo", "--out", out, "--config", config, "--overwrite")
    errors = pressure_errors(out / "scores").sel(lead_hours=24)
    assert errors.sel(model="run") < errors.sel(model="persistence")
    assert "simulated" in (out / "scores" / "report.html").read_text(encoding="utf-8")
    page = (out / "forecast.html").read_text(encoding="utf-8")
    assert "The truth is simulated.zarr" in page
    assert "Simulated data" in page
    printed = capsys.readouterr().out
    assert "report.html" in printed
    assert "forecast.html" in printed
