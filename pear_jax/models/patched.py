"""The way into and out of a stack of token levels, which PEAR and Pangu share."""

import math

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.errors import InputError
from pear_jax.layers.patches import PatchEmbedding, PatchRecovery
from pear_jax.models.interface import Signature, Surface, Upper

Tokens = Float[Array, "batch token_level token c"]

PATCH_DEPTH = 2


def check_sizes(width: int, heads: int, depths: tuple[int, ...]) -> None:
    """Refuse a width that does not divide into its heads, and a negative depth."""
    if min(width, heads) < 1 or width % heads:
        raise InputError(
            f"model.width {width} does not divide into {heads} heads.\n"
            "Use a width that is a multiple of model.heads."
        )
    if min(depths) < 0:
        raise InputError(f"model.depths is {depths}.\nUse depths of 0 or more.")


class PatchedModel(nnx.Module):
    """Embeds the fields as tokens, and recovers fields from tokens of twice `width`.

    The surface makes one token level, and each two upper levels another. A patch is `patch`
    consecutive cells.
    """

    def __init__(
        self, signature: Signature, patch: int, width: int, level_offset: bool, rngs: nnx.Rngs
    ) -> None:
        self.upper_levels = math.ceil(signature.levels / PATCH_DEPTH) if signature.upper_in else 0
        filled = bool(signature.surface_in) + self.upper_levels
        # Windows are two levels deep, so an odd stack gets one empty level on top.
        self.token_levels = filled + filled % 2 if filled > 1 else 1
        # Padding goes before the levels. The published PEAR drops the last level in its place.
        first = 0 if level_offset else -signature.levels % PATCH_DEPTH
        self.kept_levels = (first, first + signature.levels)

        def patches(kind: type, variables: int, depth: int, width: int) -> nnx.Module | None:
            return kind(variables, depth, patch, width, rngs=rngs) if variables else None

        self.embed_surface = patches(PatchEmbedding, signature.surface_in, 1, width)
        self.embed_upper = patches(PatchEmbedding, signature.upper_in, PATCH_DEPTH, width)
        self.recover_surface = patches(PatchRecovery, signature.surface_out, 1, 2 * width)
        self.recover_upper = patches(PatchRecovery, signature.upper_out, PATCH_DEPTH, 2 * width)

    def embed(self, surface: Surface, upper: Upper) -> Tokens:
        """Turn the fields into a stack of token levels, the surface first."""
        levels = []
        if self.embed_surface is not None and surface is not None:
            levels.append(self.embed_surface(surface[:, :, None]))
        if self.embed_upper is not None:
            levels.append(self.embed_upper(upper))
        x = jnp.concatenate(levels, axis=1)
        return jnp.pad(x, ((0, 0), (0, self.token_levels - x.shape[1]), (0, 0), (0, 0)))

    def recover(self, x: Tokens) -> tuple[Surface, Upper]:
        """Turn a stack of token levels into fields."""
        surface = upper = None
        if self.recover_surface is not None:
            surface = self.recover_surface(x[:, :1])[:, :, 0]
        if self.recover_upper is not None:
            first = int(self.embed_surface is not None)
            upper = self.recover_upper(x[:, first : first + self.upper_levels])
            upper = upper[:, :, slice(*self.kept_levels)]
        return surface, upper
