"""Window attention as a Pallas kernel for TPUs and GPUs, whose scores never leave the chip.

Heads are laid out (channel, token). On a TPU, PEAR's 8 x 128 is then exactly one register, where
the other order would leave 15 lanes in 16 empty.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import pallas as pl
from jax.experimental.pallas import tpu, triton
from jaxtyping import Array, Float

from pear_jax.kernels import pallas_bodies
from pear_jax.kernels.derivatives import with_kernels
from pear_jax.kernels.einsum import einsum_attention
from pear_jax.kernels.pallas_lanes import Attended, Bias, Labels, LaneTiling, Qkv

MOST_TOKENS = 256
"""The scores of a larger window would not fit on the chip."""


@dataclass(frozen=True)
class Tiling:
    """How attention is cut into programs.

    A program takes one head and `queries` queries through `run` windows with one bias table.
    """

    shape: tuple[int, ...]
    groups: int
    platform: str
    interpret: bool = False

    def padded(self, size: int) -> int:
        """`size`, rounded up on a GPU: Triton multiplies only powers of two, from 16 up."""
        return max(16, pl.next_power_of_2(size)) if self.platform == "gpu" else size

    @property
    def in_lanes(self) -> LaneTiling | None:
        """The tiling that moves less on a TPU, if it suits these windows."""
        lanes = LaneTiling(self.shape, self.groups, self.interpret)
        return lanes if self.platform == "tpu" and lanes.fits else None

    @property
    def tokens(self) -> int:
        return self.padded(self.shape[2])

    @property
    def width(self) -> int:
        return self.padded(self.shape[5])

    @property
    def queries(self) -> int:
        return min(self.tokens, 32) if self.platform == "gpu" else self.tokens

    @property
    def run(self) -> int:
        """The most windows, up to 16, that divide a group evenly."""
        group = self.shape[1] // self.groups
        return max(windows for windows in range(1, 17) if group % windows == 0)

    @property
    def grid(self) -> tuple[int, int, int, int]:
        """How many programs there are, by (sample, run of windows, head, block of queries)."""
        return self.shape[0], self.shape[1] // self.run, self.shape[4], self.tokens // self.queries

    def heads_of(self, x: Attended) -> Float[Array, "batch head window width token"]:
        return _pad(x.transpose(0, 3, 1, 4, 2), self.width, self.tokens)

    def tokens_of(self, x: Float[Array, "batch head window width token"]) -> Attended:
        return x[..., : self.shape[5], : self.shape[2]].transpose(0, 2, 4, 1, 3)

    def head_block(self, all_tokens: bool) -> pl.BlockSpec:
        shape = (None, None, self.run, self.width, self.tokens if all_tokens else self.queries)
        return pl.BlockSpec(shape, lambda b, r, h, q: (b, h, r, 0, 0 if all_tokens else q))

    def inputs(self, qkv: Qkv, bias: Bias, labels: Labels) -> list[tuple[Any, Any]]:
        """Each operand of a kernel's body, beside the block of it that a program sees."""
        parts = [
            (self.heads_of(part), self.head_block(all_tokens=index > 0))
            for index, part in enumerate(jnp.unstack(qkv, axis=3))
        ]
        table: tuple[Any, Any] = None, None
        labelled = table
        if bias is not None:
            runs = self.grid[1] // self.groups
            shape = (None, None, self.queries, self.tokens)
            block = pl.BlockSpec(shape, lambda b, r, h, q: (jax.lax.div(r, runs), h, q, 0))
            table = _pad(bias, self.tokens, self.tokens), block
        if labels is not None:
            own = pl.BlockSpec((self.run, 1, self.queries), lambda b, r, h, q: (r, 0, q))
            others = pl.BlockSpec((self.run, 1, self.tokens), lambda b, r, h, q: (r, 0, 0))
            labelled = (_pad(labels[:, None], 1, self.tokens),) * 2, (own, others)
        return [*parts, table, labelled]

    def call(
        self,
        body: Callable[..., None],
        inputs: list[tuple[Any, Any]],
        outputs: list[tuple[Any, Any]],
    ) -> list[Array]:
        operands, in_specs = zip(*inputs, strict=True)
        shapes, out_specs = zip(*outputs, strict=True)
        settings: dict[str, Any] = {
            "tpu": tpu.CompilerParams(dimension_semantics=("parallel",) * 4),
            "gpu": triton.CompilerParams(num_warps=4, num_stages=1),
        }
        return pl.pallas_call(
            functools.partial(body, tokens=self.shape[2], scale=self.shape[5] ** -0.5),
            out_shape=shapes,
            grid=self.grid,
            in_specs=in_specs,
            out_specs=out_specs,
            compiler_params=settings[self.platform],
            interpret=self.interpret,
            name=f"window_attention_{body.__name__}",
        )(*operands)


