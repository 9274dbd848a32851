import itertools

import jax
import numpy as np
import pytest
from dinosaur.spherical_harmonic import vor_div_to_uv_nodal

from pear_jax.data.fields import PEAR_FIELDS, Fields
from pear_jax.data.times import DAY, parse_time
from pear_jax.simulation import simulator
from pear_jax.simulation.atmosphere import columns as air
from pear_jax.simulation.atmosphere.dynamics import decode, gaussian_grid

earth = pytest.importorskip("pear_jax.simulation.atmosphere.earth", reason="jcm is not installed")
pytestmark = pytest.mark.slow
GRID = gaussian_grid(31)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """A day of weather after one of spin-up, with the model and its last state."""
    seen, trajectory = {}, earth.Earth.trajectory

    def watched(model, *arguments):
        for state in trajectory(model, *arguments):
            seen.update(model=model, state=state)
            yield state

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(earth.Earth, "spin_up", DAY)
        patch.setattr(earth.Earth, "trajectory", watched)
        path = tmp_path_factory.mktemp("earth") / "earth.zarr"
        return simulator.simulate(path, GRID, 1, atmosphere="earth"), seen["model"], seen["state"]


def at(values, latitude, longitude):
    distance = np.hypot(GRID.cell_latitudes - latitude, GRID.cell_longitudes - longitude)
    return values[..., distance.argmin()]


def test_the_store_has_the_earths_geography_and_its_january(simulated):
    store, _, state = simulated
    assert (store.simulated, store.fields, store.times.size) == (True, PEAR_FIELDS, 4)
    assert store.times[0] == parse_time("2001-01-01")
    assert state.time.to_datetime64() == np.datetime64(int(store.times[-1]), "s")
    ground, land = store.read_static(["geopotential_at_surface", "land_sea_mask"])
    assert at(ground, 33, 88) > 4000 * 9.81 > 300 * 9.81 > abs(at(ground, 0, 200))
    assert (at(land, 20, 15), at(land, 0, 200)) == pytest.approx((1, 0))
    assert np.mean(land * GRID.area_weights) == pytest.approx(0.29, abs=0.03)
    surface = Fields(("mean_sea_level_pressure", "2m_temperature"))
    pressure, temperature = store.read([3], surface)[0]
    assert np.mean(pressure * GRID.area_weights) == pytest.approx(101_200, abs=200)
    assert at(temperature, 62, 120) < at(temperature, -25, 135) - 10


def test_the_fields_are_those_that_jcm_sees(simulated):
    store, model, state = simulated
    spectral = model.model.coords.horizontal
    dynamics = spectral.clip_wavenumbers(state.dynamics)  # The physics spills into degree 32.
    on_grid = jax.jit(model.model.dycore.to_physics_state)
    theirs = on_grid(dynamics)
    # The geopotential that the dynamics feel is that of dry air.
    dry = on_grid(dynamics.replace(tracers=jax.tree.map(np.zeros_like, dynamics.tracers)))
    # jcm drops the last degree of u cos(latitude), which gives it spurious winds at the poles.
    u, v = vor_div_to_uv_nodal(spectral, dynamics.vorticity, dynamics.divergence, clip=False)
    theirs = theirs.copy(u_wind=u, v_wind=v)

    def cells(x):
        return np.asarray(x)[::-1].swapaxes(1, 2).reshape(len(x), -1)

    ours = decode(dynamics, GRID, 31, 1 / spectral.radius)
    names = ("u_wind", "v_wind", "temperature", "specific_humidity")
    for found, name in zip(ours, names, strict=False):
        expected = cells(getattr(theirs, name))
        np.testing.assert_allclose(found, expected, atol=2e-3 * expected.std(), err_msg=name)

    # Linear in the logarithm of pressure between jcm's own layers, which is good to some metres.
    logarithms = np.log(model.sigmas * 1000 * cells(theirs.normalized_surface_pressure[None]))
    for name, layers, tolerance in (
        (air.GEOPOTENTIAL, dry.geopotential, 150),
        (air.EASTWARD, theirs.u_wind, 0.05),
    ):
        columns = zip(-logarithms.T, cells(layers).T, strict=True)
        expected = list(itertools.starmap(lambda x, y: np.interp(-np.log(400), x, y), columns))
        found = store.read([3], Fields((), (name,), (400,)))[0, 0]
        np.testing.assert_allclose(found, expected, atol=tolerance, err_msg=name)
