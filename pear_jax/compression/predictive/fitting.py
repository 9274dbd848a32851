"""Least-squares weights for the encoder, rounded no finer than their bits are worth."""

import math

import numpy as np
import scipy.optimize
from jaxtyping import Float, Int

from pear_jax.compression.predictive.sweep import SPREAD_WEIGHT_BITS, WEIGHT_BITS

_USUAL_CHANGE = 0.1
_LARGEST_CHANGE = 2**24
_COARSEST = WEIGHT_BITS - 3
_BITS_PER_DOUBLING = 1.7
_SPREAD_FLOOR = 0.02


def weight_changes(
    products: Float[np.ndarray, "band term+1 term+1"],
    count: int,
    old: Int[np.ndarray, "band term"],
    noise: float,
) -> tuple[int, Int[np.ndarray, "band term"]]:
    """A shift, and changes to `old` in units of 2^shift.

    `products` sums the products of the terms and the target, which comes last, over `count` values
    of each band. Errors with a variance below `noise` are not worth predicting.
    """
    gram, cross, target = products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1]
    start = old / 2**WEIGHT_BITS
    pull = cross - np.matvec(gram, start)
    left = target - np.vecdot(start, cross + pull)
    change, identity = np.zeros_like(start), np.eye(old.shape[1])
    for _ in range(2):
        gained = np.vecdot(change, 2 * pull - np.matvec(gram, change))
        variance = np.maximum(left - gained, 0) / count + noise
        # The last part keeps the matrix positive definite when one outlier dominates it.
        ridged = gram / variance[:, None, None] * (1 + 1e-10 * identity)
        ridged += identity / _USUAL_CHANGE**2
        change = np.linalg.solve(ridged, (pull / variance[:, None])[..., None])[..., 0]

    factors = np.linalg.cholesky(ridged, upper=True)
    stiffness = np.square(np.diagonal(factors, axis1=1, axis2=2)).mean()
    shift = min(max(round(WEIGHT_BITS + math.log2(24 / stiffness) / 2), 0), _COARSEST)
    unit = 2.0 ** (shift - WEIGHT_BITS)
    pairs = zip((factors * unit).tolist(), (change / unit).tolist(), strict=True)
    return shift, np.array([_rounded(factor, wanted) for factor, wanted in pairs])


def _rounded(factor: list[list[float]], wanted: list[float]) -> list[int]:
    """Round from the last weight to the first, each making up for the others' rounding (Babai)."""
    rounded, missed = [0] * len(wanted), [0.0] * len(wanted)
    for index in reversed(range(len(wanted))):
        row = factor[index]
        best = wanted[index] + sum(map(float.__mul__, row, missed)) / row[index]
        nearest = round(min(max(best, -_LARGEST_CHANGE), _LARGEST_CHANGE))
        saved_bits = (best**2 - (best - nearest) ** 2) * row[index] ** 2 / (2 * math.log(2))
        if saved_bits > _BITS_PER_DOUBLING * math.log2(1 + abs(nearest)):
            rounded[index] = nearest
        missed[index] = wanted[index] - rounded[index]
    return rounded


def spread_roots(
    signs: Float[np.ndarray, "term value"], sizes: Float[np.ndarray, "value"], step: int
) -> Int[np.ndarray, "term"]:
    """The square roots of the weights with which `signs` best give the residuals' `sizes`."""
    spread, rows = np.full_like(sizes, sizes.mean()), np.vstack([signs, sizes])
    for _ in range(2):
        # A size scatters in proportion to its spread.
        scaled = rows / (spread + _SPREAD_FLOOR * step)
        products = scaled @ scaled.T
        products.flat[:: len(products) + 1] += 1e-9 * products.diagonal() + 1e-6
        factor = np.linalg.cholesky(products, upper=True)
        try:
            weights = scipy.optimize.nnls(factor[:-1, :-1], factor[:-1, -1])[0]
        except RuntimeError:
            weights = np.full(len(signs), 1 / len(signs))
        spread = weights @ signs
    return np.minimum(np.sqrt(weights * 2**SPREAD_WEIGHT_BITS).round(), 2**12).astype(np.int64)
