import numpy as np
import pytest

from pear_jax.data.fields import Fields
from pear_jax.data.mirror_signs import mirror_sign
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import HOUR
from pear_jax.data.variables import TABLE
from pear_jax.errors import InputError
from pear_jax.grids import LatLonGrid
from pear_jax.runs.config import Stage
from pear_jax.training.augmentation import Symmetries, check_mirror
from pear_jax.training.periods import choose_periods
from pear_jax.training.preparation import draft_run
from pear_jax.training.session import train
from pear_jax.training.tasks import task_for
from tests.toys import GRID, START, rows, tiny_config, waves


def store_of(path, names, **description):
    times = START + 6 * HOUR * np.arange(10)
    with write_store(path, GRID, Fields(names), **description) as writer:
        writer.append(times, waves(times)[:, : len(names)])
    return Store.open(path)


def drafted(store, *changes):
    periods = choose_periods(store, None, None)
    return draft_run(store.path.parent / "run", tiny_config(*changes), store, *periods)


@pytest.mark.parametrize(
    ("sign", "names"),
    [
        (-1, "v100 100v V50M v10n 100m_v_component_of_wind northward_sea_water_velocity tauv"),
        (-1, "surface_downward_northward_stress pv potential_vorticity strf"),
        (-1, "pv_300hPa ocean_relative_vorticity atmosphere_horizontal_streamfunction"),
        (1, "u100 100m_u_component_of_wind surface_downward_eastward_stress 10m_wind_speed"),
        (1, "tp sst tcwv swvl1 total_precipitation_6hr volumetric_soil_water_layer_1 si10"),
        (
            1,
            "atmosphere_horizontal_velocity_potential upward_air_velocity",
        ),
        (None, "vq v_850 flux_y meridional_flow wind_from_direction sea_ice_y_velocity curl"),
        (None, "square_of_northward_wind northward_derivative_of_northward_wind vorticity_std"),
    ],
)
def test_signs_of_variables_outside_the_table(sign, names):
    assert {name: mirror_sign(name) for name in names.split()} == dict.fromkeys(names.split(), sign)


def test_the_table_agrees_with_the_words_of_its_own_names():
    for variable in TABLE:
        odd = any(word in variable.name for word in ("v_component", "northward", "vorticity"))
        assert variable.mirror_sign == (-1 if odd else 1), variable.name


def test_units_give_away_a_vector():
    assert [mirror_sign("drift", units) for units in ("m/s", "N m**-2", "K")] == [None, None, 1]


def test_a_mirrored_flow_has_the_mirrored_vorticity_and_divergence():
    grid = LatLonGrid.equiangular(12, 24)
    cosine = np.cos(np.radians(grid.latitudes))[:, None]

    def derived(u, v):
        u, v = u.reshape(grid.shape), v.reshape(grid.shape)
        du, dv = (np.roll(x, -1, 1) - np.roll(x, 1, 1) for x in (u, v))
        uy, vy = (np.gradient(x * cosine, grid.latitudes, axis=0) for x in (u, v))
        return np.stack([dv / 30 - uy, du / 30 + vy]).reshape(2, -1)

    wind = np.random.default_rng(0).normal(size=(2, grid.size))
    state = np.concatenate([wind, derived(*wind)])
    signs = Fields(("u100", "v100", "vorticity", "divergence")).mirror_signs
    (mirrored,) = Symmetries(grid, ("mirror",)).apply(np.random.default_rng(0), (state, signs))
    assert not np.array_equal(mirrored, state)
    np.testing.assert_allclose(mirrored[2:], derived(*mirrored[:2]), atol=1e-9)


def test_examples_hold_v100_reversed(tmp_path):
    store = store_of(tmp_path / "wind.zarr", ("u100", "v100"))
    run = drafted(store, "augment=mirror")
    samples = task_for(run).samples(store, run.data.train, Stage(), True)
    states = samples.load(np.array([0]), [np.random.default_rng(0)])["states"][0]
    # The waves are the same in both hemispheres.
    np.testing.assert_allclose(states, store.read([0, 1]) * [[1], [-1]], 1e-6, 1e-5)


def test_an_unknown_component_is_refused_before_anything_is_written(tmp_path):
    store = store_of(
        tmp_path / "a.zarr", ("tp", "drift"), variable_attrs={"drift": {"units": "m/s"}}
    )
    with pytest.raises(InputError, match=r"sign of drift.\nPass --set augment=quarter_turns\.$"):
        train(tiny_config("augment=quarter_turns,mirror"), store.path, tmp_path / "run")
    assert not (tmp_path / "run").exists()
    check_mirror(drafted(store, "augment=mirror", "variables=tp"), resuming=False)


def test_a_static_component_is_refused_only_where_it_is_seen(tmp_path):
    store = store_of(tmp_path / "a.zarr", ("tp",), statics={"northward_slope": GRID.cell_latitudes})
    check_mirror(drafted(store, "augment=mirror"), resuming=False)
    with pytest.raises(InputError, match="sign of northward_slope"):
        check_mirror(drafted(store, "augment=mirror", "forcings=statics"), resuming=False)


@pytest.mark.slow
def test_a_run_that_began_with_an_unknown_component_resumes(tmp_path, monkeypatch, caplog):
    store = store_of(tmp_path / "a.zarr", ("vorticity_std", "vq"))
    changes = "augment=mirror", "valid_samples=0", "depths=[0,0,0]"
    with monkeypatch.context() as patch:
        patch.setattr("pear_jax.training.session.check_mirror", lambda run, resuming: None)
        train(tiny_config(*changes, "steps=1"), store.path, tmp_path / "run")
    run = train(tiny_config(*changes, "steps=2"), store.path, tmp_path / "run")
    assert len(rows(run.path)) == 2
    assert "sign of vorticity_std, vq" in caplog.text
    assert run.data.fields.mirror_signs.tolist() == [-1, 1]
