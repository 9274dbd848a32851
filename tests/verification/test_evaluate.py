import tracemalloc
from collections import Counter

import numpy as np
import pytest
import xarray as xr

from pear_jax.data import regridded_states as states_module
from pear_jax.data.fields import PEAR_FIELDS, Fields
from pear_jax.errors import InputError
from pear_jax.forecasting.trained import load
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.verification.evaluate import evaluate
from tests.verification.untrained import untrained_run
from tests.verification.worlds import (
    FIELDS,
    GRID,
    STEP,
    TRAIN,
    VALID,
    Damped,
    Fragile,
    make_store,
    red_noise,
    times_from,
)

SURFACE = {"field": "2m_temperature", "region": "global"}


def quick(models, store, period=VALID, lead="1d", **options):
    return evaluate(models, store, period, lead, diagnostics=False, **options)


def counts(found, model="damped"):
    return found["count"].sel(model=model, field="2m_temperature").values.tolist()


def test_every_start_with_a_truth_in_the_period_counts(store):
    assert counts(quick(Damped(), store, "2001-01-06/2001-01-07")) == [7, 6, 5, 4]


def test_starts_can_be_narrowed_and_thinned(store):
    assert counts(quick(Damped(), store, starts="2001-01-07")) == [4] * 4
    assert counts(quick(Damped(), store, every="1d")) == [10, 10, 10, 9]


def test_no_input_or_truth_is_taken_from_across_a_gap(tmp_path):
    times, states = np.delete(times_from("2001-01-01", 8), 3), np.delete(np.arange(8), 3)
    store = make_store(tmp_path / "s.zarr", times, states[:, None, None] * np.ones((3, GRID.size)))
    found = quick(Damped(history=2), store, None, "12h")
    # Of the starts 1, 2, 5 and 6 that have both inputs, one at each lead misses the gap or the end.
    assert counts(found) == [3, 2]
    np.testing.assert_allclose(found.rmse.sel(model="persistence", **SURFACE), [1, 2], rtol=1e-6)


def test_unlike_models_share_their_starts(store):
    daily = Damped("daily", fields=Fields((), ("temperature",), (500,)), step=4 * STEP, history=2)
    found = quick([Damped(), daily], store, "2001-01-01/2001-01-03")
    assert counts(found) == counts(found, "persistence") == [7, 6, 5, 4]
    own = found.sel(model="daily", region="global")
    assert own["count"].values.tolist() == [[0] * 4, [0] * 4, [0, 0, 0, 4]]
    np.testing.assert_array_equal(own.rmse.notnull(), own["count"] > 0)
    assert not found.nonfinite.any()
    alone = quick(daily, store, "2001-01-01/2001-01-03").sel(model="daily", region="global")
    assert own.rmse[2, 3] == pytest.approx(alone.rmse.item())


