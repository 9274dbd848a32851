"""The kinds of call that Pallas has kernels for, each with an example to try them on."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array

from pear_jax.kernels import pallas, pallas_dense, pallas_layer, self_check
from pear_jax.kernels.dispatch import DenseOperation
from pear_jax.kernels.einsum import einsum_attention
from pear_jax.kernels.pallas_lanes import LANES

_MOST_SCORES = 2**26
"""einsum holds all of them, and must fit beside whatever is on the device."""
_ROWS, _FEW_ROWS = 8192, 256


@dataclass(frozen=True)
class Example:
    """One function on both back ends, its operands, and a cotangent of its result."""

    pallas: Callable[..., Array]
    einsum: Callable[..., Array]
    operands: list[np.ndarray | None]
    cotangent: np.ndarray


def _default_precision() -> str | None:
    return jax.config.values["jax_default_matmul_precision"]


@dataclass(frozen=True)
class WindowKind:
    """All that the attention kernel is compiled for, but the size of the batch."""

    windows: int
    tokens: int
    heads: int
    width: int
    groups: int
    """Of windows that share a bias table; 0 if there is no bias."""
    masked: bool
    dtype: np.dtype
    precision: str | None = field(default_factory=_default_precision)

    @classmethod
    def of(cls, qkv: Array, bias: Array | None, labels: Array | None) -> Self:
        """The kind of a call of `window_attention`."""
        _, windows, tokens, _, heads, width = qkv.shape
        groups, masked = 0 if bias is None else len(bias), labels is not None
        return cls(windows, tokens, heads, width, groups, masked, qkv.dtype)

    def __str__(self) -> str:
        return self_check.subject(self.tokens, self.width, self.masked)

    def check(self) -> None:
        """Raise unless the kernel agrees with einsum on a few such windows."""
        self_check.check_pallas(self.tokens, self.width, self.dtype, self.groups > 0, self.masked)

    def example(self) -> Example:
        """Attention between its linear maps, whose results XLA lays out to suit it."""
        groups, channels, tokens = max(self.groups, 1), self.heads * self.width, self.tokens
        per_group = self.windows // groups
        most = max(_MOST_SCORES // (groups * self.heads * tokens**2), 1)
        windows = groups * max(n for n in range(1, min(most, per_group) + 1) if per_group % n == 0)
        random = np.random.default_rng(0)
        labels = random.integers(0, 2, (windows, tokens), np.int32) if self.masked else None

        def layer(attend: Callable[..., Array], x: Array, *weights: Array) -> Array:
            to_qkv, to_output, bias = weights
            qkv = (x @ to_qkv).reshape(1, windows, tokens, 3, self.heads, self.width)
            return attend(qkv, bias, labels).reshape(x.shape) @ to_output

        normal = functools.partial(_normal, random, self.dtype)
        x, cotangent = (normal((windows * tokens, channels)) for _ in range(2))
        matrices = [normal((channels, n * channels), channels**-0.5) for n in (3, 1)]
        bias = normal((groups, self.heads, tokens, tokens)) if self.groups else None
        both = (functools.partial(layer, f) for f in (pallas.pallas_attention, einsum_attention))
        return Example(next(both), next(both), [x, *matrices, bias], cotangent)


@dataclass(frozen=True)
class LayerKind(WindowKind):
    """The same, for the kernel that also holds the linear maps."""

    def __str__(self) -> str:
        return f"{super().__str__()} with their linear maps,"

    def check(self) -> None:
        """Raise unless the kernel agrees with einsum on a few such windows."""
        _check(replace(self, windows=_FEW_ROWS // self.tokens))

    def example(self) -> Example:
        """The whole layer."""
        channels, random = self.heads * self.width, np.random.default_rng(0)
        rows = min(self.windows * self.tokens, _MOST_SCORES // (self.heads * LANES**2) * LANES)
        windows = rows // self.tokens, self.tokens
        labels: Any = random.integers(0, 2, windows, np.int32) if self.masked else None

        def kernel(x: Array, *weights: Array) -> Array:
            return pallas_layer.attention_layer(x, labels, *weights)

        def definition(x: Array, *weights: Array) -> Array:
            return pallas_layer.definition(x, labels, *weights)

        normal = functools.partial(_normal, random, self.dtype)
        x, cotangent = (normal((1, *windows, channels)) for _ in range(2))
        shapes = (channels, 3 * channels), (3 * channels,), (channels, channels), (channels,)
        weights = [normal(shape, channels**-0.5) for shape in shapes]
        bias = normal((1, self.heads, self.tokens, self.tokens))
        return Example(kernel, definition, [x, bias, *weights], cotangent)


@dataclass(frozen=True)
class DenseKind:
    """All that the MLP's or LayerNorm's kernel is compiled for, but the number of rows."""

    operation: DenseOperation
    shapes: tuple[tuple[int, ...], ...]
    """Of the weights."""
    dtype: np.dtype
    epsilon: float = 0.0
    precision: str | None = field(default_factory=_default_precision)

    def __str__(self) -> str:
        return f"the Pallas kernel, for {self.operation} on {self.shapes[0][0]} channels,"

    @property
    def kernel(self) -> Callable[..., Array]:
        """Takes rows and the weights."""
        return pallas_dense.kernel(self.operation, self.epsilon)

    def check(self) -> None:
        """Raise unless the kernel agrees with plain JAX on a few rows."""
        _check(self, _FEW_ROWS)

    def example(self, rows: int = _ROWS) -> Example:
        """The operation by itself."""
        normal = functools.partial(_normal, np.random.default_rng(0), self.dtype)
        weights = [normal(shape, shape[0] ** -0.5) for shape in self.shapes]
        x, cotangent = normal((rows, self.shapes[0][0])), normal((rows, self.shapes[-1][-1]))
        definition = pallas_dense.definition(self.operation, self.epsilon)
        return Example(self.kernel, definition, [x, *weights], cotangent)


Kind = WindowKind | DenseKind


def checked(kind: Kind, example: Example) -> dict[str, Callable[[], object]]:
    """Calls that run the example with its gradient on each back end, if the two agree."""
    operands = jax.device_put((example.cotangent, *example.operands))

    def compiled(function: Callable[..., Array]) -> Callable[[], object]:
        def with_gradients(cotangent: Array, *inputs: Array) -> object:
            value, pull_back = jax.vjp(function, *inputs)
            return value, pull_back(cotangent)

        program = jax.default_matmul_precision(kind.precision)(jax.jit(with_gradients))
        return lambda: program(*operands)

    calls = {"pallas": compiled(example.pallas), "einsum": compiled(example.einsum)}
    self_check.compare(str(kind), calls["pallas"], calls["einsum"])
    return calls


@functools.cache
def _check(kind: Kind, *size: int) -> None:
    self_check.outside_any_trace(lambda: checked(kind, kind.example(*size)))


def _normal(
    random: np.random.Generator, dtype: np.dtype, shape: tuple[int, ...], scale: float = 1.0
) -> np.ndarray:
    return (scale * random.standard_normal(shape, np.float32)).astype(dtype)
