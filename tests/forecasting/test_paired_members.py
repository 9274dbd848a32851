import dataclasses

import numpy as np
import pytest

from pear_jax.data.store import Store
from pear_jax.forecasting.stepper import Stepper
from pear_jax.forecasting.trained import TrainedPredictor
from pear_jax.runs.settings import override
from pear_jax.verification.evaluate import evaluate
from pear_jax.verification.scores.metrics import STATISTICS, Target, metrics_from


def test_paired_members_lie_opposite_each_other_and_inflation_parts_them(wave_run, wave_store):
    store = Store.open(wave_store)

    def members(*changes):
        run = dataclasses.replace(wave_run, config=override(wave_run.config, changes))
        states = TrainedPredictor(run).rollout(
            store.read([0, 1])[None], store.times[[1]], 1, members=4
        )
        return next(states)[0, :, 1:]

    calm = members("inflation=0")
    # So little noise that the network is linear in it.
    paired, wider = (members("paired=true", f"inflation={x}") - calm for x in (0.01, 0.02))
    size = np.abs(paired).mean()
    assert np.abs(paired[0] + paired[1]).mean() < 0.05 * size < size / 2
    assert np.abs(paired[0] - paired[2]).mean() > size / 2
    assert np.abs(wider - 2 * paired).mean() < 0.05 * size


@pytest.mark.parametrize("count", [4, 5, 8])
def test_scores_of_a_calibrated_paired_ensemble_are_unbiased(count):
    cells, random = 40_000, np.random.default_rng(0)
    truth, *draws = random.standard_normal((5, 1, cells))
    members = np.stack([sign * draw for draw in draws for sign in (1, -1)])[:count]
    target = Target(truth, 0 * truth, np.full((cells, 1), 1 / cells))
    means = dict(zip(STATISTICS, target.statistics(members, paired=True), strict=True))
    found = metrics_from(means, np.array(count))
    assert found["crps"].item() == pytest.approx(1 / np.sqrt(np.pi), rel=0.015)
    assert found["spread"].item() == pytest.approx(1, rel=0.015)
    assert found["spread_skill_ratio"].item() == pytest.approx(1, rel=0.015)


def test_evaluate_knows_that_a_run_pairs_its_members(wave_run, wave_store):
    run = dataclasses.replace(wave_run, config=override(wave_run.config, ["paired=true"]))
    scores = evaluate(run, wave_store, lead="6h", members=2, maps=(), diagnostics=False)
    # One pair holds no two independent members.
    assert scores.spread.sel(model=run.name).isnull().all()
    assert scores.rmse.sel(model=run.name).notnull().any()


def test_a_stepper_that_knows_no_noise_scale_still_forecasts(wave_run, wave_store):
    class Released(Stepper):
        def __call__(self, model, history, forcings, keys=None, *, training=False):
            return super().__call__(model, history, forcings, keys, training=training)

        def network(self, model, history, forcings, keys, *, extra=(), training=False):
            return 0 * history[:, -1]

    predictor, store = TrainedPredictor(wave_run), Store.open(wave_store)
    predictor.stepper, states = Released(wave_run), store.read([0, 1])
    state = next(predictor.rollout(states[None], store.times[[1]], 1))
    np.testing.assert_allclose(state[0, 0], states[1], atol=1e-2)
