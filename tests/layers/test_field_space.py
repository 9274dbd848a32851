import healpy
import jax
import numpy as np
import pytest
from flax import nnx

from pear_jax.layers.field_space_attention import (
    AxisAttention,
    BlockSize,
    FieldSpaceStack,
    harmonic_features,
)
from pear_jax.layers.multiscale import decompose
from pear_jax.layers.overlap import OverlappingMap
from pear_jax.layers.space_time_filter import SpaceTimeFilter
from tests.models.building import call, randomised

RANDOM = np.random.default_rng(0)
FIRST = np.zeros(1, int)


def drawn(build):
    return randomised(nnx.eval_shape(lambda: build(nnx.Rngs(0))))


def test_each_position_feature_is_one_harmonic_below_the_limit():
    degrees = []
    for feature in harmonic_features(3).T:
        power = healpy.anafast(healpy.reorder(feature, n2r=True), lmax=15) * np.arange(1, 33, 2)
        assert power.max() / (4 * np.pi) == pytest.approx(1, abs=0.02)
        assert power.max() > 0.99 * power.sum()
        degrees.append(power.argmax())
    assert (min(degrees), max(degrees)) == (0, 11)


def test_zero_gates_give_the_identity():
    stack = drawn(lambda rngs: FieldSpaceStack((0, 2), 1, 1, BlockSize(16, 16), rngs))
    levels = decompose(RANDOM.normal(size=(2, 192)).astype("f4"), (0, 2))
    embedding = RANDOM.normal(size=(48, 64)).astype("f4")
    assert np.abs(call(stack, levels, embedding)[2] - levels[2]).mean() > 0.1
    for gate in (stack.blocks[0].attention_gate, stack.blocks[0].mlp_gate):
        gate.set_value(np.zeros(5, "f4"))
    for zoom, level in call(stack, levels, embedding).items():
        np.testing.assert_allclose(level, levels[zoom], atol=1e-6)


@pytest.mark.parametrize("axis", [1, 2, -2])
def test_attention_reaches_along_its_axis_only(axis):
    attention = drawn(lambda rngs: AxisAttention(5, 16, axis, rngs))
    x = RANDOM.normal(size=(2, 3, 4, 12, 5)).astype("f4")
    nudged, expected = x.copy(), np.zeros(x.shape[:-1], bool)
    nudged[0, 0, 0, 0] += 1
    np.moveaxis(expected, axis % 5, 0)[:, 0, 0, 0] = True
    changed = np.abs(call(attention, nudged) - call(attention, x)).max(axis=-1) > 1e-6
    np.testing.assert_array_equal(changed, expected)


def test_the_filter_whitens_and_colours():
    points = np.stack(healpy.pix2vec(2, np.arange(48), nest=True), axis=-1)
    x = RANDOM.normal(size=(1, 1, 4000, 48)) @ np.exp(8 * (points @ points.T - 1))
    x = (x / x.std(axis=2)).astype("f4")
    layer = SpaceTimeFilter(1, channels=1, times=8, degree=2)
    layer.fit(x[0])
    white, off_diagonal = np.asarray(layer.whiten(x)), ~np.eye(48, dtype=bool)
    before, after = (np.abs(np.cov(y[0, 0].T)[off_diagonal]).max() for y in (x, white))
    assert after < 0.15 < 0.4 < before
    np.testing.assert_allclose(layer.colour(white), x, atol=1e-4)


@pytest.fixture(scope="module")
def fitted():
    """Smooth fields that vary in the north alone."""
    points = np.stack(healpy.pix2vec(4, np.arange(192), nest=True), axis=-1)
    mixing = np.exp(8 * (points @ points.T - 1)) * np.where(points[:, 2] > 0, 1, 0.01)
    x = (np.random.default_rng(1).normal(size=(1100, 192)) @ mixing).astype("f4")
    overlap = OverlappingMap(1, 21, tables=1)
    overlap.fit(x[100:], 0, rounds=30)
    return overlap, x[100:], x[:100]


def test_fitted_maps_come_near_the_best_linear_code(fitted):
    overlap, training, x = fitted
    basis = np.linalg.svd(training, full_matrices=False)[2][:48]
    best = (x - x @ basis.T @ basis).std()
    rebuild = jax.jit(lambda maps: maps.refine(maps.coarsen(x, FIRST), FIRST))
    blocks = x.reshape(100, -1, 4).mean(axis=-1).repeat(4, axis=-1)
    np.testing.assert_allclose(rebuild(OverlappingMap(1, 21, 1)), blocks, atol=1e-5)
    assert best < (x - rebuild(overlap)).std() < min(2 * best, (x - blocks).std() / 5)


def test_the_maps_gradients_are_their_transposes(fitted):
    overlap, _, x = fitted
    code = RANDOM.normal(size=(100, 48)).astype("f4")
    for function, given, weights in ((overlap.coarsen, x, code), (overlap.refine, code, x)):
        product = jax.value_and_grad(lambda y, f=function, w=weights: (f(y, FIRST) * w).sum())
        value, gradient = jax.jit(product)(given)
        np.testing.assert_allclose((gradient * given).sum(), value, rtol=1e-3)
