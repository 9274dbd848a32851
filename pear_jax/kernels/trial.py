"""The trial by which `auto` chooses between Pallas and einsum on a GPU or TPU."""

import functools
import logging
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jaxtyping import Array

from pear_jax.kernels import pallas, self_check
from pear_jax.kernels.backends import requested_backend, vetted_windows
from pear_jax.kernels.einsum import einsum_attention
from pear_jax.wording import first_line

_MOST_SCORES = 2**26
"""einsum holds all of them, and must fit beside whatever is on the device."""
_ROUNDS, _CALLS_PER_ROUND = 5, 4

_log = logging.getLogger(__name__)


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
    precision: str | None
    """JAX's default for matrix products, where the call is traced."""

    @classmethod
    def of(cls, qkv: Array, bias: Array | None, labels: Array | None) -> Self:
        """The kind of a call of `window_attention`."""
        _, windows, tokens, _, heads, width = qkv.shape
        groups, masked = 0 if bias is None else len(bias), labels is not None
        precision = jax.config.values["jax_default_matmul_precision"]
        return cls(windows, tokens, heads, width, groups, masked, qkv.dtype, precision)

    def check(self) -> None:
        """Raise unless the kernel agrees with einsum on a few such windows."""
        self_check.check_pallas(self.tokens, self.width, self.dtype, self.groups > 0, self.masked)


@dataclass(frozen=True)
class Trial:
    """What a trial found: why Pallas cannot be used, or else each back end's time."""

    failure: str | None = None
    seconds: Mapping[str, float] = field(default_factory=dict)
    """Empty if nothing was timed."""

    @property
    def winner(self) -> str:
        """Pallas, unless it failed or was slower."""
        slower = self.seconds and self.seconds["pallas"] > self.seconds["einsum"]
        return "einsum" if self.failure or slower else "pallas"

    def __str__(self) -> str:
        times = (f"{1e3 * seconds:.3g} ms with {name}" for name, seconds in self.seconds.items())
        return self.failure or f"attention took {' and '.join(times)}"

    def announce(self) -> None:
        """Log the result; a failure is a warning."""
        if self.failure:
            _log.warning(
                "%s. Falling back to plain JAX; please report `pear doctor`'s output.", self
            )
        elif self.seconds:
            _log.info("In a trial, %s.", self)


def try_pallas(timed: Iterable[WindowKind], untimed: Iterable[WindowKind] = ()) -> Trial:
    """Check Pallas against einsum on each kind of window, and sum both times over `timed`."""

    def run() -> Trial:
        seconds: dict[str, float] = {}
        for kind in untimed:
            _checked_layers(kind)
        for kind in timed:
            for name, taken in _least_seconds(_checked_layers(kind)).items():
                seconds[name] = seconds.get(name, 0.0) + taken
        return Trial(seconds=seconds)

    # The caller may be in the middle of a trace, which another thread knows nothing of.
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(run).result()
        except Exception as error:
            return Trial(first_line(error))


def takes_pallas(kind: WindowKind) -> bool:
    """Whether such windows go to the kernel, where the active back end is Pallas."""
    if kind.tokens > pallas.MOST_TOKENS:
        return False
    if requested_backend() == "pallas":
        kind.check()
        return True
    if (vetted := vetted_windows()) is not None:
        return kind in vetted
    if kind not in _trials:
        if any(trial.failure for trial in _trials.values()):
            return False
        _trials[kind] = try_pallas([kind])
        _trials[kind].announce()
    return _trials[kind].winner == "pallas"


_trials: dict[WindowKind, Trial] = {}
"""Those made on first use. After one has failed there are no more, and so no more notices."""


def _checked_layers(kind: WindowKind) -> dict[str, Callable[[], object]]:
    """A compiled attention layer and its gradient for each back end, if the two agree.

    The layer has its linear maps, as XLA lays out their results to suit the attention between.
    """
    kind.check()
    operands, labels = _operands(kind)

    def layer(attention: Callable[..., Array], x: Array, *weights: Array) -> Array:
        to_qkv, to_output, bias = weights
        qkv = (x @ to_qkv).reshape(*x.shape[:3], 3, kind.heads, kind.width)
        return attention(qkv, bias, labels).reshape(x.shape) @ to_output

    def compiled(attention: Callable[..., Array]) -> Callable[[], object]:
        def with_gradients(cotangent: Array, *inputs: Array) -> object:
            value, pull_back = jax.vjp(functools.partial(layer, attention), *inputs)
            return value, pull_back(cotangent)

        with jax.default_matmul_precision(kind.precision):
            return functools.partial(jax.jit(with_gradients).lower(*operands).compile(), *operands)

    plain = compiled(einsum_attention)
    fused = functools.cache(lambda: compiled(pallas.pallas_attention))
    subject = self_check.subject(kind.tokens, kind.width, kind.masked)
    self_check.compare(subject, lambda: fused()(), plain)
    return {"pallas": fused(), "einsum": plain}


def _operands(kind: WindowKind) -> tuple[list[Array | None], np.ndarray | None]:
    """A cotangent, tokens, two matrices and the bias; and the labels. All are seeded."""
    random, groups = np.random.default_rng(0), max(kind.groups, 1)
    per_group, channels = kind.windows // groups, kind.heads * kind.width
    most = max(_MOST_SCORES // (groups * kind.heads * kind.tokens**2), 1)
    windows = groups * max(n for n in range(1, min(most, per_group) + 1) if per_group % n == 0)

    def normal(*shape: int, scale: float = 1.0) -> Array:
        return jax.device_put(
            (scale * random.standard_normal(shape, np.float32)).astype(kind.dtype)
        )

    tokens = [normal(1, windows, kind.tokens, channels) for _ in range(2)]
    matrices = [normal(channels, n * channels, scale=channels**-0.5) for n in (3, 1)]
    bias = normal(groups, kind.heads, kind.tokens, kind.tokens) if kind.groups else None
    labels = random.integers(0, 2, (windows, kind.tokens), np.int32) if kind.masked else None
    return [*tokens, *matrices, bias], labels


def _least_seconds(layers: Mapping[str, Callable[[], object]]) -> dict[str, float]:
    """Time them in turns. Several calls are queued at once, which hides the cost of a launch."""
    seconds: dict[str, list[float]] = {name: [] for name in layers}
    for _ in range(_ROUNDS):
        for name, layer in layers.items():
            start = time.perf_counter()
            jax.block_until_ready([layer() for _ in range(_CALLS_PER_ROUND)])
            seconds[name].append((time.perf_counter() - start) / _CALLS_PER_ROUND)
    return {name: min(taken) for name, taken in seconds.items()}
