"""A shortened PEAR's training step on each back end, timed and compared with the CPU's."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array

from pear_jax.checkup.findings import Finding
from pear_jax.grids import HealpixGrid
from pear_jax.kernels import backends
from pear_jax.models.interface import Signature
from pear_jax.models.pear import PearConfig

_MODEL = PearConfig(depths=(2, 2, 0))
"""A plain and a shifted block at each resolution: PEAR's every kind of window, quick to compile."""
_CPU_TOLERANCE, _ACCELERATOR_TOLERANCE = 1e-3, 0.05
"""Relative to the norm. Accelerators multiply in as few as 8 bits by default."""
_ROUNDS = 3
_OPTIMISER = optax.adamw(5e-4)


@dataclass(frozen=True)
class _Outcome:
    outputs: Any
    gradients: Any
    seconds: float


class StepCheck:
    """Seeded weights and 69 fields of noise, which every back end is given."""

    def __init__(self, nside: int) -> None:
        grid, random = HealpixGrid(nside), np.random.default_rng(0)
        shapes = nnx.eval_shape(lambda: _MODEL.build(Signature(grid, 13, 4, 5, 4, 5), nnx.Rngs(0)))

        def draw(path: jax.tree_util.KeyPath, weight: Array) -> np.ndarray:
            noise = 0.1 * random.standard_normal(weight.shape, np.float32)
            return noise + ("scale" in jax.tree_util.keystr(path))

        self._model = jax.tree.map_with_path(draw, shapes)
        fields = [(1, 4, grid.size), (1, 5, 13, grid.size)]
        self._inputs = [random.standard_normal(shape, np.float32) for shape in fields]
        self.description = f"{sum(_MODEL.depths)} of PEAR's blocks, on 69 fields at nside {nside}"

    def on_backend(self, name: str) -> Iterator[Finding]:
        """The step's time on the first device, and how far its results lie from the CPU's."""
        on_cpu = backends.tracing_for_cpu()
        with backends.use_backend(name):
            subject = backends.describe_backend()
        if on_cpu and name == "einsum":
            yield Finding(subject, f"{1e3 * self._reference.seconds:.3g} ms a step; the reference")
            return
        if on_cpu and subject == "einsum":
            yield Finding("fused C++", "not built; a C++ compiler makes a CPU several times faster")
            return
        found = self._run(name, jax.local_devices()[0])
        forward = _distance(found.outputs, self._reference.outputs)
        gradient = _distance(found.gradients, self._reference.gradients)
        tolerance = _CPU_TOLERANCE if on_cpu else _ACCELERATOR_TOLERANCE
        reference = "the CPU's einsum" if _cpu() else "this device's einsum in full float32"
        yield Finding(
            subject,
            f"{1e3 * found.seconds:.3g} ms a step; off {reference} by {forward:.0e} forward "
            f"and {gradient:.0e} in the gradient (limit {tolerance:.0e})",
            failed=not (forward <= tolerance and gradient <= tolerance),
        )

    @cached_property
    def _reference(self) -> _Outcome:
        if cpu := _cpu():
            return self._run("einsum", cpu)
        with jax.default_matmul_precision("highest"):
            return self._run("einsum", jax.local_devices()[0])

    def _run(self, backend: str, device: Any) -> _Outcome:
        moments = jax.eval_shape(_OPTIMISER.init, self._model)
        moments = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), moments)
        operands = jax.device_put((self._model, moments, self._inputs), device)
        with backends.use_backend(backend):
            step = jax.jit(_step).lower(*operands).compile()
        outputs, gradients = jax.device_get(step(*operands)[:2])
        seconds = []
        for _ in range(_ROUNDS):
            start = time.perf_counter()
            jax.block_until_ready(step(*operands))
            seconds.append(time.perf_counter() - start)
        return _Outcome(outputs, gradients, min(seconds))


def _cpu() -> Any:
    """The CPU device, or None if JAX_PLATFORMS names only an accelerator."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _step(model: Any, moments: Any, inputs: list[Array]) -> tuple[Any, ...]:
    """The loss is smooth, as the kink of L1 would turn rounding into other gradients."""

    def loss(model: Any) -> tuple[Array, Any]:
        outputs = model(*inputs)
        errors = [jnp.square(y - x).mean() for x, y in zip(inputs, outputs, strict=True)]
        return jnp.stack(errors).sum(), outputs

    gradients, outputs = jax.grad(loss, has_aux=True)(model)
    updates, moments = _OPTIMISER.update(gradients, moments, model)
    return outputs, gradients, optax.apply_updates(model, updates), moments


def _distance(found: Any, expected: Any) -> float:
    """The largest relative error of any array, so that a small one cannot hide among the rest."""
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    return float(np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]))
