import dataclasses

import numpy as np

from pear_jax.data.store import Store
from pear_jax.forecasting.trained import TrainedPredictor
from pear_jax.runs.settings import override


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