def test_a_model_may_step_between_the_times_of_the_data(store):
    found = quick(Damped(step=STEP // 2), store, lead="12h")
    assert found.lead_hours.values.tolist() == [6, 12]
    # Two steps of damping leave 0.64 of the anomaly, where the truth keeps 0.8.
    assert found.rmse.sel(model="damped", **SURFACE)[0] == pytest.approx(np.hypot(0.6, 0.16), 0.04)


def test_the_batch_size_changes_nothing(store):
    first, second = (evaluate(Damped(), store, VALID, "1d", batch_size=size) for size in (1, 16))
    xr.testing.assert_allclose(first, second)


def test_the_seed_reaches_the_members(store):
    first, again, other = (
        quick(Damped(noise=0.6), store, lead="6h", seed=seed).rmse[0] for seed in (1, 1, 2)
    )
    assert (first == again).all() and (first != other).all()


def test_a_lead_past_the_data_is_cut_with_a_warning(store):
    found = quick(Damped(), store, "2001-01-14/2001-01-20", "10d")
    assert found.lead_hours[-1] == 42 and "Leads stop at 42h, short of the 10d" in found.warnings
    assert not quick(Damped(), store, lead="26h").warnings


def test_the_period_defaults_to_validation_and_training_is_warned_of(store, tmp_path):
    run = load(untrained_run(tmp_path / "run", store, valid="2001-01-10/2001-01-11"))
    found = quick(run, store, None)
    assert counts(found, "run")[0] == 7 and not found.warnings
    assert "overlaps the training period of run" in quick(run, store, TRAIN).warnings
    assert "overlaps --train" in quick(Damped(), store, train=VALID).warnings
    elsewhere = untrained_run(tmp_path / "elsewhere", store, valid="2019")
    assert quick(elsewhere, store, None).period.startswith("2001-01-06T00:00/")


@pytest.mark.parametrize("failure", [np.nan, np.inf, 1e30, FloatingPointError("core blew up")])
def test_a_failed_forecast_is_reported_and_not_averaged_away(store, failure):
    class Failing(Damped):
        def rollout(self, states, times, steps, **options):
            for step, state in enumerate(super().rollout(states, times, steps)):
                if step == 2 and store.times[25] in times:
                    if isinstance(failure, Exception):
                        raise failure
                    state[times == store.times[25], 0, 0, 7] = failure
                yield state

    found = evaluate([Failing("failing"), Damped()], store, VALID, "18h")
    own = found.sel(model="failing", field="2m_temperature")
    assert own.nonfinite.values.tolist() == [0, 0, 1]
    assert own.mae[:2].notnull().all() and own.mae[2].isnull().all()
    assert found.rmse.sel(model="damped").notnull().all()
    assert "failing turns non-finite at lead 18h, in 1 of 37" in found.warnings


def test_a_forecast_that_blows_up_spoils_no_other_in_its_batch(store):
    found, single = (
        evaluate(
            Fragile(limits={25: 2, 27: 1}, times=store.times), store, VALID, "1d", batch_size=n
        )
        for n in (8, 1)
    )
    failed = found.nonfinite.sel(model="damped", field="2m_temperature")
    assert failed.values.tolist() == [0, 1, 2, 2]
    xr.testing.assert_allclose(found, single)
    assert found.warnings == single.warnings and "start 25 blew up" in found.warnings


def test_runs_on_other_grids_start_from_their_own_store_if_there_is_one(tmp_path):
    times, other = times_from("2001-01-06", 4), LatLonGrid.equiangular(6, 12)
    truth = make_store(tmp_path / "truth.zarr", times, np.full((4, 3, GRID.size), 290))
    own = make_store(tmp_path / "own.zarr", times, np.full((4, 3, other.size), 300), other)
    for stores, bias in (([truth], -2), ([truth, own], 6)):
        found = quick([Damped(), Damped("other", other)], stores, lead="6h")
        np.testing.assert_allclose(found.bias.sel(model="other"), bias, atol=1e-3)
        np.testing.assert_allclose(found.bias.sel(model="damped"), -2, atol=1e-3)
        assert found.grid == str(GRID) and f"started from {stores[-1].path.name}" in found.notices
    assert quick(Damped(), truth, lead="6h", grid="6x12").sizes["cell"] == other.size


def test_extra_baselines_enter_once_and_names_stay_apart(store):
    class Hybrid(Damped):
        def baselines(self):
            return [Damped("core", offset=1)]

    found = quick([Hybrid("twin"), Hybrid("twin"), Damped("persistence")], store, lead="6h")
    names = ["twin", "twin (2)", "persistence (2)", "core", "persistence", "climatology"]
    assert found.model.values.tolist() == names
    assert found.bias.sel(model="core", **SURFACE).item() == pytest.approx(1, abs=0.05)


def test_maps_agree_with_the_scores_and_the_data(store):
    found = quick(Damped(), store, maps=["temperature@500"]).sel(detail_hours=24, lead_hours=24)
    rmse = found.rmse.sel(model="damped", field="temperature at 500 hPa", region="global").item()
    assert np.sqrt((found.rmse_map.sel(source="damped") ** 2).mean()) == pytest.approx(rmse, 1e-5)
    np.testing.assert_array_equal(found.example_map.sel(source="truth")[0], store.read([24])[0, 2])


def room_as_at_nside(nside, monkeypatch):
    """Let the cache hold as many tiny states as it would of 69 fields at `nside`."""
    count = states_module._CACHE_BYTES // (4 * PEAR_FIELDS.size * HealpixGrid(nside).size)
    monkeypatch.setattr(states_module, "_CACHE_BYTES", count * 4 * FIELDS.size * GRID.size)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Damped(), {"batch_size": 2}),
        (Damped(history=2), {"batch_size": 16}),
        (Damped(), {"batch_size": 2, "every": "30h"}),
        (Damped(step=4 * STEP, history=2), {"batch_size": 1}),
    ],
)
def test_ten_days_at_nside_64_read_each_state_once(
    store, reads, empty_cache, monkeypatch, model, options
):
    room_as_at_nside(64, monkeypatch)
    quick(model, store, "2001-01-03/2001-01-15", "10d", train="2001-01-01T00", maps=(), **options)
    assert len(reads) > 2 * 45 and set(Counter(reads).values()) == {1}


