"""HEALPix layers in a plain Flax model, trained on every device with `jax.pmap`.

The model learns to carry a smooth random field 20 degrees east. To try several devices on a CPU:

    JAX_NUM_CPU_DEVICES=2 python examples/layers_in_flax.py
"""

from functools import partial

import jax
import numpy as np
import optax
from flax import nnx

from pear_jax.grids import HealpixGrid, regridder, rotate
from pear_jax.layers import HealpixConvolution, WindowBlock

GRID = HealpixGrid(nside=4)
DEVICES, BATCH, STEPS = jax.local_device_count(), 4, 200


class Model(nnx.Module):
    """Maps (batch, cell, 1) to the same, with cells in nested order."""

    def __init__(self, width: int, *, rngs: nnx.Rngs) -> None:
        self.embed = HealpixConvolution(1, width, rngs=rngs)
        self.block = WindowBlock(GRID, width, heads=2, window=16, rngs=rngs)
        self.shifted_block = WindowBlock(GRID, width, heads=2, window=16, shifted=True, rngs=rngs)
        self.read_out = nnx.Linear(width, 1, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.read_out(self.shifted_block(self.block(self.embed(x))))


structure, weights = nnx.split(Model(16, rngs=nnx.Rngs(0)))
optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))


@partial(jax.pmap, axis_name="device")
def step(weights: nnx.State, state: optax.OptState, fields: jax.Array) -> tuple:
    def error(weights: nnx.State) -> jax.Array:
        predicted = nnx.merge(structure, weights)(fields[..., None])[..., 0]
        return optax.squared_error(predicted, rotate(fields, 20, GRID)).mean()

    loss, gradients = jax.lax.pmean(jax.value_and_grad(error)(weights), "device")
    updates, state = optimiser.update(gradients, state)
    return optax.apply_updates(weights, updates), state, loss


random, coarse = np.random.default_rng(0), HealpixGrid(nside=2)
interpolate = regridder(coarse, GRID, "bilinear")
weights = jax.tree.map(lambda weight: np.stack([weight] * DEVICES), weights)
state = jax.pmap(optimiser.init)(weights)
for index in range(STEPS + 1):
    fields = interpolate(random.standard_normal((DEVICES, BATCH, coarse.size), np.float32))
    weights, state, loss = step(weights, state, fields)
    if index % 50 == 0:
        print(f"step {index:3}: mean squared error {loss.mean():.3f}")
print(f"persistence: {np.mean((fields - rotate(fields, 20, GRID)) ** 2):.3f}")
