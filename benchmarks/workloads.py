"""The models, inputs and compiled programs that the benchmarks measure."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.grids import parse_grid
from pear_jax.kernels import use_backend
from pear_jax.models.interface import Signature
from pear_jax.training.configs import load_config

RATE, DECAY = 5e-4, 3e-6
"""The published AdamW settings."""

_OPTIMISER = optax.adamw(RATE, weight_decay=DECAY)


class Workload:
    """A named config's network on PEAR's 69 fields, in float32 at batch 1.

    `model` and `batch` hold only shapes. The batch is surface and upper inputs, then targets.
    """

    def __init__(self, config: str = "pear_nside64", grid: str | None = None) -> None:
        settings = load_config(config)
        self.grid = parse_grid(grid or settings.grid)
        signature = Signature(self.grid, 13, 4, 5, 4, 5)
        self.model = nnx.eval_shape(lambda: settings.model.build(signature, nnx.Rngs(0)))
        shapes = [(1, 4, self.grid.size), (1, 5, 13, self.grid.size)]
        self.batch = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in 2 * shapes]

    @property
    def parameters(self) -> int:
        return sum(weight.size for weight in jax.tree.leaves(self.model))

    def arrays(self) -> tuple[Any, list[np.ndarray]]:
        """Seeded weights of the size that training starts from, and a standard normal batch."""
        random = np.random.default_rng(0)

        def draw(path: jax.tree_util.KeyPath, weight: Array) -> np.ndarray:
            noise = 0.02 * random.standard_normal(weight.shape, np.float32)
            return noise + ("scale" in jax.tree_util.keystr(path))

        batch = [random.standard_normal(x.shape, np.float32) for x in self.batch]
        return jax.tree.map_with_path(draw, self.model), batch

    def trace(self, task: str, backend: str, **options: Any) -> jax.stages.Traced:
        """The "forward" pass, the "gradient" of the loss, or a whole training "step"."""
        with use_backend(backend):
            if task == "forward":
                return jax.jit(forward, **options).trace(self.model, self.batch[:2])
            if task == "gradient":
                return jax.jit(jax.value_and_grad(loss), **options).trace(self.model, self.batch)
            state = self.model, jax.eval_shape(_OPTIMISER.init, self.model)
            return jax.jit(step, donate_argnums=0, **options).trace(state, self.batch)

    def compile(self, task: str, backend: str) -> jax.stages.Compiled:
        return self.trace(task, backend).lower().compile()

    def runner(self, task: str, program: jax.stages.Compiled) -> Callable[[], Any]:
        """Runs the compiled "forward" pass or "step", on arrays that are already on the device."""
        model, batch = jax.device_put(self.arrays())
        if task == "forward":
            return lambda: program(model, batch[:2])
        state = model, _OPTIMISER.init(model)

        def advance() -> Array:
            nonlocal state
            state, value = jax.block_until_ready(program(state, batch))
            return value

        return advance


def temporary_bytes(program: jax.stages.Compiled) -> int:
    """What the compiler sets aside, beyond the program's inputs and outputs."""
    analysis: Any = program.memory_analysis()
    return analysis.temp_size_in_bytes


def forward(model: nnx.Module, inputs: list[Array]) -> tuple[Array, Array]:
    return model(*inputs)


def loss(model: nnx.Module, batch: list[Array]) -> Float[Array, ""]:
    surface, upper = model(*batch[:2])
    return 0.25 * jnp.abs(surface - batch[2]).mean() + jnp.abs(upper - batch[3]).mean()


def step(state: tuple[Any, Any], batch: list[Array]) -> tuple[tuple[Any, Any], Float[Array, ""]]:
    model, moments = state
    value, gradients = jax.value_and_grad(loss)(model, batch)
    updates, moments = _OPTIMISER.update(gradients, moments, model)
    return (optax.apply_updates(model, updates), moments), value
