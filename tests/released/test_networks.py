"""The networks that have kernels of their own give the outputs and gradients of the release.

networks_c9af6c7.json is what this file prints as a script, with the release on PYTHONPATH.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from pear_jax.grids import parse_grid
from pear_jax.models.equivariant import EquivariantConfig
from pear_jax.models.interface import Signature
from pear_jax.models.kai import KaiConfig
from pear_jax.models.pear_plus import PearPlusConfig
from pear_jax.models.smgno import SmgnoConfig

NETWORKS = {
    "pear_plus": (
        PearPlusConfig(width=16, depths=(1, 0, 0), heads=2, fine_attention=False),
        "H8",
    ),
    "equivariant": (EquivariantConfig((16,), (1,)), "H8"),
    "kai": (KaiConfig((16,), (1,), band=5), "16x32"),
    "smgno": (SmgnoConfig(width=8, cycles=1, coarsenings=1, blocks=1), "F4"),
}


def summary(family):
    """Some outputs, and each weight's gradient along a seeded direction."""
    config, name = NETWORKS[family]
    grid, random = parse_grid(name), np.random.default_rng(0)

    def draw(like):
        return random.normal(0, 0.2, like.shape).astype(np.float32)

    shapes = nnx.eval_shape(lambda: config.build(Signature(grid, 8, 1, 2, 1, 2), nnx.Rngs(0)))
    model, direction = jax.tree.map(draw, shapes), jax.tree.map(draw, shapes)
    inputs = draw(np.empty((2, 1, grid.size))), draw(np.empty((2, 2, 8, grid.size)))

    def loss(model):
        outputs = jnp.concatenate([y.ravel() for y in model(*inputs)])
        return jnp.sin(outputs).sum(), outputs[:: outputs.size // 15]

    gradients, outputs = jax.jit(jax.grad(loss, has_aux=True))(model)
    slopes = jax.tree.leaves(jax.tree.map(np.vdot, gradients, direction))
    return {"outputs": outputs.tolist(), "slopes": [float(slope) for slope in slopes]}


@pytest.mark.slow
@pytest.mark.parametrize("family", NETWORKS)
def test_outputs_and_gradients_are_those_of_the_release(family):
    released = json.loads(Path(__file__).with_name("networks_c9af6c7.json").read_text())[family]
    for name, found in summary(family).items():
        floor = 1e-5 * np.abs(released[name]).max()
        np.testing.assert_allclose(found, released[name], rtol=1e-4, atol=floor, err_msg=name)


if __name__ == "__main__":
    print(json.dumps({family: summary(family) for family in NETWORKS}, indent=1))
