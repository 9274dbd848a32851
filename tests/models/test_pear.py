import jax
import numpy as np
import pytest
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, parse_grid
from pear_jax.models.interface import Signature
from pear_jax.models.pear import PearConfig


def inputs(signature, make):
    cells = signature.grid.size
    shapes = (2, signature.surface_in, cells), (2, signature.upper_in, signature.levels, cells)
    return tuple(make(shape) if shape[1] else None for shape in shapes)


@pytest.mark.parametrize(
    ("nside", "levels", "surface", "upper"),
    [(16, 13, 4, 5), (256, 13, 4, 5), (128, 0, 3, 0), (32, 5, 0, 2), (16, 4, 1, 1), (64, 1, 0, 1)],
)
def test_any_grid_and_variables_keep_their_shapes(nside, levels, surface, upper):
    signature = Signature(HealpixGrid(nside), levels, surface, upper, surface, upper)
    model = nnx.eval_shape(lambda: PearConfig(depths=(2, 2, 0)).build(signature, nnx.Rngs(0)))
    pair = inputs(signature, lambda shape: jax.ShapeDtypeStruct(shape, np.float32))
    outputs = jax.eval_shape(lambda model, pair: model(*pair), model, pair)
    assert [x and x.shape for x in outputs] == [x and x.shape for x in pair]


@pytest.mark.slow
def test_vmap_and_pmap_agree_with_a_batch():
    signature = Signature(HealpixGrid(8), 3, 1, 1, 1, 1)
    model = PearConfig(width=8, depths=(2, 0, 0), heads=1, patch=4).build(signature, nnx.Rngs(0))
    pair = inputs(signature, np.random.default_rng(0).random)
    expected = jax.jit(model.__call__)(*pair)[1]
    mapped = jax.jit(jax.vmap(model.__call__))(*(x[:, None] for x in pair))[1]
    np.testing.assert_allclose(mapped[:, 0], expected, atol=1e-5)
    spread = jax.pmap(model.__call__)(*(x[None] for x in pair))[1]
    np.testing.assert_allclose(spread[0], expected, atol=1e-5)
    with pytest.raises(InputError, match=r"must be of shape \(batch, 1, 3, 768\)"):
        model(pair[0], pair[1][..., :192])


def test_a_latitude_longitude_grid_is_refused():
    with pytest.raises(InputError, match="needs a HEALPix grid"):
        PearConfig().build(Signature(parse_grid(5), 0, 1, 0, 1, 0), nnx.Rngs(0))
