"""A model's arrays as a flat mapping from `path/to/name`, which is how checkpoints hold them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Key

Weights = dict[str, Any]


def weights_of(model: nnx.Module, kind: nnx.filterlib.Filter = ...) -> Weights:
    """The arrays of that kind. Random streams are left out: the step number seeds them."""
    flat = nnx.to_flat_state(nnx.state(model, nnx.All(kind, nnx.Not(nnx.RngState))))
    return {_name(path): x.get_value() if isinstance(x, nnx.Variable) else x for path, x in flat}


def shapes_of(model: nnx.Module, kind: nnx.filterlib.Filter = ...) -> dict[str, tuple[int, ...]]:
    """The shape of each array that `weights_of` gives."""
    return {name: array.shape for name, array in weights_of(model, kind).items()}


def assemble(template: nnx.Module, weights: Mapping[str, Any]) -> nnx.Module:
    """A copy of `template` that holds `weights`."""

    def filled(path: tuple[Any, ...], old: Any) -> Any:
        array = jnp.asarray(weights[_name(path)])
        return old.replace(array) if isinstance(old, nnx.Variable) else array

    structure, state, *streams = nnx.split(template, nnx.Not(nnx.RngState), ...)
    return nnx.merge(structure, nnx.map_state(filled, state), *streams, copy=True)


def has_random_streams(model: Any) -> bool:
    """Whether it holds `nnx.Rngs` of its own, as `nnx.Dropout` does."""
    return isinstance(model, nnx.Module) and bool(nnx.state(model, nnx.RngState))


def in_mode(model: nnx.Module, training: bool) -> nnx.Module:
    """A view of `model` as after `train()` or `eval()`. It shares the model's variables."""
    off = not training
    return nnx.with_attributes(
        model, deterministic=off, use_running_average=off, raise_if_not_found=False
    )


def reseeded(model: nnx.Module, key: Key[Array, ""]) -> nnx.Module:
    """A copy of `model` whose random streams start from `key`."""
    copy = nnx.clone(model)
    streams = (node for _, node in nnx.iter_graph(copy) if isinstance(node, nnx.RngStream))
    for number, stream in enumerate(streams):
        stream.key[...] = jax.random.split(jax.random.fold_in(key, number), stream.key.shape)
        stream.count[...] = jnp.zeros_like(stream.count[...])
    return copy


def _name(path: tuple[Any, ...]) -> str:
    return "/".join(map(str, path))
