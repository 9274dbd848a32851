import jax
import numpy as np
from dinosaur import primitive_equations, sigma_coordinates

from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.simulation.atmosphere import columns as air


def test_geopotential_at_the_layers_is_dinosaurs():
    rng = np.random.default_rng(0)
    temperature, humidity = rng.uniform(200, 300, (6, 3)), rng.uniform(0, 0.02, (6, 3))
    columns = air.Columns(0 * humidity, 0 * humidity, temperature, humidity, np.zeros(3))
    expected = primitive_equations.get_geopotential_on_sigma(
        temperature[::-1, None],
        humidity[::-1, None],
        nodal_orography=0,
        sigma=sigma_coordinates.SigmaCoordinates.equidistant(6),
        gravity_acceleration=9.8,
        ideal_gas_constant=air.GAS_CONSTANT,
        water_vapor_gas_constant=461,
    )
    found = jax.jit(lambda x: air.thickness(x, -np.log(air.layer_sigmas(6)), True))(columns)
    np.testing.assert_allclose(found, expected[::-1, 0], rtol=1e-5)


def test_the_standard_atmosphere_over_mountains_survives_a_round_trip():
    levels, gravity, lapse = PEAR_FIELDS.levels[:8], 9.80665, 0.0065
    heights, exponent = np.array([0.0, 1000, 4000]), air.GAS_CONSTANT * lapse / gravity
    temperature = 288.15 * (np.array(levels)[:, None] / 1013.25) ** exponent + 0 * heights
    upper = {
        air.TEMPERATURE: temperature,
        air.GEOPOTENTIAL: gravity * (288.15 - temperature) / lapse,
        air.EASTWARD: 0 * temperature + 7,
        air.NORTHWARD: 0 * temperature,
    }
    ground = gravity * heights
    found = jax.jit(
        lambda x: air.to_levels(air.from_levels(x, levels, 17, ground), levels, ground)
    )(upper)
    # The tabulated pressures of the standard atmosphere.
    np.testing.assert_allclose(found["surface_pressure"], [101325, 89875, 61640], rtol=5e-4)
    np.testing.assert_allclose(found["mean_sea_level_pressure"], 101325, rtol=5e-4)
    np.testing.assert_allclose(found["2m_temperature"], 288.15 - lapse * heights, atol=0.2)
    np.testing.assert_allclose(found[air.GEOPOTENTIAL], upper[air.GEOPOTENTIAL], atol=50)
    np.testing.assert_allclose(found[air.EASTWARD], 7)
