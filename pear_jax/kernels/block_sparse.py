"""Fixed linear maps of rows, such as filters and transforms, as sparse matrices of dense blocks.

In plain JAX such a map is gathers, transposes and products, and its gradient has scatters. XLA's
CPU back end is slow at all but the products. The C++ kernel reads and writes rows in place.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pear_jax.kernels.cpu.calls import call_kernel
from pear_jax.kernels.derivatives import with_adjoint
from pear_jax.kernels.dispatch import fused_on_cpu

_BAND = 8
"""Rows of a block that skip the same zeros at their ends: `kBand` in block_sparse.h."""
_GATHERED_FLOATS = 2**14
"""How many floats of its sources a piece should hold, to stay in cache."""
_TASK_PRODUCTS = 2**21
_MOST_TASKS = 32


class Block(NamedTuple):
    """Adds `weights @ x[sources[:, copy]]` to `y[targets[:, copy]]`, for each copy."""

    weights: Float[np.ndarray, "row column"]
    sources: Int[np.ndarray, "column copy"]
    targets: Int[np.ndarray, "row copy"]


class _Piece(NamedTuple):
    """A block and some of its copies: `Piece` in block_sparse.h."""

    weights: int
    row_stride: int
    column_stride: int
    rows: int
    columns: int
    spans: int
    sources: int
    targets: int
    copies: int
    index_stride: int


class BlockSparse:
    """The sum of `blocks`, as a map from `inputs` rows to `outputs` rows."""

    def __init__(self, blocks: Iterable[Block], inputs: int, outputs: int) -> None:
        self.inputs, self.outputs = inputs, outputs
        weights, indices = _Table(np.float32), _Table(np.int32)
        self._blocks: dict[bool, list[_Piece]] = {False: [], True: []}
        for block in blocks:
            (rows, columns), copies = block.weights.shape, block.sources.shape[1]
            _check_rows(block.sources, (columns, copies), inputs)
            _check_rows(block.targets, (rows, copies), outputs)
            padded = np.pad(block.weights, ((0, -rows % _BAND), (0, -columns % _BAND)))
            first, stride = weights.add(padded), padded.shape[1]
            down, across = indices.add(_spans(padded)), indices.add(_spans(padded.T))
            sources, targets = indices.add(block.sources), indices.add(block.targets)
            self._blocks[False].append(
                _Piece(first, stride, 1, rows, columns, down, sources, targets, copies, copies)
            )
            self._blocks[True].append(
                _Piece(first, 1, stride, columns, rows, across, targets, sources, copies, copies)
            )
        self._weights, self._indices = weights.joined(), indices.joined()
        self._product = jax.jit(self._trace_product, static_argnums=1)

    def multiply(
        self, x: Float[Array, "batch row c"], transposed: bool
    ) -> Float[Array, "batch other_row c"]:
        """The product with x, in float32 on a CPU."""
        return self._product(x, transposed)

    def _trace_product(self, x: Array, transposed: bool) -> Array:
        batch, _, width = x.shape
        rows = self.inputs if transposed else self.outputs
        schedule = self._schedule(self._blocks[transposed], rows, width)
        result = jax.ShapeDtypeStruct((batch, rows, width), jnp.float32)
        tables = self._weights, self._indices, *(np.array(table, np.int32) for table in schedule)
        return call_kernel("block_sparse_product", [result], x, *tables)[0]

    def _schedule(self, blocks: list[_Piece], rows: int, width: int) -> tuple:
        """The pieces, where tasks begin in them, where rounds begin in those, and whether to add.

        No two tasks of a round share a target, so the sums do not depend on the threads.
        """
        tasks = _in_tasks([piece for block in blocks for piece in _cut(block, width)], width)
        rounds: list[tuple[np.ndarray, list[list[_Piece]]]] = []
        writes = np.zeros(rows, int)
        for task in tasks:
            targets = np.concatenate([self._targets(piece) for piece in task])
            writes += np.bincount(targets, minlength=rows)
            free = [one for one in rounds if not one[0][targets].any()]
            if not free:
                rounds.append((np.zeros(rows, bool), []))
            written, members = free[0] if free else rounds[-1]
            written[targets] = True
            members.append(task)
        tasks = [task for _, members in rounds for task in members]
        return (
            [piece for task in tasks for piece in task],
            np.cumsum([0, *map(len, tasks)]),
            np.cumsum([0, *(len(members) for _, members in rounds)]),
            (writes != 1).any(),
        )

    def _targets(self, piece: _Piece) -> Int[np.ndarray, "target"]:
        places = piece.index_stride * np.arange(piece.rows)[:, None] + np.arange(piece.copies)
        return self._indices[piece.targets + places.ravel()]


def sparse_map(
    x: Array,
    definition: Callable[[Array], Array],
    factors: Callable[[], Sequence[BlockSparse]],
    channels: int,
) -> Array:
    """`definition(x)`, which must equal the matrices of `factors()` applied in turn.

    They read x as (batch, row, channels), and are only built where the C++ kernels run.
    """
    if not fused_on_cpu(x):
        return definition(x)
    matrices = factors()
    source = jax.ShapeDtypeStruct(x.shape, x.dtype)
    result = jax.eval_shape(definition, source)

    def multiply(x: Array, transposed: bool) -> Array:
        order, like = (matrices[::-1], source) if transposed else (matrices, result)
        x = x.reshape(-1, order[0].outputs if transposed else order[0].inputs, channels)
        for matrix in order:
            x = matrix.multiply(x.astype(jnp.float32), transposed)
        return x.reshape(like.shape).astype(like.dtype)

    def apply(x: Array) -> Array:
        fused = partial(multiply, transposed=False)
        return jax.lax.platform_dependent(x, cpu=fused, default=definition)

    def apply_transposed(y: Array) -> Array:
        def plain(y: Array) -> Array:
            return jax.vjp(definition, jnp.zeros_like(source))[1](y)[0]

        return jax.lax.platform_dependent(y, cpu=partial(multiply, transposed=True), default=plain)

    forward: Callable[..., Array] = with_adjoint(apply, lambda y: backward(y))
    backward = with_adjoint(apply_transposed, forward)
    return forward(x)


class _Table:
    """Arrays laid end to end."""

    def __init__(self, dtype: type) -> None:
        self._dtype, self._size = dtype, 0
        self._parts: list[np.ndarray] = []

    def add(self, array: np.ndarray) -> int:
        """Append an array, and give its offset."""
        self._parts.append(np.asarray(array, self._dtype).ravel())
        self._size += array.size
        return self._size - array.size

    def joined(self) -> np.ndarray:
        return np.concatenate(self._parts)


def _check_rows(rows: np.ndarray, shape: tuple[int, int], count: int) -> None:
    """The kernel trusts its tables."""
    if rows.shape != shape or (rows.size and not 0 <= rows.min() <= rows.max() < count):
        raise ValueError(f"a block needs rows of shape {shape}, from 0 to {count - 1}")


def _spans(weights: Float[np.ndarray, "row column"]) -> Int[np.ndarray, "band 2"]:
    """Where each band's nonzero columns begin and end."""
    used = np.count_nonzero(weights.reshape(-1, _BAND, weights.shape[1]), axis=1) > 0
    spans = np.stack([used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)], axis=1)
    return spans * used.any(axis=1, keepdims=True)


def _cut(block: _Piece, width: int) -> list[_Piece]:
    """A block's copies in equal shares, each of which goes through the kernel side by side."""
    floats = min(max(_GATHERED_FLOATS // block.columns, 48), 192)
    share = math.ceil(block.copies / math.ceil(block.copies / max(floats // width, 1)))
    return [
        block._replace(
            sources=block.sources + first,
            targets=block.targets + first,
            copies=min(share, block.copies - first),
        )
        for first in range(0, block.copies, share)
    ]


def _in_tasks(pieces: list[_Piece], width: int) -> list[list[_Piece]]:
    """Runs of consecutive pieces, of about equal cost."""
    costs = np.array([max(p.rows, _BAND) * p.columns * p.copies * width for p in pieces])
    count = min(2 * round(costs.sum() / _TASK_PRODUCTS / 2) or 1, _MOST_TASKS)
    owners = (np.cumsum(costs) - costs) * count // costs.sum()
    return [[pieces[i] for i in np.flatnonzero(owners == task)] for task in np.unique(owners)]
