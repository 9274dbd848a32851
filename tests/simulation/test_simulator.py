import sys

import jax
import numpy as np
import pytest

from pear_jax.cli.main import main
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter
from pear_jax.data.times import HOUR
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.simulation import restarts, simulator
from pear_jax.simulation.atmosphere import columns as air
from pear_jax.simulation.atmosphere.held_suarez import HeldSuarez

COARSE = ["--nside", "4", "--days", "1", "--step", "2h", "--truncation", "10", "--layers", "4"]
RANGES = {
    "mean_sea_level_pressure": (94e3, 106e3),
    "2m_temperature": (230, 320),
    "geopotential": (-6e3, 21e4),
    "specific_humidity": (1e-8, 0.04),
    "temperature": (180, 320),
}


def simulated(path, *flags):
    assert main(["simulate", "--out", str(path), *COARSE, *flags]) == 0
    return Store.open(path)


def everything(store):
    return store.read(np.arange(store.times.size))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("simulated") / "coarse.zarr")


@pytest.mark.slow
def test_the_store_is_marked_and_holds_plausible_weather(store):
    assert store.simulated
    assert (store.grid, store.fields) == (HealpixGrid(4), PEAR_FIELDS)
    assert np.diff(store.times).tolist() == [2 * HOUR] * 11
    states = everything(store)
    for name in PEAR_FIELDS.variables:
        least, most = RANGES.get(name, (-120, 120))
        values = states[:, PEAR_FIELDS.span(name)]
        assert least < values.min() < values.max() < most, name
    assert states[-1, PEAR_FIELDS.span(air.HUMIDITY)][0].mean() > 0.005
    assert states[-1, PEAR_FIELDS.span(air.NORTHWARD)].std() > 1
    assert (np.diff(states[:, PEAR_FIELDS.span(air.GEOPOTENTIAL)], axis=1) > 0).all()


@pytest.mark.slow
def test_the_seed_alone_picks_the_weather(store, tmp_path):
    np.testing.assert_array_equal(everything(simulated(tmp_path / "same")), everything(store))
    other = everything(simulated(tmp_path / "other", "--seed", "1"))
    assert np.abs(other - everything(store))[:, 0].max() > 100


@pytest.mark.slow
def test_the_same_settings_keep_the_store_and_others_do_not_replace_it(store, monkeypatch, capsys):
    monkeypatch.delattr(HeldSuarez, "integrator")
    simulated(store.path)
    assert main(["simulate", "--out", str(store.path), *COARSE, "--seed", "1"]) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.slow
def test_the_physics_is_symmetric_about_the_axis():
    model = HeldSuarez(10, 4)
    dynamics, turn = model.dynamics, model.dynamics.grid.quarter_turn
    advance = dynamics.integrator(6 * HOUR, HOUR, model._physics)
    forecast = jax.jit(lambda x: dynamics.decode(advance(dynamics.encode(x)), dynamics.grid))
    noise = np.random.default_rng(0).normal(size=(5, 4, turn.size)).astype(np.float32)
    start = air.Columns(*5 * noise[:2], 280 + noise[2], 0.01 * noise[3] ** 2, 1e-3 * noise[4, 0])
    turned = forecast(air.Columns(*(x[..., turn] for x in start)))
    for found, plain in zip(turned, forecast(start), strict=True):
        np.testing.assert_allclose(found, np.asarray(plain)[..., turn], atol=1e-3 * plain.std())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"days": 0.1}, "hold no step"),
        ({"days": float("nan")}, "--days"),
        ({"seed": -1}, "--seed"),
        ({"truncation": 2000}, "Use 10 to 170"),
        ({"grid": "H4096"}, "past the limit"),
        ({"atmosphere": "mars"}, "earth"),
        ({"atmosphere": "earth", "truncation": 42}, "T31 with 8 layers"),
    ],
)
def test_bad_settings_are_refused_before_any_work(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        simulator.simulate(tmp_path / "out", **settings)
    assert not list(tmp_path.iterdir())


def test_the_earth_says_how_to_install_jcm(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jcm", None)
    with pytest.raises(InputError, match="EXTRAS=earth"):
        simulator.simulate(tmp_path / "out", atmosphere="earth")


@pytest.mark.slow
def test_a_stopped_simulation_goes_on_to_the_same_bits(store, tmp_path, monkeypatch, capsys):
    append, written = StoreWriter.append, []

    def stopping(writer, times, states):
        written.append(int(times[0]))
        if len(written) == 5:
            raise KeyboardInterrupt
        append(writer, times, states)

    monkeypatch.setattr(StoreWriter, "append", stopping)
    monkeypatch.setattr(restarts, "_SECONDS_APART", 0)
    assert main(["simulate", "--out", str(tmp_path / "out"), *COARSE]) == 130
    assert not (tmp_path / "out").exists()
    assert main(["simulate", "--out", str(tmp_path / "out"), *COARSE, "--seed", "1"]) == 2
    assert "Restore them to resume" in capsys.readouterr().err
    np.testing.assert_array_equal(everything(simulated(tmp_path / "out")), everything(store))
    assert written[5:] == store.times[4:].tolist()
    assert "Resuming at 2001-01-01T08:00" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_restart_file_serves_only_its_own_simulation(tmp_path):
    path, state = tmp_path / "restart.npz", {"wind": np.arange(3.0), "step": np.int32(7)}
    assert restarts.Restarts(path, "ours").read(state) is None
    restarts.Restarts(path, "ours").write(5, state)
    np.testing.assert_equal(restarts.Restarts(path, "ours").read(state), (5, state))
    assert restarts.Restarts(path, "theirs").read(state) is None
    assert restarts.Restarts(path, "ours").read(state | {"wind": np.zeros(4)}) is None
    path.write_bytes(path.read_bytes()[:-40])
    assert restarts.Restarts(path, "ours").read(state) is None
