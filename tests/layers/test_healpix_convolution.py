import healpy
import jax
import numpy as np
import pytest
from flax import nnx

from pear_jax.grids import HealpixGrid
from pear_jax.layers.healpix_convolution import HealpixConvolution, pad_faces

GRID = HealpixGrid(4)
X = np.random.default_rng(0).standard_normal((2, GRID.size, 3)).astype(np.float32)


@pytest.mark.parametrize("repeat_centre", [True, False])
def test_convolution_is_a_weighted_sum_over_healpys_neighbours(repeat_centre):
    layer = HealpixConvolution(3, 5, repeat_centre=repeat_centre, rngs=nnx.Rngs(0))
    centre = np.arange(GRID.size)
    sw, w, nw, n, ne, e, se, s = healpy.get_all_neighbours(4, centre, nest=True)
    taps = np.stack([s, sw, w, se, centre, nw, e, ne, n], axis=1)
    values = X[:, np.where(taps < 0, centre[:, None], taps)]
    expected = np.einsum("bnti,tio->bno", values, np.reshape(layer.kernel[...], (9, 3, 5)))
    checked = (taps >= 0).all(axis=1) | repeat_centre
    found = np.asarray(jax.jit(lambda x: layer(x))(X))
    np.testing.assert_allclose(found[:, checked], expected[:, checked], atol=1e-5)


def test_a_corner_without_a_face_is_the_mean_of_its_two_sides():
    faces = np.asarray(jax.jit(pad_faces, static_argnums=1)(X, 1))[:, 4:8]
    np.testing.assert_allclose(faces[:, :, 0, 0], (faces[:, :, 0, 1] + faces[:, :, 1, 0]) / 2)
    np.testing.assert_allclose(faces[:, :, 5, 5], (faces[:, :, 5, 4] + faces[:, :, 4, 5]) / 2)
