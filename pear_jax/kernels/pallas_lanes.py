"""The TPU's tiling for windows that fill its 128 lanes, alone or side by side.

Operands are (channel, token) matrices over the whole batch. XLA's products write and read that
order directly, so nothing around the kernel is copied or padded. `pallas.Tiling` needs an axis of
windows, and XLA reaches it through arrays that are mostly padding.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Ref
from jax.experimental import pallas as pl
from jax.experimental.pallas import tpu
from jaxtyping import Array, Float, Int

from pear_jax.kernels import pallas_bodies

LANES = 128
_BLOCK_VALUES = 2**16
"""Of one head's queries in a program. Seven such blocks, buffered twice, take under 4 MB."""

Qkv = Float[Array, "batch window token 3 head width"]
Bias = Float[Array, "group head token token"] | None
Labels = Int[Array, "window token"] | None
Attended = Float[Array, "batch window token head width"]


@dataclass(frozen=True)
class LaneTiling:
    """A program takes one head through `run` packs of windows that share a bias table.

    A pack is attended to as one window, with a bias of minus infinity between its members. Its
    scores take no more registers than theirs would, each padded to 128 lanes.
    """

    shape: tuple[int, ...]
    groups: int
    interpret: bool = False

    @property
    def pack(self) -> int:
        """Windows side by side."""
        return max(LANES // self.shape[2], 1)

    @property
    def tokens(self) -> int:
        """In a pack."""
        return self.pack * self.shape[2]

    @property
    def fits(self) -> bool:
        return self.tokens % LANES == 0 and self.shape[1] // self.groups % self.pack == 0

    @property
    def run(self) -> int:
        packs = self.shape[1] // self.groups // self.pack
        most = max(_BLOCK_VALUES // (self.tokens * max(self.shape[5], 8)), 1)
        return max(count for count in range(1, most + 1) if packs % count == 0)

    @property
    def runs(self) -> int:
        """In one sample."""
        return self.shape[1] // self.pack // self.run

    def forward(self, qkv: Qkv, bias: Bias, labels: Labels) -> Attended:
        batch, windows, tokens, _, heads, width = self.shape
        result = jax.ShapeDtypeStruct((heads, width, batch * windows * tokens), qkv.dtype)
        inputs = self._inputs(qkv, bias, labels)
        (attended,) = self._call(self._forward, 2, inputs, [(result, self._block())])
        return self._tokens_first(attended)

    def backward(
        self, qkv: Qkv, bias: Bias, labels: Labels, d_attended: Attended
    ) -> tuple[Qkv, Bias]:
        batch, heads = self.shape[0], self.shape[4]
        inputs = [*self._inputs(qkv, bias, labels), (_tokens_last(d_attended), self._block())]
        outputs = [(jax.ShapeDtypeStruct(inputs[0][0].shape, qkv.dtype), self._block(3))]
        if bias is not None:
            table = (self.tokens, self.tokens)
            shares = jax.ShapeDtypeStruct((batch * self.runs, heads, *table), jnp.float32)
            outputs.append((shares, pl.BlockSpec((None, None, *table), lambda h, r: (r, h, 0, 0))))
        d_qkv, *d_tables = self._call(self._backward, 5, inputs, outputs)
        if bias is None:
            return self._tokens_first(d_qkv), None
        d_table = d_tables[0].reshape(batch, self.groups, -1, heads, *table).sum((0, 2))
        members = [slice(at, at + self.shape[2]) for at in range(0, self.tokens, self.shape[2])]
        d_bias = functools.reduce(jnp.add, (d_table[..., own, own] for own in members))
        return self._tokens_first(d_qkv), d_bias.astype(bias.dtype)

    def _forward(self, qkv: Ref, bias: Ref | None, labels: Ref | None, attended: Ref) -> None:
        operands = self._operands(qkv, bias, labels)
        pallas_bodies.forward(*operands, self._packs(attended), **self._constants)

    def _backward(
        self,
        qkv: Ref,
        bias: Ref | None,
        labels: Ref | None,
        d_attended: Ref,
        d_qkv: Ref,
        d_bias: Ref | None = None,
    ) -> None:
        operands = *self._operands(qkv, bias, labels), self._packs(d_attended)
        d_queries, d_keys, d_values = (self._packs(d_qkv, part) for part in range(3))
        pallas_bodies.backward(*operands, d_queries, d_keys, d_values, d_bias, **self._constants)

    def _operands(
        self, qkv: Ref, bias: Ref | None, labels: Ref | None
    ) -> tuple[Any, Any, Any, Ref | None, pallas_bodies.Labels]:
        queries, keys, values = (self._packs(qkv, part) for part in range(3))
        packed = None if labels is None else self._packs(labels)
        return queries, keys, values, bias, None if packed is None else (packed, packed)

    @property
    def _constants(self) -> dict[str, Any]:
        return {"tokens": self.tokens, "scale": self.shape[5] ** -0.5}

    def _packs(self, block: Ref, *part: int) -> Any:
        return _Packs(block, part, self.tokens)

    def _block(self, *parts: int) -> pl.BlockSpec:
        shape = (*parts, None, self.shape[5], self.run * self.tokens)
        return pl.BlockSpec(shape, lambda h, r: (*[0] * len(parts), h, 0, r))

    def _inputs(self, qkv: Qkv, bias: Bias, labels: Labels) -> list[tuple[Any, Any]]:
        """Each operand of a kernel's body, beside the block of it that a program sees."""
        runs, per_group = self.runs, self.runs // self.groups
        table: tuple[Any, Any] = None, None
        labelled = table
        if bias is not None or self.pack > 1:
            block = pl.BlockSpec(
                (None, None, self.tokens, self.tokens),
                lambda h, r: (jax.lax.div(jax.lax.rem(r, runs), per_group), h, 0, 0),
            )
            table = self._packed_bias(bias), block
        if labels is not None:
            block = pl.BlockSpec(
                (1, self.run * self.tokens), lambda h, r: (0, jax.lax.rem(r, runs))
            )
            labelled = labels.reshape(1, -1), block
        return [(_tokens_last(qkv), self._block(3)), table, labelled]

    def _packed_bias(self, bias: Bias) -> Float[Array, "group head packed packed"]:
        tokens, heads = self.shape[2], self.shape[4]
        bias = jnp.zeros((1, heads, tokens, tokens)) if bias is None else bias
        return side_by_side(bias, self.pack)

    def _tokens_first(self, x: Float[Array, "*channel row"]) -> Array:
        return x.reshape(-1, x.shape[-1]).T.reshape(*self.shape[:3], *x.shape[:-1])

    def _call(
        self,
        body: Callable[..., None],
        products: int,
        inputs: list[tuple[Any, Any]],
        outputs: list[tuple[Any, Any]],
    ) -> list[Array]:
        operands, in_specs = zip(*inputs, strict=True)
        shapes, out_specs = zip(*outputs, strict=True)
        batch, windows, tokens, _, heads, width = self.shape
        scores = batch * windows * tokens * heads * self.tokens
        # XLA cannot see into a kernel. Each head reads the labels, and each sample the bias.
        reads = zip(operands, (1, batch, batch * heads, 1), strict=False)
        moved = sum(_bytes(x) * times for x, times in reads) + sum(map(_bytes, shapes))
        return pl.pallas_call(
            body,
            out_shape=shapes,
            grid=(heads, batch * self.runs),
            in_specs=in_specs,
            out_specs=out_specs,
            compiler_params=tpu.CompilerParams(dimension_semantics=("parallel",) * 2),
            cost_estimate=pl.CostEstimate(
                flops=2 * products * scores * width, transcendentals=scores, bytes_accessed=moved
            ),
            interpret=self.interpret,
            name=f"window_attention{body.__name__}",
        )(*operands)


@dataclass(frozen=True)
class _Packs:
    """A block of (channel, run * token), indexed as if it were (run, channel, token)."""

    block: Ref
    part: tuple[int, ...]
    tokens: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.block.shape[-1] // self.tokens, self.block.shape[-2], self.tokens

    @property
    def dtype(self) -> Any:
        return self.block.dtype

    def __getitem__(self, pack: Array) -> Array:
        return self.block[self._index(pack)]

    def __setitem__(self, pack: Array, value: Array) -> None:
        self.block[self._index(pack)] = value.astype(self.dtype)

    def _index(self, pack: Array) -> tuple[Any, ...]:
        first = pl.multiple_of(pack * self.tokens, LANES)
        return *self.part, slice(None), pl.ds(first, self.tokens)


def side_by_side(
    bias: Float[Array, "group head token token"], windows: int
) -> Float[Array, "group head packed packed"]:
    """The bias of so many windows taken as one, with minus infinity between them."""
    if windows == 1:
        return bias
    member = np.repeat(np.arange(windows), bias.shape[-1])
    tiled = jnp.concatenate([jnp.concatenate([bias] * windows, axis=3)] * windows, axis=2)
    return jnp.where(member[:, None] == member, tiled, -jnp.inf)


def _tokens_last(x: Float[Array, "batch window token *channel"]) -> Float[Array, "*channel row"]:
    return x.reshape(math.prod(x.shape[:3]), -1).T.reshape(*x.shape[3:], -1)


def _bytes(x: Any) -> int:
    return 0 if x is None else math.prod(x.shape) * x.dtype.itemsize