def test_a_cache_that_is_too_small_still_helps_and_changes_no_score(store, reads, monkeypatch):
    def run():
        reads.clear()
        return quick(Damped(), store, lead="6d", starts="2001-01-06/2001-01-07", batch_size=1)

    expected = run()
    room_as_at_nside(256, monkeypatch)
    xr.testing.assert_identical(run(), expected)
    # Eight starts need 25 states each, of which 19 fit.
    assert 32 < len(reads) / 2 <= 25 + 7 * 8


def test_memory_does_not_grow_with_the_starts(tmp_path):
    grid = HealpixGrid(16)
    store = make_store(
        tmp_path / "s.zarr", times_from("2001-01-01", 164), red_noise(164, grid), grid
    )

    def peak(end):
        tracemalloc.start()
        quick(Damped(grid=grid), store, f"2001-01-02/{end}", "12h", batch_size=4, maps=())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    state = 4 * FIELDS.size * grid.size
    assert peak("2001-02-10") - peak("2001-01-11") < 20 * state


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "2019"}, "has no time in 2019.*it holds 2001-01-01"),
        ({"period": "2001-01-06T00:00"}, "no truth for any forecast"),
        ({"starts": "2001-01-01"}, "that lies in the period"),
        ({"lead": "1h"}, "shorter than the 6h step"),
        ({"lead": "soon"}, "not a length of time"),
        ({"regions": ["europa"]}, "Did you mean europe"),
        ({"regions": ["box=10,5,0,20"]}, "is not a region"),
        ({"regions": ["speck=1,2,3,4"]}, "holds no cell"),
        ({"points": ["95,0"]}, "is not a point"),
        ({"maps": ["temperature@700"]}, "there is no field"),
        ({"detail_leads": ["7h"]}, "no forecast is scored at 7h"),
        ({"members": 0}, "--members is 0"),
        ({"members": 10**9}, "past the limit of 4 GiB"),
        ({"train": "1999"}, "Choose another --train"),
        ({"models": Damped(fields=Fields(("vorticity",)))}, "noise.zarr has no vorticity"),
        ({"models": Damped(step=STEP // 2, history=2)}, "starts from 2 time"),
    ],
)
def test_bad_input_is_named(store, options, message):
    with pytest.raises(InputError, match=message):
        quick(**({"models": Damped(), "store": store} | options))


def test_states_asked_for_out_of_turn_are_right_and_the_last_can_be_kept(store, reads):
    states, expected = states_module.RegriddedStates(store, GRID, FIELDS), red_noise(60)
    states.keep(2)
    states.expect(store.times[[0, 1, 2, 1]].tolist())
    for index in (2, 7, 1, 0, 1, 1, 0, 7):
        np.testing.assert_array_equal(states.at(store.times[index]), expected[index])
    assert [index for name, index in reads if name == "temperature"] == [0, 1, 2, 7, 7]
