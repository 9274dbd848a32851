"""A model's arrays as a flat mapping from `path/to/name`, which is how checkpoints hold them."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from flax import nnx

Weights = dict[str, Any]


def weights_of(model: nnx.Module, kind: nnx.filterlib.Filter = ...) -> Weights:
    flat = nnx.to_flat_state(nnx.state(model, kind))
    return {_name(path): variable.get_value() for path, variable in flat}


def shapes_of(model: nnx.Module, kind: nnx.filterlib.Filter = ...) -> dict[str, tuple[int, ...]]:
    return {name: array.shape for name, array in weights_of(model, kind).items()}


def assemble(template: nnx.Module, weights: Mapping[str, Any]) -> nnx.Module:
    """A copy of `template` that holds `weights`."""
    structure, state = nnx.split(template)
    filled = nnx.map_state(lambda path, old: old.replace(jnp.asarray(weights[_name(path)])), state)
    return nnx.merge(structure, filled)


def _name(path: tuple[Any, ...]) -> str:
    return "/".join(map(str, path))
