"""The PEAR authors' PyTorch weights, as an NNX model."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from flax import nnx
from numpy.typing import ArrayLike

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.models.interface import Signature
from pear_jax.models.pear import Pear, PearConfig

_MODULES = {
    "embed_surface.linear": "patch_embed.proj_surface",
    "embed_upper.linear": "patch_embed.proj_upper",
    "down.linear": "downsample.reduction",
    "down.norm": "downsample.norm",
    "norm": "norm",
    "up.expand": "upsample.expand",
    "up.norm": "upsample.norm",
    "up.linear": "upsample.linear",
    "recover_surface": "final_up.conv_surface",
    "recover_surface.linear": "final_up.conv_surface",
    "recover_upper": "final_up.conv_upper",
    "recover_upper.linear": "final_up.conv_upper",
    "attention.qkv": "attn.qkv",
    "attention.output": "attn.proj",
    "attention.position": "attn",
    "attention_norm": "norm1",
    "mlp.expand": "mlp.fc1",
    "mlp.contract": "mlp.fc2",
    "mlp_norm": "norm2",
}
_LEAVES = {"kernel": "weight", "scale": "weight", "bias": "bias", "table": "earth_position_bias"}
_FIRST_STAGE = {"encoder": 0, "processor": 1, "decoder": 3}
_BLOCKS_PER_STAGE = 6


def torch_name(path: tuple[object, ...]) -> str:
    """The authors' name for one of our parameters. They cut the coarse blocks into two stages."""
    *module, leaf = map(str, path)
    prefix = ""
    if module[0] in _FIRST_STAGE:
        stage, block = divmod(int(module[2]), _BLOCKS_PER_STAGE)
        prefix, module = f"layers.{_FIRST_STAGE[module[0]] + stage}.blocks.{block}.", module[3:]
    return f"{prefix}{_MODULES['.'.join(module)]}.{_LEAVES[leaf]}"


def from_torch_state_dict(arrays: Mapping[str, ArrayLike], nside: int = 64) -> Pear:
    """Build the published PEAR from the authors' state dict, given as NumPy arrays."""
    signature = Signature(HealpixGrid(nside), 13, 4, 5, 4, 5)
    model = nnx.eval_shape(lambda: PearConfig().build(signature, nnx.Rngs(0)))
    weights = dict(nnx.to_flat_state(nnx.state(model)))
    # Distributed training prefixes every name, and the mask buffers hold nothing learned.
    given = {
        name.removeprefix("module."): value
        for name, value in arrays.items()
        if not name.endswith("attn_mask")
    }
    names = set(map(torch_name, weights))
    for problem, found in (("lacks", names - set(given)), ("has unknown", set(given) - names)):
        if found:
            raise InputError(
                f"the state dict {problem} weights, {len(found)} in all, such as {min(found)}.\n"
                "Pass the weights of the published PEAR."
            )
    for path, weight in weights.items():
        name = torch_name(path)
        value = _layout(path)(np.asarray(given[name], np.float32))
        if value.shape != weight.shape:
            raise InputError(
                f"{name} has shape {np.shape(given[name])}, which does not fit PEAR at nside "
                f"{nside}.\nCheck nside, and that these are the weights of the published PEAR."
            )
        weight.set_value(jnp.asarray(value))
    return model


def _layout(path: tuple[object, ...]) -> Callable[[np.ndarray], np.ndarray]:
    """PyTorch puts outputs first, except in transposed convolutions."""
    if path[-1] != "kernel":
        return lambda weight: weight
    if str(path[0]).startswith("recover"):
        return lambda weight: weight.reshape(len(weight), -1)
    return lambda weight: weight.reshape(len(weight), -1).T
