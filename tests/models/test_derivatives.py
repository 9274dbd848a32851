"""Every forecasting family has a tangent, an adjoint that matches it, and second derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pear_jax.grids import HealpixGrid, parse_grid
from pear_jax.kernels import use_backend
from pear_jax.models.equivariant import EquivariantConfig
from pear_jax.models.interface import Signature
from pear_jax.models.isolatitude import IsolatitudeConfig
from pear_jax.models.kai import KaiConfig
from pear_jax.models.pangu import PanguConfig
from pear_jax.models.pear import PearConfig
from pear_jax.models.pear_plus import PearPlusConfig
from pear_jax.models.smgno import SmgnoConfig
from tests.kernels.cases import assert_close, normal
from tests.models.building import abstract, randomised

HEALPIX, IMAGE = HealpixGrid(4), parse_grid("4x8")
SIZES = {"heads": 2, "patch": 4, "window": 4}
FAMILIES = {
    "pear": (PearConfig(width=16, depths=(2, 0, 0), **SIZES), HEALPIX),
    "pear_plus": (PearPlusConfig(width=8, depths=(2, 0, 0), **SIZES), HEALPIX),
    "isolatitude": (IsolatitudeConfig(8, (1, 0, 0), convolution="conv3", **SIZES), HEALPIX),
    "equivariant": (EquivariantConfig((8,), (1,)), HEALPIX),
    "pangu": (PanguConfig(8, (2, 0, 0), 2, patch=1, window=(2, 2, 2)), IMAGE),
    "kai": (KaiConfig((8,), (1,), band=3), IMAGE),
    "smgno": (SmgnoConfig(width=4, cycles=1, coarsenings=1, blocks=1), IMAGE),
}


def network(family):
    """The network as a function of its surface input, with a point, a change and a cotangent."""
    config, grid = FAMILIES[family]
    model = randomised(abstract(config, Signature(grid, 2, 1, 1, 1, 1)))
    upper, (x, change, cotangent) = normal((1, 1, 2, grid.size), (3, 1, 1, grid.size))
    return lambda surface: model(surface, upper)[0], x, change, cotangent


@pytest.mark.parametrize("family", ["pear", "kai"])
def test_tangent_and_adjoint_pass_the_dot_product_test(family):
    function, x, change, cotangent = network(family)

    @jax.jit
    def products(x):
        tangent, (adjoint,) = (
            jax.jvp(function, [x], [change])[1],
            jax.vjp(function, x)[1](cotangent),
        )
        return jnp.vdot(tangent, cotangent), jnp.vdot(change, adjoint)

    with use_backend("auto"):
        forward, backward = products(x)
    assert abs(forward) > 1e-3
    np.testing.assert_allclose(forward, backward, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "backend"), [*((name, "einsum") for name in FAMILIES), ("kai", "auto")]
)
def test_first_and_second_derivatives_match_differences(family, backend):
    function, x, change, cotangent = network(family)
    loss_and_gradient = jax.value_and_grad(lambda x: jnp.vdot(function(x), cotangent))
    run, step = jax.jit(lambda x: jax.jvp(loss_and_gradient, [x], [change])), 3e-3
    with use_backend(backend):
        (_, gradient), (slope, curvature) = run(x)
        (_, ahead), (_, behind) = run(x + step * change)[0], run(x - step * change)[0]
    np.testing.assert_allclose(slope, np.vdot(gradient, change), rtol=1e-3)
    assert np.abs(curvature).max() > 0
    assert_close(curvature, (ahead - behind) / (2 * step), 0.02)
