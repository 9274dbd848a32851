"""Makes a pair of TPU kernels from a function of (channel, token) columns and of weights.

Each reads its tokens once and writes them once; all between stays on the chip. The backward kernel
differentiates the forward one's body, and so computes it again.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Ref
from jax.experimental import pallas as pl
from jax.experimental.pallas import tpu
from jaxtyping import Array, Float

from pear_jax.kernels.derivatives import with_kernels
from pear_jax.kernels.pallas_lanes import LANES

MOST_WEIGHTS = 2**19
"""They stay on the chip, and so do their gradients."""
_BLOCK_VALUES = 2**17
"""In a program's widest array."""

Columns = Float[Array, "channel token"]


@dataclass(frozen=True)
class ColumnKernel:
    """Its operands are rows of tokens, any rows of labels, and then the weights."""

    name: str
    body: Callable[..., Columns]
    """Takes them transposed and in float32. A vector comes as one column."""
    labelled: bool = False
    block: int | None = None
    """Tokens that the body takes together, if they are not independent."""

    def in_place_of(self, definition: Callable[..., Array]) -> Callable[..., Array]:
        """`definition`, with its value and its gradient computed by the kernels."""
        return with_kernels(
            definition,
            lambda *operands: (_on_platform(ColumnKernel._forward, self, *operands), None),
            lambda wanted, operands, kept, d_y: _on_platform(
                ColumnKernel._backward, self, d_y, *operands
            ),
        )

    def _forward(self, *operands: Array, interpret: bool) -> Array:
        def kernel(*refs: Ref) -> None:
            *inputs, y = refs
            y[...] = self.body(*map(_load, inputs)).astype(y.dtype)

        x, labels, weights = self._split(operands)
        y = jax.ShapeDtypeStruct((weights[-1].shape[-1], len(x)), jnp.result_type(x, *weights))
        return self._call(kernel, [x, *labels], weights, y, [], interpret)[0].T

    def _backward(self, d_y: Array, *operands: Array, interpret: bool) -> tuple:
        def kernel(d_y: Ref, *refs: Ref) -> None:
            x, labels, weights = self._split([_load(ref) for ref in refs[: len(operands)]])
            d_x, *totals = refs[len(operands) :]
            _, pull_back = jax.vjp(lambda x, *rest: self.body(x, *labels, *rest), x, *weights)
            gradient, *shares = pull_back(_load(d_y))
            d_x[...] = gradient.astype(d_x.dtype)

            @pl.when(pl.program_id(0) == 0)
            def clear() -> None:
                for total in totals:
                    total[...] = jnp.zeros_like(total)

            for total, share in zip(totals, shares, strict=True):
                total[...] += share

        x, labels, weights = self._split(operands)
        sums = [jax.ShapeDtypeStruct(_transposed(each).shape, jnp.float32) for each in weights]
        columns = jax.ShapeDtypeStruct(x.shape[::-1], x.dtype)
        d_x, *totals = self._call(kernel, [d_y, x, *labels], weights, columns, sums, interpret)
        pairs = zip(totals, weights, strict=True)
        d_weights = (total.mT.reshape(like.shape).astype(like.dtype) for total, like in pairs)
        return d_x.T, *(None for _ in labels), *d_weights

    def _split(self, operands: Sequence[Array]) -> tuple[Array, Sequence[Array], Sequence[Array]]:
        return operands[0], operands[1 : 1 + self.labelled], operands[1 + self.labelled :]

    def _call(
        self,
        kernel: Callable[..., None],
        rows: Sequence[Array],
        weights: Sequence[Array],
        result: jax.ShapeDtypeStruct,
        sums: list[jax.ShapeDtypeStruct],
        interpret: bool,
    ) -> list[Array]:
        """Go through `rows` and `result` in blocks of tokens, with `weights` and `sums` whole."""
        columns, weights = list(map(_transposed, rows)), list(map(_transposed, weights))
        tokens, widest = result.shape[1], max(max(weight.shape) for weight in weights)
        most = max(_BLOCK_VALUES // widest // LANES, 1)
        block = self.block or LANES * max(n for n in range(1, most + 1) if tokens // LANES % n == 0)

        def specs(split: list[Any], whole: list[Any]) -> list[pl.BlockSpec]:
            blocks = [pl.BlockSpec((x.shape[0], block), lambda i: (0, i)) for x in split]
            return blocks + [pl.BlockSpec(x.shape, lambda i, n=x.ndim: (0,) * n) for x in whole]

        arrays: list[Any] = [*columns, *weights, result, *sums]
        one_block = [jax.ShapeDtypeStruct((len(x), block), x.dtype) for x in columns]
        work = pl.estimate_cost(
            lambda *inputs: self.body(*(x.astype(jnp.float32) for x in inputs)),
            *one_block[bool(sums) :],
            *weights,
        )
        return pl.pallas_call(
            kernel,
            out_shape=[result, *sums],
            grid=(tokens // block,),
            in_specs=specs(columns, weights),
            out_specs=specs([result], sums),
            compiler_params=tpu.CompilerParams(
                dimension_semantics=("arbitrary" if sums else "parallel",)
            ),
            cost_estimate=pl.CostEstimate(
                flops=(3 if sums else 1) * work.flops * (tokens // block),
                transcendentals=work.transcendentals * (tokens // block),
                bytes_accessed=sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays),
            ),
            interpret=interpret,
            name=f"{self.name}_{'backward' if sums else 'forward'}",
        )(*columns, *weights)


def _load(ref: Ref) -> Array:
    return ref[...].astype(jnp.float32)


def _transposed(x: Array) -> Array:
    return jnp.atleast_2d(x).mT


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_platform(direction: Callable[..., Any], kernel: ColumnKernel, *operands: Array) -> Any:
    return jax.lax.platform_dependent(
        *operands,
        tpu=functools.partial(direction, kernel, interpret=False),
        default=functools.partial(direction, kernel, interpret=True),
    )
