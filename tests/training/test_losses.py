import numpy as np
import pytest
import scores
import xarray as xr

from pear_jax.data.fields import PEAR_FIELDS, Fields
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.runs.config import Stage, Training
from pear_jax.training.augmentation import Symmetries
from pear_jax.training.losses import channel_losses, channel_weights, fair_crps
from pear_jax.training.optimisers import learning_rate, phases


def test_fair_crps_agrees_with_scores():
    random = np.random.default_rng(0)
    members, truth = random.normal(size=(6, 5)), random.normal(size=6)
    expected = scores.probability.crps_for_ensemble(
        xr.DataArray(members, dims=("case", "member")),
        xr.DataArray(truth, dims="case"),
        "member",
        method="fair",
        preserve_dims="case",
    )
    np.testing.assert_allclose(fair_crps(members, truth), expected, atol=1e-6)


@pytest.mark.parametrize(("name", "integral"), [("l1", 1 / 2), ("l2", 1 / 3), ("rmse", 3**-0.5)])
@pytest.mark.parametrize("grid", [HealpixGrid(16), LatLonGrid.equiangular(91, 8)], ids=str)
def test_losses_are_integrals_over_the_sphere(grid, name, integral):
    error = np.sin(np.radians(grid.cell_latitudes))[None, None, None]
    assert channel_losses(name, error, 0 * error[0], grid).item() == pytest.approx(integral, 1e-3)


def test_the_logarithmic_loss_counts_relative_gains():
    grid, errors = HealpixGrid(1), np.array([0, 3, 6, 30, 60], "f4")[None, :, None]
    target = np.zeros((1, 5, grid.size), "f4")
    exact, *losses = channel_losses("log_rmse", (target + errors)[:, None], target, grid)[0]
    assert exact == 0
    np.testing.assert_allclose(np.diff(losses)[::2], np.log(2), rtol=1e-3)


def test_default_weights_give_the_papers_loss():
    losses = np.random.default_rng(0).random(69)
    weighted = losses @ channel_weights(PEAR_FIELDS, Training())
    assert weighted == pytest.approx(losses[4:].mean() + 0.25 * losses[:4].mean())


def test_levels_weigh_by_pressure():
    fields = Fields((), ("temperature",), (900, 100))
    assert channel_weights(fields, Training(level_weighted=True)) == pytest.approx([0.9, 0.1])


def test_each_stage_warms_up_and_decays():
    stages = (Stage(3), Stage(1, rollout=4, learning_rate=0.1))
    recipe = Training(learning_rate=1, schedule="cosine", warmup_steps=10, stages=stages)
    first, second = phases(recipe, 200)
    assert (first.steps, second.steps) == (range(150), range(150, 200))
    rates = [learning_rate(recipe, first, step) for step in (0, 9, 80, 149)]
    assert rates == pytest.approx([0.1, 1, 0.5, 0], abs=1e-3)
    assert learning_rate(recipe, second, 160) == 0.1


@pytest.mark.parametrize("grid", [HealpixGrid(4), LatLonGrid.equiangular(6, 12)], ids=str)
def test_augmentation_keeps_a_wind_geostrophic(grid):
    """With p = cos(lon) and f ~ sin(lat), v = (dp/dlon) / f holds in every turn and mirror."""
    fields = Fields(("mean_sea_level_pressure", "slope", "10m_v_component_of_wind", "north"))
    longitude, sine = np.radians(grid.cell_longitudes), np.sin(np.radians(grid.cell_latitudes))
    coriolis = np.where(abs(sine) < 1e-9, np.inf, sine)
    state = np.stack([np.cos(longitude), -np.sin(longitude), -np.sin(longitude) / coriolis, sine])
    symmetries, random = Symmetries(grid, ("quarter_turns", "mirror")), np.random.default_rng(0)
    seen = set()
    for _ in range(60):
        ((pressure, slope, wind, north),) = symmetries.apply(random, (state, fields.mirror_signs))
        np.testing.assert_allclose(wind, slope / coriolis, atol=1e-6)
        seen.add((pressure.round(6).tobytes(), north[0] > 0))
    assert len(seen) == 8
