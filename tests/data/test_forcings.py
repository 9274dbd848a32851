import numpy as np
import pytest

from pear_jax.data.fields import Fields
from pear_jax.data.forcings import Forcings
from pear_jax.data.times import GREGORIAN, HOUR, parse_time
from pear_jax.grids import HealpixGrid

GRID = HealpixGrid(64)


def forcing(names, *times):
    statics = np.stack([GRID.cell_latitudes, np.full(GRID.size, 3.0)])
    return Forcings(GRID, names, GREGORIAN, statics, Fields(), statics[:0])(np.array(times))


@pytest.mark.parametrize(
    ("time", "latitude", "longitude", "distance"),
    [("2021-06-21T12:00", 23.44, 0.5, 1.0163), ("2021-11-03T06:00", -15.1, 85.9, 0.9920)],
)
def test_the_sun_stands_where_the_almanac_has_it(time, latitude, longitude, distance):
    sun = forcing(("solar",), parse_time(time))[0, 0]
    overhead = GRID.cell_latitudes[sun.argmax()], GRID.cell_longitudes[sun.argmax()]
    assert overhead == pytest.approx((latitude, longitude), abs=1)
    # A sphere intercepts a disc's worth of light over four times the area.
    assert sun.mean() == pytest.approx(0.25 / distance**2, rel=2e-3)


def test_the_clock_moves_west_by_a_quarter_turn_in_six_hours():
    now, later = forcing(("clock", "tide"), 0, 6 * HOUR)
    np.testing.assert_allclose(later[:, GRID.quarter_turn], now, atol=1e-5)


def test_statics_are_scaled_even_when_constant():
    varying, constant = forcing(("statics",), 0)[0]
    assert (varying.mean(), varying.std()) == pytest.approx((0, 1), abs=1e-5)
    assert not constant.any()
