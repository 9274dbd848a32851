"""Muon: Optax's, with its Newton-Schulz steps in a C++ kernel on a CPU."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ScalarLike

from pear_jax.kernels.cpu import calls
from pear_jax.kernels.dispatch import fused_on_cpu
from pear_jax.runs.weights import Weights

_ADAM_UPDATE_RMS = 0.2
"""Updates are scaled to AdamW's size, so that both take the same learning rates."""
_MOMENTUM = 0.95
_SMALLEST_SIDE = 8


def muon(rate: ScalarLike, weight_decay: float, adam_b2: float) -> optax.GradientTransformation:
    """Muon for the kernels, read as (all inputs, outputs), and Adam for the other weights."""
    reference = optax.contrib.muon(
        rate,
        beta=_MOMENTUM,
        weight_decay=weight_decay,
        adam_b2=adam_b2,
        consistent_rms=_ADAM_UPDATE_RMS,
        muon_weight_dimension_numbers=_matrices,
    )
    # The same parts in the same places, so that either can take over the other's state.
    parts = {
        "muon": optax.chain(
            optax.GradientTransformation(optax.contrib.scale_by_muon().init, _orthogonal_momentum),
            optax.stateless_with_tree_map(_to_adam_size),
            optax.add_decayed_weights(weight_decay),
            optax.scale_by_learning_rate(rate),
        ),
        "adam": optax.adamw(rate, b2=adam_b2, weight_decay=0.0, nesterov=True),
    }
    fused = optax.partition(parts, _labels)  # type: ignore[arg-type]

    def update(gradients: Any, state: Any, weights: Any = None, **_: Any) -> tuple[Any, Any]:
        chosen = fused if fused_on_cpu(*jax.tree.leaves(gradients)) else reference
        return chosen.update(gradients, state, weights)

    return optax.GradientTransformationExtraArgs(reference.init, update)


def _orthogonal_momentum(gradients: Any, state: Any, weights: Any = None) -> tuple[Any, Any]:
    """`optax.contrib.scale_by_muon`, with all matrices in one call of the kernel."""
    count = optax.safe_increment(state.count)
    momentum = optax.tree.update_moment(gradients, state.mu, _MOMENTUM, 1)
    ahead = optax.tree.update_moment(
        optax.tree.bias_correction(gradients, _MOMENTUM, count),
        optax.tree.bias_correction(momentum, _MOMENTUM, optax.safe_increment(count)),
        _MOMENTUM,
        1,
    )
    leaves, structure = jax.tree.flatten(ahead)
    matrices = [x.reshape(-1, x.shape[-1]).astype(jnp.float32) for x in leaves]
    results = calls.orthogonalise(state.ns_coeffs.astype(jnp.float32), *matrices) if leaves else []
    updates = [y.reshape(x.shape).astype(x.dtype) for x, y in zip(leaves, results, strict=True)]
    return jax.tree.unflatten(structure, updates), state._replace(count=count, mu=momentum)


def _to_adam_size(update: Array, weight: Array | None) -> Array:
    return _ADAM_UPDATE_RMS * math.sqrt(max(_sides(update.shape))) * update


def _sides(shape: tuple[int, ...]) -> tuple[int, int]:
    return math.prod(shape[:-1]), shape[-1]


def _labels(weights: Weights) -> dict[str, str]:
    return {name: "muon" if axes else "adam" for name, axes in _matrices(weights).items()}


def _matrices(weights: Weights) -> dict[str, optax.contrib.MuonDimensionNumbers | None]:
    """The axes of each weight that Muon takes."""

    def axes(name: str, shape: tuple[int, ...]) -> optax.contrib.MuonDimensionNumbers | None:
        if not name.endswith("kernel") or len(shape) < 2 or min(_sides(shape)) < _SMALLEST_SIDE:
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(len(shape) - 1)), len(shape) - 1)

    return {name: axes(name, getattr(weight, "shape", ())) for name, weight in weights.items()}
