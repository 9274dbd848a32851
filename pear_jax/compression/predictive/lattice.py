"""Between float32 values and the 32-bit integers that are coded."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

_UNITS_PER_ERROR_BITS = 8
_REACH = 2**30
_SAMPLE = 4096
_MOST_FAR = 0.05
_LARGEST_ERROR = 2.0**126
_MAGNITUDE = np.int32(2**31 - 1)


@dataclass(frozen=True)
class Lattice:
    """The integer n stands for (n + offset) · 2^exponent, rounded to float32.

    Without an exponent it stands for the float32 that is n + offset places above 0, so that every
    bit pattern has an integer of its own.
    """

    exponent: int | None
    offset: int = 0

    def integers(self, x: Float[np.ndarray, "*value"]) -> Int[np.ndarray, "*value"]:
        """The nearest. A value out of reach gets the last in reach, and NaN gets 0."""
        x = np.asarray(x, np.float32)
        if self.exponent is None:
            return _ordered(x.view(np.int32))
        with np.errstate(invalid="ignore"):
            nearest = np.rint(x.astype(np.float64) * 2.0**-self.exponent) - self.offset
        nearest[np.isnan(nearest)] = 0
        return nearest.clip(-_REACH, _REACH).astype(np.int32)

    def values(self, n: Int[np.ndarray, "*value"]) -> Float[np.ndarray, "*value"]:
        """The sum and the product are exact, so the one rounding is that of IEEE 754."""
        if self.exponent is None:
            return _ordered(n).view(np.float32)
        with np.errstate(over="ignore"):
            return ((n + np.float64(self.offset)) * 2.0**self.exponent).astype(np.float32)

    def misses(self, x: Float[np.ndarray, "*value"], n: np.ndarray) -> Bool[np.ndarray, "*value"]:
        """Which of `x`, with the integers `n`, have no place on the lattice."""
        if self.exponent is None:
            return np.zeros(x.shape, bool)
        return ~(np.abs(x) < _LARGEST_ERROR) | (np.abs(n) == _REACH)

    def tolerance(self, error: float, limits: tuple[int, int]) -> int:
        """How far integers within `limits` may be off, if their values may be off by `error`."""
        if self.exponent is None:
            return 0
        largest = np.abs(self.values(np.array(limits))).max()
        # Rounding to float32 adds half its spacing at most. Nor can it more than double an error,
        # as the true value is a float32 too.
        usable = max(error - float(np.spacing(largest)) / 2, error / 2)
        return math.floor(min(usable * 2.0**-self.exponent - 0.5, 2 * _REACH))


EXACT = Lattice(None)


def lattice_for(x: Float[np.ndarray, "time cell"], error: float) -> Lattice:
    """A lattice much finer than `error` that reaches the ordinary values, if one is of any use."""
    ordinary = x[np.abs(x) < _LARGEST_ERROR]
    if not error:
        return EXACT
    error = min(error, _LARGEST_ERROR)
    coarsest = math.frexp(error)[1] - 1
    sample = ordinary[:: ordinary.size // _SAMPLE | 1].astype(np.float64)
    # Distinct values, so that a fill value counts once however many cells hold it.
    distinct = np.unique(sample) if sample.size else np.zeros(1)
    centre = float(distinct[distinct.size // 2])
    reach = (_REACH - 1) * 2.0**coarsest
    far = np.count_nonzero(np.abs(distinct - centre) > reach)
    if 2 * error < float(np.spacing(np.float32(abs(centre)))) or far > _MOST_FAR * sample.size:
        return EXACT
    distances = np.abs(ordinary - np.float32(centre))
    span = float(distances.max(initial=0, where=distances <= np.float64(reach)))
    needed = math.frexp(span / (_REACH - 256))[1] if span else -math.inf
    exponent = int(min(max(coarsest - _UNITS_PER_ERROR_BITS, needed), coarsest))
    return Lattice(exponent, round(centre * 2.0**-exponent))


def _ordered(bits: Int[np.ndarray, "*value"]) -> Int[np.ndarray, "*value"]:
    """Between a float32's bits and its place among all of them, either way."""
    return bits ^ ((bits >> 31) & _MAGNITUDE)
