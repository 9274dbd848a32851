"""Forecasting and scoring on two processes, each with a folder and a cache of its own."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from pear_jax.cli.main import main
from pear_jax.data.times import HOUR
from tests.forecasting.opening import open_forecast
from tests.toys import finish, start_python
from tests.training.test_processes import coordinator
from tests.verification.on_hosts import commands, evaluations
from tests.verification.outside import hourly_climatology, weatherbench_forecast
from tests.verification.worlds import make_store, red_noise, times_from

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def hosts(wave_run, wave_store, store, tmp_path_factory):
    folders = [tmp_path_factory.mktemp(f"host{host}") for host in (0, 1)]
    path = tmp_path_factory.mktemp("seasons") / "seasons.zarr"
    seasons = make_store(path, times_from("2001-01-01", 220, 60 * HOUR), red_noise(220)).path
    gappy = weatherbench_forecast(starts=7, members=2)
    gappy["temperature"][5, 0, 1] = np.nan
    gappy.to_zarr(path.with_name("gappy.zarr"), zarr_format=2)
    hourly_climatology().to_netcdf(path.with_name("normal.nc"))
    shared = coordinator()[1], wave_run.path, wave_store, store.path, seasons
    processes = [
        start_python("-m", "tests.verification.on_hosts", folder, host, *shared)
        for host, folder in enumerate(folders)
    ]
    with ThreadPoolExecutor() as pool:
        outputs = list(pool.map(finish, processes))
    results = [pickle.loads((folder / "results.pickle").read_bytes()) for folder in folders]
    return SimpleNamespace(folders=folders, outputs=outputs, results=results, seasons=seasons)


def assert_same_scores(found, expected, rtol):
    assert found.attrs == expected.attrs and set(found.variables) == set(expected.variables)
    xr.testing.assert_equal(found.coords.to_dataset(), expected.coords.to_dataset())
    for name, values in expected.items():
        scale = np.abs(values.fillna(0)).max().item()
        np.testing.assert_allclose(found[name], values, rtol=rtol, atol=rtol * scale, err_msg=name)


def loaded(path):
    if path.suffix != ".grib2":
        return xr.load_dataset(path, decode_timedelta=True)
    with open_forecast(path) as forecast:
        return forecast.load()


def test_the_commands_write_what_one_host_writes(hosts, wave_run, wave_store, tmp_path):
    for out, command in commands(str(wave_run.path), str(wave_store)).items():
        assert main([*command, "--out", str(tmp_path / out)]) == 0
        name = "scores/scores.nc" if out == "scores" else out
        found, expected = (loaded(folder / name) for folder in (hosts.folders[0], tmp_path))
        assert_same_scores(found, expected, rtol=1e-3 if out == "scores" else 1e-6)
    assert "Report:" in hosts.outputs[0] and "Report:" not in hosts.outputs[1]


def test_every_host_gets_the_scores_of_one(hosts, store, empty_cache):
    expected = dict(evaluations(store.path, hosts.seasons))
    assert "start 45 blew up" in expected["failures"].warnings
    assert expected["failures"].rmse_lower.notnull().any()
    assert "The first gap" in expected["file"].warnings
    assert "annual harmonics" in expected["seasons"].notices
    for results in hosts.results:
        for name, scores in expected.items():
            assert_same_scores(results[name], scores, rtol=1e-9)
    assert_same_scores(hosts.results[1]["alone"], expected["one start"], rtol=1e-9)


def test_a_fault_on_one_host_ends_both_and_leaves_no_file(hosts):
    for results, output in zip(hosts.results, hosts.outputs, strict=True):
        assert results["taken"] == results["seeds"] == 2 and results["blown up"]
        assert "differ in their times" in results["leads"]
        for message in ("already exists", "differ in their flags", "no longer finite"):
            assert message in output
    first, second = ({path.name for path in folder.iterdir()} for folder in hosts.folders)
    assert second == {"cache", "results.pickle"}
    assert first - second == {"scores", "three.nc", "three.zarr", "one.zarr", "three.grib2"}


def test_each_host_keeps_the_whole_fit(hosts):
    first, second = (
        sorted(path.read_bytes() for path in (folder / "cache/pear-jax/baselines").iterdir())
        for folder in hosts.folders
    )
    assert first and first == second
