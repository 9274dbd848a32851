"""The streamed scores against the `scores` package, which sees all forecasts at once."""

import numpy as np
import pytest
import scores as judge
import xarray as xr

from pear_jax.grids import LatLonGrid
from pear_jax.verification.diagnostics.ranks import rank_shares
from pear_jax.verification.evaluate import evaluate
from pear_jax.verification.scores.metrics import fair_crps
from tests.verification.worlds import STEP, TRAIN, VALID, Damped, make_store, red_noise, times_from

GRID = LatLonGrid.equiangular(7, 12)
MEMBERS = 5


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """The scores at 12 hours, and the forecasts behind them."""
    times, states = times_from("2001-01-01", 60), red_noise(60, GRID)
    store = make_store(tmp_path_factory.mktemp("scores") / "s.zarr", times, states, GRID)
    models = [Damped("single", GRID, offset=0.1), Damped("ensemble", GRID, noise=0.6)]
    regions = ["across=0,60,-40,40"]
    found = evaluate(
        models, store, VALID, "12h", train=TRAIN, members=MEMBERS, regions=regions, batch_size=7
    )

    def forecast(model, members):
        *_, last = model.rollout(states[20:-2, None], times[20:-2], 2, members=members)
        return xr.DataArray(last.astype(float), dims=("start", "member", "field", "cell"))

    return {
        "found": found.sel(lead_hours=2 * STEP / 3600),
        "single": forecast(models[0], 1).squeeze("member"),
        "ensemble": forecast(models[1], MEMBERS),
        "initial": xr.DataArray(states[20:-2].astype(float), dims=("start", "field", "cell")),
        "truth": xr.DataArray(states[22:].astype(float), dims=("start", "field", "cell")),
        "normal": xr.DataArray(states[:20].astype(float).mean(0), dims=("field", "cell")),
    }


def weights(region):
    latitude, longitude = GRID.cell_latitudes, GRID.cell_longitudes
    edges = np.radians(np.clip([latitude - 15, latitude + 15], -90, 90))
    area = np.sin(edges[1]) - np.sin(edges[0])
    inside = (latitude >= 0) & (latitude <= 60) & ((longitude <= 40) | (longitude >= 320))
    return xr.DataArray(area if region == "global" else area * inside, dims="cell")


@pytest.mark.parametrize("region", ["global", "across"])
@pytest.mark.parametrize(
    ("metric", "name"), [("rmse",) * 2, ("mae",) * 2, ("bias", "additive_bias")]
)
def test_errors_match_the_scores_package(world, region, metric, name):
    expected = getattr(judge.continuous, name)(
        world["single"], world["truth"], preserve_dims=["field"], weights=weights(region)
    )
    found = world["found"][metric].sel(model="single", region=region)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("region", ["global", "across"])
def test_correlations_match_their_definitions(world, region):
    forecast, truth = world["single"] - world["normal"], world["truth"] - world["normal"]
    area, found = weights(region), world["found"].sel(model="single", region=region)

    def pooled(product):
        return (area * product).sum(["start", "cell"])

    acc = pooled(forecast * truth) / np.sqrt(pooled(forecast**2) * pooled(truth**2))
    np.testing.assert_allclose(found.acc, acc, rtol=1e-4)
    pattern = xr.corr(forecast, truth, "cell", weights=area).mean("start")
    np.testing.assert_allclose(found.pattern_correlation, pattern, rtol=1e-4)


def test_climatology_has_no_anomaly_to_correlate(world):
    assert world["found"].acc.sel(model="climatology").isnull().all()


def test_ensemble_scores_match_the_scores_package(world):
    members, truth, area = world["ensemble"], world["truth"], weights("global")
    found = world["found"].sel(model="ensemble", region="global")
    options = {"preserve_dims": ["field"], "weights": area}
    crps = judge.probability.crps_for_ensemble(members, truth, "member", method="fair", **options)
    np.testing.assert_allclose(found.crps, crps, rtol=1e-4)
    rmse = judge.continuous.rmse(members.mean("member"), truth, **options)
    np.testing.assert_allclose(found.rmse, rmse, rtol=1e-4)
    variance = members.var("member", ddof=1).weighted(area).mean(["start", "cell"])
    np.testing.assert_allclose(found.spread, np.sqrt(variance), rtol=1e-4)
    ranks = judge.probability.rank_histogram(members, truth, "member", **options)
    np.testing.assert_allclose(found.rank_histogram, ranks.transpose("field", ...), atol=1e-6)


def test_maps_show_the_error_of_the_ensemble_mean(world):
    errors = (world["ensemble"].mean("member") - world["truth"]).isel(field=0)
    found = world["found"].sel(source="ensemble", detail_hours=12, map_field="2m_temperature")
    np.testing.assert_allclose(found.bias_map, errors.mean("start"), atol=1e-4)
    np.testing.assert_allclose(found.rmse_map, np.sqrt((errors**2).mean("start")), rtol=1e-3)


def test_drift_is_that_of_the_first_member_by_area(world):
    change = world["ensemble"].isel(member=0) - world["initial"]
    expected = change.weighted(weights("global")).mean(["start", "cell"])
    np.testing.assert_allclose(world["found"].drift.sel(source="ensemble"), expected, atol=1e-5)


def test_a_calibrated_ensemble_has_a_ratio_of_one(world):
    found = world["found"].sel(model="ensemble", region="global")
    assert found.spread_skill_ratio.mean() == pytest.approx(1, abs=0.03)


def test_the_crps_of_a_single_forecast_is_its_mae(world):
    found = world["found"].sel(model="single")
    np.testing.assert_array_equal(found.crps, found.mae)
    assert found.spread.isnull().all()


def test_tied_ranks_are_shared_as_in_the_scores_package():
    values = np.random.default_rng(0).integers(3, size=(5, 200)).astype(float)
    members, truth = xr.DataArray(values[1:], dims=("m", "x")), xr.DataArray(values[0], dims="x")
    expected = judge.probability.rank_histogram(members, truth, "m")
    np.testing.assert_allclose(rank_shares(values[1:], values[0], np.ones(200)), expected)


@pytest.mark.parametrize("members", [2, 3, 16])
def test_fair_crps_does_not_depend_on_the_ensemble_size(members):
    draws = np.random.default_rng(members).normal(size=(members + 1, 40_000))
    assert fair_crps(draws[1:] - draws[0]).mean() == pytest.approx(1 / np.sqrt(np.pi), rel=0.02)


def test_pairing_narrows_the_interval_of_a_difference(store):
    models = [Damped("a"), Damped("b", offset=0.05), Damped("copy")]
    found = evaluate(models, store, lead="6h", diagnostics=False).sel(region="global")
    own = (found.rmse_upper - found.rmse_lower).sel(model="a")
    paired = (found.rmse_difference_upper - found.rmse_difference_lower).sel(model="a")
    assert (paired.sel(reference="b") < own / 3).all()
    assert (paired.sel(reference="copy") == 0).all()
    assert (found.rmse_difference_upper.sel(model="a", reference="climatology") < 0).all()


def test_a_short_period_has_no_interval(store):
    found = evaluate(Damped(), store, "2001-01-06/2001-01-08", "6h", diagnostics=False)
    assert found.rmse.notnull().all() and found.rmse_lower.isnull().all()