def forward(qkv: Qkv, bias: Bias, labels: Labels, **target: Any) -> Attended:
    """Window attention, by the kernel for `target`'s platform."""
    tiling = Tiling(qkv.shape, 1 if bias is None else len(bias), **target)
    if tiling.in_lanes:
        return tiling.in_lanes.forward(qkv, bias, labels)
    inputs = tiling.inputs(qkv, bias, labels)
    queries, block = inputs[0]
    result = jax.ShapeDtypeStruct(queries.shape, qkv.dtype), block
    return tiling.tokens_of(*tiling.call(pallas_bodies.forward, inputs, [result]))


def backward(
    qkv: Qkv, bias: Bias, labels: Labels, d_attended: Attended, **target: Any
) -> tuple[Qkv, Bias]:
    """The gradients of `qkv` and `bias`.

    Programs write their shares of a sum side by side, so no two write to the same place.
    """
    tiling = Tiling(qkv.shape, 1 if bias is None else len(bias), **target)
    if tiling.in_lanes:
        return tiling.in_lanes.backward(qkv, bias, labels, d_attended)
    inputs = tiling.inputs(qkv, bias, labels)
    (queries, block), (batch, runs, heads, blocks) = inputs[0], tiling.grid
    by_queries = (
        jax.ShapeDtypeStruct((blocks, *queries.shape), jnp.float32),
        pl.BlockSpec(
            (None, None, None, tiling.run, tiling.width, tiling.tokens),
            lambda b, r, h, q: (q, b, h, r, 0, 0),
        ),
    )
    by_run = (
        jax.ShapeDtypeStruct((batch, runs, heads, tiling.tokens, tiling.tokens), jnp.float32),
        pl.BlockSpec(
            (None, None, None, tiling.queries, tiling.tokens), lambda b, r, h, q: (b, r, h, q, 0)
        ),
    )
    outputs = [(jax.ShapeDtypeStruct(queries.shape, jnp.float32), block), by_queries, by_queries]
    d_query, d_key, d_value, *d_tables = tiling.call(
        pallas_bodies.backward,
        [*inputs, (tiling.heads_of(d_attended), block)],
        outputs if bias is None else [*outputs, by_run],
    )
    parts = map(tiling.tokens_of, (d_query, d_key.sum(0), d_value.sum(0)))
    d_qkv = jnp.stack(list(parts), axis=3).astype(qkv.dtype)
    if bias is None:
        return d_qkv, None
    shares = d_tables[0][..., : qkv.shape[2], : qkv.shape[2]]
    by_group = shares.reshape(batch, len(bias), -1, *bias.shape[1:])
    return d_qkv, by_group.sum((0, 2)).astype(bias.dtype)


@functools.partial(jax.jit, static_argnums=0)
def _on_platform(kernel: Callable[..., Any], *operands: Array | None) -> Any:
    """Run the TPU's or the GPU's kernel. Other platforms interpret the TPU's, which is slow."""
    return jax.lax.platform_dependent(
        *operands,
        tpu=functools.partial(kernel, platform="tpu"),
        cuda=functools.partial(kernel, platform="gpu"),
        default=functools.partial(kernel, platform="tpu", interpret=True),
    )


def _value(qkv: Qkv, bias: Bias, labels: Labels) -> tuple[Attended, None]:
    return _on_platform(forward, qkv, bias, labels), None


def _gradients(wanted: object, operands: tuple, kept: None, d_attended: Attended) -> tuple:
    return *_on_platform(backward, *operands, d_attended), None


pallas_attention = with_kernels(einsum_attention, _value, _gradients)


def _pad(x: Array, rows: int, columns: int) -> Array:
    missing = [(0, rows - x.shape[-2]), (0, columns - x.shape[-1])]
    return jnp.pad(x, [(0, 0)] * (x.ndim - 2) + missing)
