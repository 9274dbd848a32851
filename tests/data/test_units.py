import pytest

from pear_jax.data import units
from pear_jax.data.variables import TABLE, lookup


@pytest.mark.parametrize(
    ("quantity", "spellings", "one_in_si"),
    [
        (units.GEOPOTENTIAL, ["m**2 s**-2", "m^2/s^2", "m2s-2", "m² s⁻²", "J kg-1"], 1),
        (units.GEOPOTENTIAL, ["gpm", "Meters", "geopotential metres"], 9.80665),
        (units.PRESSURE, ["hPa", "mb", "millibars"], 100),
        (units.TEMPERATURE, ["°C", "deg_C", "Celsius", "degrees Celsius"], 274.15),
        (units.TEMPERATURE, ["degK", "degrees Kelvin"], 1),
        (units.MASS_RATIO, ["1", "kg/kg", "kgkg-1", "g/g"], 1),
        (units.MASS_RATIO, ["g kg**-1", "grams/kg", "1e-3"], 1e-3),
        (units.SPEED, ["m/s", "ms-1", "m.s-1", "meters per second"], 1),
        (units.FRACTION, ["(0 - 1)", "Proportion"], 1),
        (units.RATE, ["1/s", "s**-1", "/s"], 1),
    ],
)
def test_spellings(quantity, spellings, one_in_si):
    for text in spellings:
        assert units.find_unit(text, quantity)(1) == pytest.approx(one_in_si), text


@pytest.mark.parametrize("text", ["10**-5 s-1", "1e-5 s-1", "m s-1", "s", "day-1", "1.0e-5/s"])
def test_a_unit_with_a_factor_or_another_dimension_is_not_taken(text):
    assert units.find_unit(text, units.RATE) is None


def test_no_alias_names_two_variables():
    for variable in TABLE:
        assert {lookup(alias.upper()) for alias in variable.aliases.split()} == {variable}
