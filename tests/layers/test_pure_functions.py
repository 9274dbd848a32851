"""The public pure functions against healpy and analytic cases, under `jit` and under `pmap`."""

import chex
import healpy
import jax
import numpy as np
import pytest
import scipy.special

from pear_jax import grids, layers
from pear_jax.grids import HealpixGrid, parse_grid
from pear_jax.layers import HealpixWindows
from tests.toys import finish, start_python

NSIDE = 4
GRID = HealpixGrid(NSIDE)
CELLS = np.arange(GRID.size)
NUMBERS = CELLS.astype(np.float32)[None, :, None]
"""Features that hold their own cell's number."""

variants = chex.variants(with_jit=True, with_pmap=True)


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def wave(grid, degrees_east=0):
    """A spherical harmonic of degree and order 1, with a mean square of 1/3."""
    longitudes = np.radians(grid.cell_longitudes - degrees_east)
    return (np.cos(np.radians(grid.cell_latitudes)) * np.cos(longitudes)).astype(np.float32)


class TestPureFunctions(chex.TestCase):
    @variants
    def test_orders_match_healpy(self):
        x = normal(GRID.size)
        ring, nested = self.variant(
            lambda x: (grids.nested_to_ring(x), grids.ring_to_nested(x[:, None], axis=0))
        )(x)
        np.testing.assert_array_equal(ring, healpy.reorder(x, n2r=True))
        np.testing.assert_array_equal(nested[:, 0], healpy.reorder(x, r2n=True))

    @variants
    def test_a_window_holds_the_descendants_of_one_cell(self):
        windows = HealpixWindows(GRID, window=4)
        cells = np.asarray(self.variant(windows.partition)(NUMBERS), int)[0, ..., 0]
        parents = healpy.vec2pix(NSIDE // 2, *healpy.pix2vec(NSIDE, cells, nest=True), nest=True)
        np.testing.assert_array_equal(parents, np.arange(48)[:, None].repeat(4, axis=1))

    @variants
    def test_the_shift_moves_each_ring_west(self):
        sources = self.variant(HealpixWindows(GRID, window=16).shift)(NUMBERS)
        longitude, latitude = healpy.pix2ang(NSIDE, CELLS, nest=True, lonlat=True)
        lengths = healpy.ringinfo(NSIDE, healpy.pix2ring(NSIDE, CELLS, nest=True))[1]
        east = healpy.ang2pix(NSIDE, longitude + 2 * 360 / lengths, latitude, True, lonlat=True)
        np.testing.assert_array_equal(sources[0, :, 0], east)

    @variants
    def test_the_published_shift_rolls_the_ring_order_and_masks_what_wraps(self):
        windows = HealpixWindows(GRID, window=16, shifted=True, levels=4, flat_roll=True)
        x = (1000 * np.arange(4)[:, None, None] + NUMBERS).astype(np.float32)[None]

        @self.variant
        def run(x):
            cut = windows.partition(x)
            return windows.shift(x), cut, windows.labels(), windows.merge(cut)

        shifted, cut, labels, merged = map(np.asarray, run(x))
        rolled = np.roll(healpy.reorder(x[0, ..., 0], n2r=True), (-1, -2), axis=(0, 1))
        np.testing.assert_array_equal(shifted[0, ..., 0], healpy.reorder(rolled, r2n=True))
        np.testing.assert_array_equal(merged, x)
        level, cell = np.divmod(cut[0, ..., 0].astype(int), 1000)
        for apart in (level, GRID.cell_latitudes[cell] / 100):
            far = np.abs(apart[:, :, None] - apart[:, None]) > 1
            assert far.any() and not (far & (labels[:, :, None] == labels[:, None])).any()

    @variants
    def test_attention_is_a_softmax_over_tokens_of_equal_label(self):
        qkv, bias = normal(1, 1, 6, 3, 1, 4), normal(1, 1, 6, 6)
        labels = np.array([[0, 1, 0, 0, 1, 2]])
        query, key, value = qkv[0, 0, :, :, 0].swapaxes(0, 1)
        scores = np.where(labels == labels.T, query @ key.T / 2 + bias[0, 0], -np.inf)
        attended = self.variant(layers.window_attention)(qkv, bias, labels)
        expected = scipy.special.softmax(scores, axis=1) @ value
        np.testing.assert_allclose(attended[0, 0, :, 0], expected, atol=1e-5)

    @variants
    def test_children_merge_into_healpys_parent_and_split_again(self):
        x = normal(GRID.size, 2)
        merged = np.asarray(self.variant(layers.merge_children)(x))
        parents = healpy.ud_grade(x[:, 1], NSIDE // 2, order_in="NESTED")
        np.testing.assert_allclose(merged[:, 1::2].mean(axis=1), parents, atol=1e-6)
        np.testing.assert_array_equal(self.variant(layers.split_children)(merged), x)

    @variants
    def test_padding_and_convolution_reach_healpys_neighbours(self):
        faces = np.asarray(self.variant(lambda x: layers.pad_faces(x, 1))(NUMBERS))[0, ..., 0]
        neighbours = healpy.get_all_neighbours(NSIDE, CELLS, nest=True)
        north_east = neighbours[4]
        np.testing.assert_array_equal(
            faces[:, 2:, 1:-1], north_east[faces[:, 1:-1, 1:-1].astype(int)]
        )
        kernel = np.zeros((3, 3, 1, 1), np.float32)
        kernel[2, 1], kernel[1, 2] = 1, 1000
        convolved = self.variant(layers.convolve_faces)(NUMBERS, kernel)
        np.testing.assert_array_equal(convolved[0, :, 0], north_east + 1000 * neighbours[2])

    @variants
    def test_a_permutation_has_its_inverse_as_gradient(self):
        @self.variant
        def run(x):
            y, pull_back = jax.vjp(lambda x: layers.permute_tokens(x, GRID.nested_index), x)
            return y, *pull_back(x)

        y, gradient = run(NUMBERS)
        np.testing.assert_array_equal(y[0, :, 0], healpy.ring2nest(NSIDE, CELLS))
        np.testing.assert_array_equal(gradient[0, :, 0], healpy.nest2ring(NSIDE, CELLS))

    @variants
    def test_rotation_turns_a_wave_east(self):
        turned = self.variant(lambda x, angle: grids.rotate(x, angle, GRID))(wave(GRID), 17.0)
        np.testing.assert_allclose(turned, wave(GRID, 17), atol=1e-5)

    @variants
    def test_a_harmonic_has_all_its_power_at_its_degree(self):
        power = self.variant(grids.spherical_harmonics(GRID, 2).power)(wave(GRID))
        np.testing.assert_allclose(power, [0, 1 / 3, 0], atol=1e-6)

    @variants
    def test_regridding_averages_and_interpolates_as_healpy_does(self):
        x, image, parents = normal(2, GRID.size, 3), parse_grid("20x40"), HealpixGrid(NSIDE // 2)
        coarse, fine = self.variant(
            lambda x: (layers.regrid(x, GRID, parents), layers.regrid(x, GRID, image))
        )(x)
        field, places = x[1, :, 2], (image.cell_longitudes, image.cell_latitudes)
        means = healpy.ud_grade(field, NSIDE // 2, order_in="NESTED")
        np.testing.assert_allclose(coarse[1, :, 2], means, atol=1e-5)
        between = healpy.get_interp_val(field, *places, nest=True, lonlat=True)
        np.testing.assert_allclose(fine[1, :, 2], between, atol=1e-5)


def test_a_permutations_gradient_is_no_scatter_even_in_a_batch():
    def loss(x):
        return jax.vmap(lambda x: layers.permute_tokens(x, GRID.ring_index))(x).var()

    program = jax.jit(jax.grad(loss)).lower(NUMBERS).as_text()
    assert "gather" in program and "scatter" not in program


@pytest.mark.slow
def test_the_pmap_variants_on_two_devices():
    """chex skips them where there is one."""
    output = finish(start_python("-m", "pytest", __file__, "-q", "-k", "with_pmap", devices=2))
    assert "passed" in output and "skipped" not in output
