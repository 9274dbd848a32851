import re

import numpy as np
import pytest
from healpy.projector import MollweideProj

from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.reports.charts import Axis, Line, chart
from pear_jax.reports.globe import pixel_cells, project
from pear_jax.reports.style import LineStyle, number
from pear_jax.reports.tables import as_text

LATITUDES, LONGITUDES = np.random.default_rng(0).uniform([-75, -165], [75, 165], (200, 2)).T


def test_the_projection_is_mollweides_with_east_to_the_right():
    x, y = MollweideProj(flipconv="geo").ang2xy(LONGITUDES, LATITUDES, lonlat=True)
    np.testing.assert_allclose(
        project(LATITUDES, LONGITUDES), [200 + 100 * x, 100 - 100 * y], atol=0.1
    )


@pytest.mark.parametrize("grid", [HealpixGrid(64), LatLonGrid.equiangular(181, 360)], ids=str)
def test_cells_lie_under_the_outlines_of_their_place(grid):
    columns, rows = np.array(project(LATITUDES, LONGITUDES), int)
    cells = pixel_cells(grid)[rows, columns]
    np.testing.assert_allclose(grid.cell_latitudes[cells], LATITUDES, atol=1.5)
    np.testing.assert_allclose((grid.cell_longitudes[cells] + 180) % 360 - 180, LONGITUDES, atol=4)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_a_point_is_where_the_ticks_say(seed, log):
    generator = np.random.default_rng(seed)
    spread = 10 ** generator.uniform(0, 4, 5) if log else generator.normal(seed % 3 * 50, 1, 5)
    values = spread * 10.0 ** generator.integers(-12, 9)
    line = Line("line", LineStyle("#000"), np.arange(5.0), values)
    drawn = chart("title", [line], Axis(), Axis(log=log))
    ticks = re.findall(r'y="(\d+)" class="y">([^<]+)', drawn)
    heights, labels = np.array([(y, text.replace(",", "")) for y, text in ticks], float).T
    scale = np.log10 if log else np.asarray
    expected = np.polyval(np.polyfit(scale(labels), heights, 1), scale(values))
    points = re.search(r'polyline points="([^"]+)', drawn)[1].split()
    np.testing.assert_allclose([float(point.split(",")[1]) for point in points], expected, atol=2)


def test_a_chart_without_finite_points_is_left_out():
    assert not chart("", [Line("", LineStyle(""), np.ones(2), np.full(2, np.nan))], Axis(), Axis())


@pytest.mark.parametrize(
    ("value", "text"), [(252.4, "252"), (101325, "101,325"), (0.5, "0.500"), (3.21e-5, "3.21e-5")]
)
def test_numbers_keep_three_digits(value, text):
    assert number(value) == text


@pytest.mark.parametrize("text", ["=A1", "+1", "-1", "@SUM(A1)", "  =A1", "\tx"])
def test_formulas_are_quoted(text):
    assert as_text(text) == f"'{text}"
