from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.models.interface import Signature
from pear_jax.models.smgno import SmgnoConfig, v_cycle

TINY = SmgnoConfig(width=4, cycles=1, coarsenings=1, blocks=1)


def laplacian(size):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def poisson_level(size):
    """Damped Jacobi, linear interpolation and its transpose, on a line with fixed ends."""
    hats = np.clip(1 - np.abs(np.arange(size)[:, None] - np.arange(1, size, 2)) / 2, 0, 1)
    return SimpleNamespace(
        **dict.fromkeys(("system_down", "system_across", "system_up"), laplacian(size).dot),
        **dict.fromkeys(("smooth_down", "smooth_up"), lambda residual: residual / 3),
        project=lambda u: np.zeros(size // 2),
        restrict=(2 * hats.T).dot,
        prolong=hats.dot,
    )


def test_with_poisson_operators_each_v_cycle_contracts_the_error():
    levels = [poisson_level(size) for size in (63, 31, 15)]
    exact = np.random.default_rng(0).normal(size=63).cumsum()
    u = np.zeros(63)
    for _ in range(4):
        before = np.linalg.norm(u - exact)
        u = v_cycle(levels, lambda _, f: np.linalg.solve(laplacian(7), f), u, laplacian(63) @ exact)
        assert np.linalg.norm(u - exact) < 0.3 * before


@pytest.mark.parametrize(
    "grid", [HealpixGrid(4), LatLonGrid.gaussian(8), LatLonGrid.equiangular(9, 15)], ids=str
)
@pytest.mark.parametrize(("surface", "upper"), [(2, 0), (0, 2)])
def test_any_grid_and_either_half_keep_their_shape_and_precision(grid, surface, upper):
    def run():
        model = TINY.build(Signature(grid, 3, surface, upper, surface, upper), nnx.Rngs(0))
        model = jax.tree.map(lambda weight: weight.astype(jnp.bfloat16), model)
        x = jnp.zeros((1, 2, grid.size) if surface else (1, 2, 3, grid.size), jnp.bfloat16)
        return (model(x, None), (x, None)) if surface else (model(None, x), (None, x))

    outputs, inputs = jax.eval_shape(run)
    assert outputs == inputs


def test_a_grid_too_coarse_for_the_levels_is_refused():
    with pytest.raises(InputError, match="too coarse to halve 2 times"):
        SmgnoConfig().grids(HealpixGrid(2))
