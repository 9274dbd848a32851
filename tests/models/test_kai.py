import dataclasses
import math

import jax
import jax.extend
import numpy as np
import pytest
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.kernels import use_backend
from pear_jax.layers.geocyclic import Padding
from pear_jax.models.interface import Signature
from pear_jax.models.kai import InceptionBlock, InceptionMixer, KaiConfig
from tests.models.building import abstract, call, parameters, randomised

TINY = KaiConfig(widths=(8, 8), depths=(1, 0), band=3, layer_scale=1.0)
PAPER = Signature(LatLonGrid.equiangular(72, 144), 12, 7, 5, 7, 5)


def multiply_adds(jaxpr):
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("dot_general", "conv_general_dilated"):
            kernel, result = equation.invars[1].aval, equation.outvars[0].aval
            total += result.size * math.prod(kernel.shape[:-1])
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            total += equation.params.get("length", 1) * multiply_adds(inner)
    return total


@pytest.mark.parametrize(
    ("head", "count", "gflops"), [("dense", 7_595_093, 156.72), ("separable", 6_851_189, 141.3)]
)
def test_parameters_and_operations_are_the_published_ones(head, count, gflops):
    model = abstract(KaiConfig(head=head), PAPER)
    inputs = np.zeros((1, 7, 72 * 144), np.float32), np.zeros((1, 5, 12, 72 * 144), np.float32)
    with use_backend("einsum"):
        traced = jax.make_jaxpr(lambda model: model(*inputs))(model)
    assert parameters(model) == count
    assert round(2e-9 * multiply_adds(traced.jaxpr), 2) == gflops


@pytest.mark.parametrize(
    ("changes", "commutes"),
    [
        ({}, True),
        ({"padding": "zeros"}, False),
        ({"downsample": True, "activation": "leaky_relu", "channel_mixer": "conv_mlp"}, True),
    ],
)
def test_only_geocyclic_padding_commutes_with_a_roll_in_longitude(changes, commutes):
    signature = Signature(LatLonGrid.equiangular(4, 12), 0, 2, 0, 2, 0)
    model = randomised(abstract(dataclasses.replace(TINY, **changes), signature))
    field = np.random.default_rng(0).normal(size=(2, 4, 12)).astype(np.float32)
    shift = 2 if changes.get("downsample") else 5
    pair = np.stack([field, np.roll(field, shift, axis=-1)])
    plain, rolled = np.reshape(call(model, pair.reshape(2, 2, -1), None)[0], pair.shape)
    assert np.allclose(np.roll(plain, shift, axis=-1), rolled, atol=1e-4) == commutes


@pytest.mark.parametrize("rows", [8, 9])
def test_padding_continues_a_smooth_field_over_the_poles(rows):
    grid = LatLonGrid.equiangular(rows, 16)

    def field(margin):
        spacing = grid.latitudes[1] - grid.latitudes[0]
        north = np.radians(grid.latitudes[0] + spacing * np.arange(-margin, rows + margin))[:, None]
        east = np.radians(22.5 * np.arange(-margin, 16 + margin))
        x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        return (x + 2 * y * z + z)[None, ..., None]

    padded = jax.jit(lambda x: Padding(pole_rows=grid.has_poles)(x, 5, 5))(field(0))
    np.testing.assert_allclose(padded, field(5), atol=1e-6)


@pytest.mark.parametrize("width", [8, 48])
def test_the_mixer_keeps_most_channels_and_spreads_the_rest_in_three_shapes(width):
    mixer = randomised(nnx.eval_shape(lambda: InceptionMixer(width, 11, Padding(), nnx.Rngs(0))))
    images = np.zeros((2, 13, 14, width), np.float32)
    images[1, 6, 6] = 1
    rest, struck = np.asarray(call(mixer, images))
    touched = struck != rest
    spans = [(touched[..., c].any(1).sum(), touched[..., c].any(0).sum()) for c in range(width)]
    share = width // 8
    assert spans[5 * share :] == [(3, 3)] * share + [(1, 11)] * share + [(11, 1)] * share
    np.testing.assert_array_equal(struck[..., : 5 * share], images[1, ..., : 5 * share])


def test_a_block_without_layer_scale_is_the_identity():
    block = randomised(nnx.eval_shape(lambda: InceptionBlock(TINY, 8, Padding(), nnx.Rngs(0))))
    x = np.random.default_rng(0).normal(size=(1, 4, 6, 8)).astype(np.float32)
    assert not np.allclose(call(block, x), x)
    block.layer_scale.set_value(np.zeros(8, np.float32))
    np.testing.assert_array_equal(call(block, x), x)


@pytest.mark.parametrize(
    ("grid", "downsample"),
    [
        (HealpixGrid(8), False),
        (LatLonGrid.equiangular(8, 15), False),
        (LatLonGrid.equiangular(9, 16), True),
    ],
)
def test_a_grid_that_cannot_be_padded_is_refused(grid, downsample):
    with pytest.raises(InputError, match="--grid 72x144"):
        abstract(dataclasses.replace(TINY, downsample=downsample), Signature(grid, 0, 1, 0, 1, 0))
