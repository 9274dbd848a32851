"""The windowed transformer block that PEAR, Pangu and their variants share."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.kernels import window_attention
from pear_jax.kernels.backends import tracing_for_cpu
from pear_jax.kernels.branches import fused_attention_layer, fused_mlp_branch
from pear_jax.kernels.dispatch import in_kernel_layout, recomputed
from pear_jax.layers.elementary import LayerNorm, Linear, Mlp, small_normal
from pear_jax.layers.windows import HealpixWindows, Windows

Tokens = Float[Array, "batch ... c"]


class SharedBias(nnx.Module):
    """One learned score per pair of slots: equal areas let all windows share it."""

    def __init__(self, heads: int, tokens: int, *, rngs: nnx.Rngs) -> None:
        self.table = nnx.Param(small_normal(rngs.params(), (1, heads, tokens, tokens)))

    def __call__(self) -> Float[Array, "1 head token token"]:
        return self.table[...]


class WindowAttention(nnx.Module):
    """Multi-head attention within each of `windows`.

    `position` is a module that returns a (group, head, token, token) bias, or None.
    """

    def __init__(
        self,
        width: int,
        heads: int,
        windows: Windows,
        position: nnx.Module | None,
        *,
        rngs: nnx.Rngs,
    ) -> None:
        self.qkv = Linear(width, 3 * width, rngs=rngs)
        self.output = Linear(width, width, rngs=rngs)
        self.position = position
        self.heads = heads
        self.windows = windows

    def __call__(self, x: Tokens) -> Tokens:
        x, labels = self.windows.partition(x), self.windows.labels()
        if (fused := self._fused(x, labels)) is not None:
            return self.windows.merge(fused)

        # Queries, keys and values are three times the size of x, and one product away from it.
        @recomputed
        def attend(x: Tokens) -> Tokens:
            qkv = self.qkv(x).reshape(*x.shape[:3], 3, self.heads, -1)
            bias = None if self.position is None else self.position()
            return window_attention(qkv, bias, labels).reshape(x.shape)

        return self.windows.merge(self.output(attend(x)))

    def _fused(self, x: Tokens, labels: Int[Array, "window token"] | None) -> Tokens | None:
        # A module that was put in place of one of ours, such as an adapter, has to be called.
        ours = type(self.qkv) is type(self.output) is Linear
        if not ours or type(self.position) is not SharedBias:
            return None
        weights = *self.qkv.weights, *self.output.weights
        return fused_attention_layer(x, self.heads, labels, self.position(), *weights)


class Block(nnx.Module):
    """Attention, then an MLP. Each branch is normalised after it (Swin V2) or before it."""

    def __init__(
        self,
        width: int,
        heads: int,
        windows: Windows,
        position: nnx.Module | None,
        *,
        pre_norm: bool = False,
        mlp_ratio: int = 4,
        drop_rate: float = 0.0,
        rngs: nnx.Rngs,
    ) -> None:
        self.attention = WindowAttention(width, heads, windows, position, rngs=rngs)
        self.attention_norm = LayerNorm(width)
        self.mlp = Mlp(width, mlp_ratio * width, rngs=rngs)
        self.mlp_norm = LayerNorm(width)
        self.pre_norm = pre_norm
        self.drop_rate = drop_rate

    def __call__(self, x: Tokens, key: PRNGKeyArray | None = None) -> Tokens:
        key = key if self.drop_rate else None
        x = self._add_branch(in_kernel_layout(x), 0, key)
        fused = self._fused_mlp_branch(x) if key is None else None
        return self._add_branch(x, 1, key) if fused is None else in_kernel_layout(fused)

    def _add_branch(self, x: Tokens, index: int, key: PRNGKeyArray | None) -> Tokens:
        branch, norm = ((self.attention, self.attention_norm), (self.mlp, self.mlp_norm))[index]
        update = branch(norm(x)) if self.pre_norm else norm(branch(x))
        if key is not None:
            update = drop_samples(update, self.drop_rate, jax.random.fold_in(key, index))
        return in_kernel_layout(x + in_kernel_layout(update))

    def _fused_mlp_branch(self, x: Tokens) -> Tokens | None:
        mlp, norm = self.mlp, self.mlp_norm
        if self.pre_norm or (type(mlp), type(norm)) != (Mlp, LayerNorm):
            return None
        weights = *mlp.expand.weights, *mlp.contract.weights, norm.scale[...], norm.bias[...]
        return fused_mlp_branch(x, *weights, epsilon=norm.epsilon)


class WindowBlock(Block):
    """PEAR's transformer block: attention within HEALPix windows, then an MLP.

    It maps (batch, cell, width), or (batch, level, cell, width) if `levels` is given, to the same
    shape. Alternate `shifted` from block to block, so that information crosses window borders.
    `window`, `shifted`, `levels` and `flat_roll` are those of `HealpixWindows`. Each branch is
    normalised after it, or before it with `pre_norm`. A call with a `key` drops each branch for a
    share `drop_rate` of the samples.
    """

    def __init__(
        self,
        grid: HealpixGrid,
        width: int,
        heads: int,
        *,
        window: int = 64,
        shifted: bool = False,
        levels: int | None = None,
        flat_roll: bool = False,
        pre_norm: bool = False,
        mlp_ratio: int = 4,
        drop_rate: float = 0.0,
        rngs: nnx.Rngs,
    ) -> None:
        if min(width, heads) < 1 or width % heads:
            raise InputError(f"`width` is {width}, but must be a multiple of `heads`, {heads}.")
        if not 0 <= drop_rate < 1:
            raise InputError(f"`drop_rate` is {drop_rate}, but must be a share below 1.")
        self.width = width
        self.windows = HealpixWindows(
            grid, window=window, shifted=shifted, levels=levels, flat_roll=flat_roll
        )
        super().__init__(
            width,
            heads,
            self.windows,
            SharedBias(heads, self.windows.size, rngs=rngs),
            pre_norm=pre_norm,
            mlp_ratio=mlp_ratio,
            drop_rate=drop_rate,
            rngs=rngs,
        )

    def __call__(self, x: Tokens, key: PRNGKeyArray | None = None) -> Tokens:
        """Update the tokens. Branches are dropped only if there is a `key`."""
        self.windows.check_tokens(x, self.width)
        return super().__call__(x, key)


def drop_samples(x: Tokens, rate: float, key: PRNGKeyArray) -> Tokens:
    """Stochastic depth: zero a branch for whole samples, keeping its mean."""
    kept = jax.random.bernoulli(key, 1 - rate, x.shape[:1] + (1,) * (x.ndim - 1))
    return jnp.where(kept, x / (1 - rate), 0)


class BlockSequence(nnx.Module):
    """Blocks in sequence, each called as `block(x, key)`."""

    def __init__(self, blocks: Sequence[nnx.Module]) -> None:
        self.blocks = nnx.List(blocks)
        # Training switches this on in every module that has it.
        self.rematerialise = False
        # Whether to compile one pair of like blocks and loop. By default only accelerators do:
        # on a CPU, compiling is quick and the loop's copies slow every step.
        self.scan: bool | None = None

    def __call__(self, x: Tokens, key: PRNGKeyArray | None = None) -> Tokens:
        apply = jax.checkpoint(_apply) if self.rematerialise else _apply

        def run(x: Tokens, blocks: Sequence[nnx.Module], first: int | Array) -> Tokens:
            for index, block in enumerate(blocks):
                x = apply(block, x, None if key is None else jax.random.fold_in(key, first + index))
            return x

        blocks = list(self.blocks)
        # Every second block is shifted, so it is pairs that repeat.
        pairs = [blocks[first : first + 2] for first in range(0, len(blocks), 2)]
        scan = not tracing_for_cpu() if self.scan is None else self.scan
        if not (scan and len(pairs) > 1 and _alike(pairs)):
            return run(x, blocks, 0)
        stacked = jax.tree.map(lambda *weights: jnp.stack(weights), *pairs)
        steps = stacked, 2 * jnp.arange(len(pairs))
        return jax.lax.scan(lambda x, step: (run(x, *step), None), x, steps)[0]


def _alike(pairs: list[list[nnx.Module]]) -> bool:
    """Whether they differ in nothing but the values of their weights."""

    def layout(pair: list[nnx.Module]) -> tuple:
        weights, structure = jax.tree.flatten(pair)
        return structure, [jnp.shape(weight) for weight in weights]

    return all(layout(pair) == layout(pairs[0]) for pair in pairs[1:])


def _apply(block: nnx.Module, x: Tokens, key: PRNGKeyArray | None) -> Tokens:
    return block(x, key)
