"""Layers, augmentation and Muon give the same with the C++ kernels as with plain JAX."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.signal
from flax import nnx

from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.grids.rotation import rotate
from pear_jax.kernels import use_backend
from pear_jax.kernels.block_sparse import Block, BlockSparse, sparse_map
from pear_jax.kernels.cpu import calls
from pear_jax.kernels.cpu.library import load_kernels
from pear_jax.layers.geocyclic import Convolution, Padding
from pear_jax.layers.local_mixing import derivatives
from pear_jax.layers.ring_convolution import analyse, synthesise
from pear_jax.layers.spherical import DiscoConvolution, SpectralConvolution
from pear_jax.models.kai import InceptionMixer
from pear_jax.training.augmentation import rotate_samples
from pear_jax.training.muon import _matrices, muon
from tests.kernels.cases import assert_close, normal, with_gradients
from tests.kernels.test_derivatives import gradient, tangent
from tests.models.building import randomised

HEALPIX, TOKENS = HealpixGrid(4), LatLonGrid.equiangular(4, 12)
FINE, COARSE = LatLonGrid.equiangular(10, 20), LatLonGrid.equiangular(5, 10)


@pytest.fixture(autouse=True)
def fused():
    if not load_kernels():
        pytest.skip("no C++ compiler")
    with use_backend("auto"):
        yield


def module_case(build, shape):
    module = randomised(nnx.eval_shape(lambda: build(rngs=nnx.Rngs(0))))
    return lambda module, x: module(x), [module, *normal(shape)]


def function_case(function, shape, **settings):
    return lambda: (partial(function, **settings), normal(shape))


def mixer_case(padding):
    return partial(module_case, partial(InceptionMixer, 24, 5, padding), (2, 7, 10, 24))


RINGS = {"grid": HEALPIX, "tokens": TOKENS}
QUICK = {
    "derivatives": function_case(derivatives, (2, HEALPIX.size, 5), grid=HEALPIX),
    "mixer": mixer_case(Padding()),
}
SLOW = {
    "moments of rings": function_case(analyse, (15, 4, 4, 2, 3), **RINGS),
    "moments of cells": function_case(analyse, (3, HEALPIX.size, 20), **RINGS),
    "shapes on rings": function_case(synthesise, (4, 3, 4, 2, 27), **RINGS),
    "shapes on cells": function_case(synthesise, (4, 3, 4, 2, 18), **RINGS, on_cells=True),
    "mixer with poles": mixer_case(Padding(pole_rows=True)),
    "mixer with zeros": mixer_case(Padding(geocyclic=False)),
    "spectral": partial(module_case, partial(SpectralConvolution, FINE, 8), (2, FINE.size, 8)),
    "disco": partial(module_case, partial(DiscoConvolution, FINE, COARSE, 3), (2, FINE.size, 3)),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_values_and_gradients_match_plain_jax(name):
    function, operands = (QUICK | SLOW)[name]()
    run = jax.jit(with_gradients(function))
    assert "ffi_call" in str(run.trace(*operands).jaxpr)
    result = run(*operands)
    with use_backend("einsum"):
        assert_close(result, run(*operands))


def random_matrix(seed, inputs=300, outputs=200):
    """Blocks that overlap, with zeros at their ends; and the same as a dense matrix."""
    random, blocks, dense = np.random.default_rng(seed), [], np.zeros((outputs, inputs))
    for rows, columns, copies in random.integers(1, 50, (20, 3)):
        weights = np.triu(random.normal(size=(rows, columns)), random.integers(-20, 20))
        sources = random.integers(inputs, size=(columns, copies))
        targets = random.integers(outputs - 5, size=(rows, copies))
        blocks.append(Block(weights, sources, targets))
        np.add.at(dense, (targets[:, None], sources[None]), weights[..., None])
    return BlockSparse(blocks, inputs, outputs), dense.astype(np.float32)


@pytest.mark.parametrize(("seed", "width"), [(0, 1), (1, 23), (2, 200)])
def test_a_block_sparse_product_is_the_dense_one_and_repeats_exactly(seed, width):
    (matrix, dense), (x, y) = random_matrix(seed), normal((2, 300, width), (2, 200, width))
    assert_close(matrix.multiply(x, False), dense @ x)
    first = matrix.multiply(y, True)
    assert_close(first, dense.T @ y)
    for _ in range(3):
        np.testing.assert_array_equal(matrix.multiply(y, True), first)


def test_a_block_outside_the_matrix_is_refused():
    with pytest.raises(ValueError, match="from 0 to 2"):
        BlockSparse([Block(np.ones((1, 1)), np.array([[3]]), np.array([[0]]))], 3, 1)


@pytest.mark.slow
def test_a_sparse_map_has_higher_derivatives_and_lowers_for_accelerators():
    (matrix, dense), (xs,) = random_matrix(0), normal((2, 1, 300, 3))
    plain = partial(jnp.matmul, dense / 1)
    mapped = jax.vmap(lambda x: sparse_map(x, plain, lambda: [matrix], 3))
    for compose in (lambda f: tangent(gradient(f)), lambda f: gradient(gradient(f))):
        assert_close(jax.jit(compose(mapped))(xs / 1e3), compose(plain)(xs / 1e3), 2e-3)
    traced = jax.jit(gradient(mapped)).trace(xs)
    assert "@pear_block_sparse" in traced.lower().as_text()
    assert "@pear_" not in traced.lower(lowering_platforms=("tpu",)).as_text()


def test_a_depthwise_convolution_matches_scipy():
    build = partial(Convolution, (3, 5), 19, padding=Padding(geocyclic=False))
    function, (layer, x) = module_case(build, (1, 40, 11, 19))
    kernel, bias = np.asarray(layer.kernel[...]), np.asarray(layer.bias[...])
    wanted = [scipy.signal.correlate(x[0, ..., c], kernel[..., 0, c], "same") for c in range(19)]
    assert_close(jax.jit(function)(layer, x)[0], np.stack(wanted, axis=-1) + bias)


def test_a_depthwise_convolution_that_reaches_past_its_padding_is_refused():
    build = partial(Convolution, (11, 1), 5, padding=Padding())
    function, operands = module_case(build, (1, 3, 4, 5))
    with pytest.raises(ValueError, match="3 x 4 is too small"):
        jax.eval_shape(function, *operands)


@pytest.mark.parametrize(
    "grid",
    [HealpixGrid(16), pytest.param(LatLonGrid.equiangular(4, 75), marks=pytest.mark.slow)],
    ids=str,
)
def test_samples_turn_as_they_do_by_fourier_transforms(grid):
    (x,), degrees = normal((3, 2, 9, grid.size)), np.float32([17.3, 90, 359.9])
    found = jax.jit(rotate_samples, static_argnums=2)(x, degrees, grid)
    assert_close(found, jax.jit(jax.vmap(partial(rotate, grid=grid)))(x, degrees))


def exact_newton_schulz(x):
    left, values, right = np.linalg.svd(x.astype(np.float64), full_matrices=False)
    values /= np.linalg.norm(values) + 1e-8
    for _ in range(5):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    return left * values @ right


def test_newton_schulz_matches_its_action_on_singular_values():
    tall, wide, square, column, row = normal((700, 70), (9, 50), (48, 48), (300, 2), (2, 64))
    matrices = [
        tall * np.logspace(0, -5, 70, dtype="f4"),
        wide / 1e9,
        square,
        column @ row,
        0 * row,
    ]
    found = calls.orthogonalise(np.float32([3.4445, -4.7750, 2.0315]), *matrices)
    for result, matrix in zip(found, matrices, strict=True):
        assert_close(result, exact_newton_schulz(matrix), 2e-4)


def test_muon_takes_the_steps_and_keeps_the_state_of_optax():
    shapes = {"a/kernel": (3, 3, 4, 10), "b/kernel": (40, 2), "b/bias": (5,)}
    weights = dict(zip(shapes, normal(*shapes.values()), strict=True))
    theirs = optax.contrib.muon(
        0.1,
        weight_decay=0.3,
        adam_b2=0.9,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=_matrices,
    )

    def train(optimiser):
        def step(carry, _):
            weights, state = carry
            updates, state = optimiser.update(jax.tree.map(jnp.cos, weights), state, weights)
            return (optax.apply_updates(weights, updates), state), None

        return jax.jit(lambda: jax.lax.scan(step, (weights, theirs.init(weights)), length=3)[0])

    ours = train(muon(0.1, 0.3, 0.9))
    assert "pear_orthogonalise" in str(ours.trace().jaxpr)
    assert_close(ours(), train(theirs)(), 1e-4)
