from itertools import pairwise

import healpy
import numpy as np
import pytest

from pear_jax.layers import multiscale as m

ZOOMS = [(0, 2, 3), (1, 2, 3), (0, 3), (3,)]


def field(zoom, seed=0):
    return np.random.default_rng([seed, zoom]).normal(size=(2, 12 * 4**zoom)).astype("f4")


def assert_same(first, second):
    assert first.keys() == second.keys()
    for zoom in first:
        np.testing.assert_allclose(first[zoom], second[zoom], atol=1e-5)


@pytest.mark.parametrize("zoom", range(5))
def test_changing_zoom_agrees_with_healpy(zoom):
    expected = healpy.ud_grade(field(2), 2**zoom, order_in="NEST", order_out="NEST")
    np.testing.assert_allclose(m.to_zoom(field(2), zoom), expected, atol=1e-6)
    assert m.zoom_of(expected) == zoom


@pytest.mark.parametrize("zooms", ZOOMS)
def test_decomposition_inverts_and_splits_the_mean_square(zooms):
    x = field(3)
    levels = m.decompose(x, zooms)
    np.testing.assert_allclose(m.recompose(levels), x, atol=1e-6)
    for coarse, fine in pairwise(zooms):
        np.testing.assert_allclose(m.to_zoom(levels[fine], coarse), 0, atol=1e-6)
    assert sum((level**2).mean() for level in levels.values()) == pytest.approx((x**2).mean())


@pytest.mark.parametrize("zooms", ZOOMS)
def test_conservation_is_the_decomposition_of_the_sum(zooms):
    levels = {zoom: field(zoom) for zoom in zooms}
    conserved = m.conserve_scales(levels)
    assert_same(conserved, m.decompose(m.recompose(levels), zooms))
    assert_same(m.conserve_scales(conserved), conserved)


@pytest.mark.parametrize(("token_zoom", "width"), [(0, 1 + 16 + 64), (2, 1 + 1 + 4)])
def test_tokens_hold_a_cells_family_and_invert(token_zoom, width):
    levels = {zoom: field(zoom) for zoom in (0, 2, 3)}
    tokens = np.asarray(m.tokenise(levels, token_zoom))
    assert (
        tokens.shape
        == (2, 12 * 4**token_zoom, width)
        == (*tokens.shape[:2], m.token_width(levels, token_zoom))
    )
    np.testing.assert_array_equal(tokens[:, -1, 0], levels[0][:, -1])
    np.testing.assert_array_equal(tokens[:, -1, -4:], levels[3][:, -4:])
    assert_same(m.untokenise(tokens, levels), levels)
    assert_same(m.split_levels(m.join_levels(levels), levels), levels)


def test_the_papers_compression_and_decompression():
    """Its zooms 6, 7 and 8 are 1, 2 and 3 here: 88 and 96 parameters."""
    levels, random = {zoom: field(zoom) for zoom in (1, 2, 3)}, np.random.default_rng(1)
    down, up = random.normal(size=(22, 4)), random.normal(size=(6, 16))
    assert (down.size, up.size) == (88, 96)

    small = m.compress_levels(levels, down[:-1], down[-1], patch_zoom=1)
    patch = [levels[1][0, 5], *levels[2][0, 20:24], *levels[3][0, 80:96], 1]
    np.testing.assert_allclose(small[2][0, 20:24], patch @ down, atol=1e-5)
    assert small.keys() == {1, 2} and small[1] is levels[1]

    large = m.decompress_levels(small, up[:-1], up[-1], patch_zoom=1)
    patch = [small[1][0, 5], *small[2][0, 20:24], 1]
    np.testing.assert_allclose(large[3][0, 80:96], patch @ up, atol=1e-4)
    assert large.keys() == {1, 2, 3} and large[2] is small[2]
