"""The decoder, which reads from the stream what the encoder chose."""

import numpy as np
from jaxtyping import Int

from pear_jax.compression.predictive import entropy
from pear_jax.compression.predictive.geometry import Geometry, Pass
from pear_jax.compression.predictive.sweep import (
    WEIGHT_BITS,
    Batch,
    Guides,
    Series,
    Terms,
    Weights,
    changed,
    sweep,
)


def decode(
    geometry: Geometry, stream: bytes, length: int, limits: tuple[int, int], guides: Guides
) -> Series:
    """The values of `length` times. A stream that no encoder made may raise a ValueError."""
    return sweep(geometry, length, limits, guides, _Decoder(stream))


class _Decoder:
    """Reads the `Choices` of a sweep. Most are stored as changes since the last pass."""

    def __init__(self, stream: bytes) -> None:
        self._reader = entropy.IntegerReader(stream)
        self._step, self._shift = 1, 0
        self._roots: np.ndarray | int = 0

    def weights(
        self, batch: Batch, part: Pass, base: Series, terms: Terms, old: Weights
    ) -> Weights:
        count = self._number(entropy.BANDS)
        _require(0 <= count <= base.shape[1], "number of bands")
        if not count:
            return old
        numbers = self._reader.read(1 + count * len(terms), entropy.WEIGHTS)
        self._shift += int(numbers[0])
        _require(0 <= self._shift <= WEIGHT_BITS, "precision")
        return changed(old, numbers[1:].reshape(count, -1), self._shift)

    def step(self, prediction: Series) -> int:
        self._step += self._number(entropy.STEPS)
        _require(0 < self._step <= entropy.LARGEST, "step")
        return self._step

    def spread_weights(self, signs: Terms) -> Int[np.ndarray, "term"]:
        self._roots = self._roots + self._reader.read(len(signs), entropy.SPREAD_WEIGHTS)
        return np.square(self._roots)

    def residuals(self, contexts: Series) -> Series:
        return self._reader.read(contexts.size, contexts.ravel()).reshape(contexts.shape)

    def _number(self, context: int) -> int:
        return int(self._reader.read(1, context)[0])


def _require(valid: bool, name: str) -> None:
    if not valid:
        raise ValueError(f"a {name} is out of range")
