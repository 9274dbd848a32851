import healpy
import numpy as np
import pytest

from pear_jax.grids import HealpixGrid, LatLonGrid, parse_grid
from pear_jax.grids.regrid import regridder
from pear_jax.grids.rows import RowGrid
from tests.ingestion.files import pattern

GAUSSIAN = LatLonGrid.gaussian(24)
LENGTHS = tuple(20 + 4 * row for row in (*range(12), *range(11, -1, -1)))
GRIDS = {
    "with poles": parse_grid(5),
    "cell-centred": RowGrid(parse_grid("36x72").latitudes, (72,) * 36, (2.5,) * 36),
    "gaussian": GAUSSIAN,
    "octahedral": RowGrid(GAUSSIAN.latitudes, LENGTHS, (0.0,) * 24),
    "healpix": HealpixGrid(8),
}
TARGETS = [HealpixGrid(2), HealpixGrid(16), parse_grid(12)]


def areas(grid):
    """Worked out here: a cell reaches halfway to the next row."""
    if isinstance(grid, HealpixGrid):
        return np.ones(grid.size)
    rows, lengths = np.unique(grid.cell_latitudes, return_counts=True)
    sines = np.sin(np.radians([-90, *(rows[1:] + rows[:-1]) / 2, 90]))
    return np.repeat(np.diff(sines) / lengths, lengths)


@pytest.mark.parametrize("target", TARGETS, ids=str)
@pytest.mark.parametrize("name", GRIDS)
def test_conservative_regridding_keeps_the_global_mean(name, target):
    source = GRIDS[name]
    values = np.random.default_rng(0).exponential(size=source.size).astype("f4") ** 3
    result = regridder(source, target, "conservative")(values)
    mean = np.average(values, weights=areas(source))
    assert np.average(result, weights=areas(target)) == pytest.approx(mean, rel=1e-6)
    assert values.min() <= result.min() <= result.max() <= values.max()


@pytest.mark.parametrize("method", ["conservative", "bilinear"])
@pytest.mark.parametrize("target", TARGETS[1:], ids=str)
@pytest.mark.parametrize("name", GRIDS)
def test_a_constant_stays_and_a_smooth_field_shows_no_seam_or_hole(name, target, method):
    source = GRIDS[name]
    regrid = regridder(source, target, method)
    np.testing.assert_array_equal(regrid(np.full(source.size, 101325, "f4")), 101325)
    before, after = (pattern(g.cell_latitudes, g.cell_longitudes) for g in (source, target))
    np.testing.assert_allclose(regrid(before), after, atol=0.025 if method == "bilinear" else 0.12)


def test_overlaps_agree_with_counting_healpys_fine_cells():
    east, north = healpy.pix2ang(256, np.arange(12 * 256**2), nest=True, lonlat=True)
    values = np.random.default_rng(0).random((19, 36))
    sampled = values[np.rint(north / 10 + 9).astype(int), np.rint(east / 10).astype(int) % 36]
    found = regridder(parse_grid(10), HealpixGrid(4))(values.ravel())
    np.testing.assert_allclose(found, sampled.reshape(192, -1).mean(axis=1), atol=6e-3)


def test_many_large_fields_give_what_each_gives_alone():
    regrid = regridder(parse_grid(5), HealpixGrid(64))
    fields = np.random.default_rng(0).random((2, 3, 37 * 72), np.float32)
    np.testing.assert_array_equal(regrid(fields), [[regrid(one) for one in row] for row in fields])


def test_auto_conserves_from_finer_grids_and_interpolates_from_coarser_ones():
    methods = [regridder(parse_grid(5), HealpixGrid(nside)).method for nside in (8, 16)]
    assert methods == ["conservative", "bilinear"]
