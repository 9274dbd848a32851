"""A training loop of one's own, whose run `pear evaluate` takes.

python examples/own_loop.py era5.zarr runs/loop [STEPS]
"""

import sys

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import pear_jax


def main(store: str, out: str, steps: int = 300) -> None:
    config = pear_jax.load_config("pear_small", "increment=true", "batch_size=2", f"steps={steps}")
    run = pear_jax.start_run(config, store, out)
    model, stepper = pear_jax.new_model(run), pear_jax.stepper_for(run)
    optimiser = nnx.Optimizer(model, optax.adam(1e-3), wrt=nnx.Param)

    def error(model: nnx.Module, batch: dict[str, jax.Array]) -> jax.Array:
        forecast = stepper(model, batch["history"], batch["forcings"][:, 0], training=True)
        return jnp.abs(forecast - batch["targets"][:, 0]).mean()

    @nnx.jit
    def update(model: nnx.Module, optimiser: nnx.Optimizer, batch: dict) -> jax.Array:
        loss, gradients = nnx.value_and_grad(error)(model, batch)
        optimiser.update(model, gradients)
        return loss

    for step, batch in enumerate(pear_jax.normalised_batches(run, store), 1):
        loss = update(model, optimiser, batch)
        if step % 100 == 0 or step == steps:
            print(f"step {step}: loss {loss:.4f}")
            pear_jax.save_weights(run, model, step)


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
