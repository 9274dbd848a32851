import numpy as np
import pytest

from pear_jax.data.fields import Fields
from pear_jax.data.forcings import Forcings
from pear_jax.data.mirror_signs import reversal_sign
from pear_jax.data.store import Store
from pear_jax.data.times import GREGORIAN, HOUR
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid, spherical_harmonics
from pear_jax.runs.config import Stage
from pear_jax.training.own_loop import start_run
from pear_jax.training.reversal import Reversal
from pear_jax.training.tasks import task_for
from tests.toys import GRID, START, tiny_config

WIND = Fields((), ("u_component_of_wind", "v_component_of_wind", "vorticity", "divergence"), (850,))


def forcings_on(grid, *names):
    return Forcings(grid, (*names, "reversed"), GREGORIAN, np.zeros((0, grid.size)), WIND, None)


@pytest.mark.parametrize("grid", [HealpixGrid(8), LatLonGrid.gaussian(12)], ids=str)
def test_reversed_winds_have_the_reversed_vorticity_and_divergence(grid):
    harmonics, random = spherical_harmonics(grid, 5), np.random.default_rng(0)
    curl, spread = harmonics.analyse(random.standard_normal((2, grid.size))).at[:, 0].set(0)
    wind = harmonics.synthesise_wind(curl, spread)
    states = np.array([[*wind, *map(harmonics.synthesise, (curl, spread))]])
    before = states.copy()
    Reversal(forcings_on(grid)).apply_in_place(states, np.zeros((1, 1, grid.size), "f4"))
    derived = map(harmonics.synthesise, harmonics.analyse_wind(*states[0, :2]))
    np.testing.assert_allclose(list(derived), states[0, 2:], atol=1e-4)
    assert np.abs(states - before).mean() > 0.01


def test_the_clock_of_a_reversed_example_runs_forwards():
    forcings = forcings_on(GRID, "clock", "tide")
    backwards = forcings(START - HOUR * np.arange(3))
    Reversal(forcings).apply_in_place(np.zeros((1, 4, GRID.size), "f4"), backwards)
    np.testing.assert_allclose(
        backwards[:, :4], forcings(START + HOUR * np.arange(3))[:, :4], atol=1e-5
    )
    assert (backwards[:, 4] == 1).all()


def test_only_one_step_training_examples_are_reversed_and_waves_still_go_east(wave_store, tmp_path):
    run = start_run(tiny_config("reversal=0.5", "forcings=reversed"), wave_store, tmp_path / "run")

    def load(rollout, training):
        stage = Stage(rollout=rollout)
        samples = task_for(run).samples(Store.open(wave_store), run.data.train, stage, training)
        return samples.load(np.arange(20), [np.random.default_rng(seed) for seed in range(20)])

    batch, plain = load(1, True), load(1, False)
    marked = batch["forcings"][:, 0, 0, 0] == 1
    assert 5 <= marked.sum() <= 15
    np.testing.assert_array_equal(batch["states"][~marked], plain["states"][~marked])
    assert (batch["states"][marked] != plain["states"][marked]).any(axis=(1, 2, 3)).all()
    waves = batch["states"][:, :, 0] @ np.exp(2j * np.radians(GRID.cell_longitudes))
    np.testing.assert_allclose(np.degrees(np.angle(waves[:, 1] / waves[:, 0])), 20, atol=0.1)
    assert not plain["forcings"].any()
    assert not load(2, True)["forcings"].any()


def test_reversal_needs_its_forcing(wave_store, tmp_path):
    with pytest.raises(InputError, match="Add `reversed`"):
        start_run(tiny_config("reversal=0.5"), wave_store, tmp_path / "run")


def test_northward_and_vertical_motion_reverse_under_any_of_their_names():
    odd = ("v10", "100m_v_component_of_wind", "northward_sea_water_velocity", "w", "divergence")
    even = ("u10", "vo", "pv", "potential_vorticity", "streamfunction", "temperature", "other")
    assert set(map(reversal_sign, odd)) == {-1}
    assert set(map(reversal_sign, even)) == {1}
