import healpy
import jax
import numpy as np
import pytest
from flax import nnx

from pear_jax.grids import LatLonGrid
from pear_jax.layers.spherical import (
    DiscoConvolution,
    FourierAnalysis,
    PixelShuffle,
    SpectralConvolution,
)

FINE, COARSE = LatLonGrid.equiangular(8, 16), LatLonGrid.equiangular(4, 8)


@jax.jit
def apply(layer, x):
    return layer(x)


def noise(grid, width=2):
    return np.random.default_rng(0).normal(size=(1, grid.size, width)).astype(np.float32)


def turned(x, grid):
    return np.asarray(x)[:, grid.quarter_turn]


@pytest.mark.parametrize(
    ("build", "source", "target"),
    [
        (lambda rngs: SpectralConvolution(FINE, 2, rngs), FINE, FINE),
        (lambda rngs: DiscoConvolution(FINE, COARSE, 2, rngs), FINE, COARSE),
        (lambda rngs: PixelShuffle(COARSE, 2, rngs), COARSE, FINE),
    ],
    ids=["spectral", "disco", "shuffle"],
)
def test_convolutions_commute_with_turns_about_the_axis(build, source, target):
    layer, x = build(nnx.Rngs(0)), noise(source)
    expected = turned(apply(layer, x), target)
    assert np.abs(expected - apply(layer, x)).max() > 0.1
    np.testing.assert_allclose(apply(layer, turned(x, source)), expected, atol=1e-5)


def test_an_imaginary_weight_moves_its_degree_by_a_quarter_wave():
    layer, kernel = SpectralConvolution(FINE, 2, nnx.Rngs(0)), np.zeros((8, 2, 4), np.float32)
    kernel[2, 0, 3] = 1
    layer.kernel[...], layer.skip[...] = kernel, np.zeros(2, np.float32)
    place = np.cos(np.radians(FINE.cell_latitudes)) * np.exp(1j * np.radians(FINE.cell_longitudes))
    x = np.stack([(place**2 + place**3).real, place.real], axis=-1)
    expected = np.stack([0 * place.real, -(place**2).imag], axis=-1)
    np.testing.assert_allclose(apply(layer, x[None].astype(np.float32))[0], expected, atol=1e-5)


def test_disco_equals_the_sum_over_all_pairs_of_points():
    layer, x = DiscoConvolution(FINE, COARSE, 2, nnx.Rngs(0)), noise(FINE)
    points = healpy.ang2vec(FINE.cell_longitudes, FINE.cell_latitudes, lonlat=True)
    expected = []
    for centre in healpy.ang2vec(COARSE.cell_longitudes, COARSE.cell_latitudes, lonlat=True):
        east = np.cross([0, 0, 1], centre)
        heading = points @ np.cross(centre, east) + 1j * (points @ east)
        radius = np.arccos(points @ centre) / (np.pi / 3 / 2)
        turns = [np.abs(np.angle(heading / 1j**k)) / (np.pi / 2) for k in range(4)]
        ring = np.clip(1 - np.abs(radius - 1), 0, 1)
        hats = np.clip([1 - radius, *(ring * (1 - turn) for turn in turns)], 0, 1)
        weights = hats * FINE.area_weights
        expected.append((weights @ x[0] / weights.sum(axis=1, keepdims=True)).ravel())
    np.testing.assert_allclose(
        apply(layer, x)[0], np.dot(expected, layer.mix.kernel[...]), atol=1e-5
    )


def test_fan_gives_cosines_sines_and_gelus():
    y = np.asarray(apply(FourierAnalysis(2, 8, nnx.Rngs(0)), 10 * noise(COARSE)))
    np.testing.assert_allclose(y[..., :2] ** 2 + y[..., 2:4] ** 2, 1, atol=1e-5)
    assert y[..., 4:].min() > -0.2
    assert y[..., 4:].max() > 2
