"""Four emulated devices. Each check runs in a process of its own, which sees them."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

from pear_jax.data.store import Store
from pear_jax.grids import HealpixGrid
from pear_jax.models.interface import Signature
from pear_jax.runs.config import Stage
from pear_jax.training.plan import plan
from pear_jax.training.tasks import task_for
from pear_jax.verification.evaluate import evaluate
from tests.models.building import abstract, call, randomised
from tests.toys import finish, start_python, tiny_config

SCORED = {"period": "2020-01-10T00/2020-01-10T18", "lead": "6h", "diagnostics": False, "members": 2}


def on_four_devices(function, *arguments):
    finish(
        start_python("-m", "tests.training.test_devices", function.__name__, *arguments, devices=4)
    )


def check_the_compiled_step():
    shape = ("grid=H32", "variables=2m_temperature", "depths=[2,2,0]", "batch_size=1")
    whole = plan(tiny_config(*shape, "devices=1"))
    split = plan(tiny_config(*shape, "devices_per_sample=4"))
    sizes = {exchange.kind: [] for exchange in split.exchanges}
    for exchange in split.exchanges:
        sizes[exchange.kind].append(exchange.size * exchange.repeats)
    assert set(sizes) == {"all-reduce", "collective-permute"}
    # Only gradients and a few scalars are summed, and a shift sends a sliver of its tokens.
    assert 0 <= sum(sizes["all-reduce"]) - 4 * split.parameters < 64
    own_tokens = 4 * 8 * HealpixGrid(32).size // 4 // 4
    assert max(sizes["collective-permute"]) < 0.25 * own_tokens
    assert split.flops == whole.flops
    assert split.temporary_bytes < 0.4 * whole.temporary_bytes

    lean = plan(tiny_config(*shape, "rematerialise=true", "shard_optimiser=true"))
    assert lean.flops > split.flops
    # Each device keeps a quarter of two moments of 4 bytes, where it kept them whole.
    assert split.resident_bytes - lean.resident_bytes > 0.9 * 6 * split.parameters


def check_pmap():
    signature = Signature(HealpixGrid(8), 0, 2, 0, 2, 0)
    model = randomised(abstract(tiny_config().model, signature))
    x = np.random.default_rng(0).normal(size=(4, 2, 768)).astype("f4")
    spread = jax.pmap(lambda model, x: model(x, None)[0], in_axes=(None, 0))(model, x[:, None])
    assert len(spread.devices()) == 4
    np.testing.assert_allclose(np.asarray(spread)[:, 0], call(model, x, None)[0], atol=1e-5)


def score(run, store, out):
    evaluate([run], store, **SCORED)[["rmse", "count"]].to_netcdf(out)


@pytest.mark.slow
def test_a_split_sample_exchanges_borders_and_gathers_no_activation():
    on_four_devices(check_the_compiled_step)


@pytest.mark.slow
def test_a_users_own_pmap():
    on_four_devices(check_pmap)


@pytest.mark.slow
def test_three_starts_on_four_devices_are_scored_once(wave_run, wave_store, tmp_path):
    on_four_devices(score, wave_run.path, wave_store, tmp_path / "four.nc")
    score(wave_run.path, wave_store, tmp_path / "one.nc")
    four, one = (xr.load_dataset(tmp_path / name) for name in ("four.nc", "one.nc"))
    assert (four["count"] == 3).all()
    xr.testing.assert_allclose(four, one, rtol=1e-4)


def test_loader_threads_touch_no_device(wave_run, wave_store):
    with jax.transfer_guard("disallow_explicit"):
        samples = task_for(wave_run).samples(
            Store.open(wave_store), wave_run.data.train, Stage(), True
        )
        example = samples.load(np.array([0]), [np.random.default_rng(0)])
    assert {type(array) for array in example.values()} == {np.ndarray}


def test_a_batch_holds_the_examples_that_hosts_load_alone(wave_run, wave_store):
    samples = task_for(wave_run).samples(Store.open(wave_store), wave_run.data.train, Stage(), True)

    def loaded(*indices):
        return samples.load(np.array(indices), [np.random.default_rng(i) for i in indices])

    batch = loaded(5, 0, 3, 2)
    for row, index in enumerate((5, 0, 3, 2)):
        np.testing.assert_equal({name: x[[row]] for name, x in batch.items()}, loaded(index))


def test_a_rollout_of_400_steps_holds_as_much_on_the_device_as_one_of_4(wave_run, wave_store):
    from pear_jax.forecasting.trained import load

    store = Store.open(wave_store)
    rollout = load(wave_run).rollout(store.read([0, 1])[None], store.times[[1]], 400)
    held = [sum(array.nbytes for array in jax.live_arrays()) for _ in rollout]
    assert len(held) == 400
    assert max(held[4:]) <= max(held[:4])


if __name__ == "__main__":
    globals()[sys.argv[1]](*map(Path, sys.argv[2:]))
