"""The encoder's choices: weights by least squares, and steps that keep the errors in bounds."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from pear_jax.compression.predictive import entropy, fitting
from pear_jax.compression.predictive.geometry import Geometry, Pass
from pear_jax.compression.predictive.sweep import (
    Batch,
    Guides,
    Series,
    Terms,
    Weights,
    bands,
    batches,
    changed,
    inherited,
    sweep,
)

_VALUES_PER_BAND = 8000
_MOST_BANDS = 12
_FEWEST_TO_FIT = 150
_MOST_TO_FIT = 12_000
_MOST_TO_FIT_SPREAD = 2000
_NOISE = 0.05

# For an RMSE, the values that many others are predicted from get finer steps.
_FINER_PER_ZOOM = 0.62
_FINER_PER_GAP = 0.92
_FINEST = 0.2
_ROUNDING = 0.35
"""A residual is rounded away from 0 only if it lies within this share of the next step."""
_FIRST_STEP = 6.0
_ERROR_GROWTH = 1.4
"""The mean square error grows with about this power of the step."""
_RESERVE = 0.7
"""No pass may leave the later values less than about this share of their budget."""
_NEAR_ENOUGH = 0.9
_ATTEMPTS = 3


class Tolerance(NamedTuple):
    """In units of the lattice; None for no limit."""

    largest: int | None
    rmse: int | None


def encode(
    geometry: Geometry,
    values: Series,
    skipped: Bool[np.ndarray, "time cell"] | None,
    limits: tuple[int, int],
    guides: Guides,
    tolerance: Tolerance,
) -> tuple[bytes, Series]:
    """The stream, and what it decodes to. The `skipped` values may decode to anything."""
    boldness = 1.0
    for _ in range(_ATTEMPTS):
        steps = _Steps(tolerance, values.shape, skipped, boldness)
        encoder = _Encoder(values, skipped, steps)
        restored = sweep(geometry, len(values), limits, guides, encoder)
        if not steps.too_careful():
            break
        boldness *= steps.growth_to_budget()
    writer = entropy.IntegerWriter()
    for numbers, contexts in encoder.record:
        writer.write(numbers, contexts)
    return writer.finish(), restored


class _Steps:
    """Chooses each pass's step. For an RMSE, it spends a budget of squared error, and no more."""

    def __init__(
        self, tolerance: Tolerance, shape: tuple[int, ...], skipped: np.ndarray | None, bold: float
    ) -> None:
        self._largest, self._rmse = tolerance
        self._widest = 2**32 if self._largest is None else 2 * self._largest + 1
        self._left = math.prod(shape)
        counted = self._left - (0 if skipped is None else int(skipped.sum()))
        self._budget = self._whole_budget = float((self._rmse or 0) ** 2 * counted)
        self._coming = list(batches(shape[0]))
        self._base, self._bold = bold * _FIRST_STEP * (self._rmse or 0), bold
        self._gap, self._budget_before, self._weight = 0, 0.0, 0.0
        self._could_grow = False

    def start(self, batch: Batch) -> None:
        """Correct the step by how the last batch used its part of the budget."""
        # The last batch is so well predicted that its larger steps hardly add to its error.
        gaps = [one.gap if one.gap > 1 else 3 for one in self._coming]
        weights = [
            one.times.size * _for_gap(gap) ** _ERROR_GROWTH
            for one, gap in zip(self._coming, gaps, strict=True)
        ]
        if spent := max(self._budget_before - self._budget, 0):
            wanted = self._budget * self._weight / sum(weights)
            self._base *= min(max(self._bold * (wanted / spent) ** (1 / _ERROR_GROWTH), 0.5), 2)
        self._gap, self._budget_before, self._weight = batch.gap, self._budget, weights[0]
        self._coming.pop(0)

    def quantise(self, errors: Series, depth: int) -> tuple[int, Series]:
        """A step, and the errors in multiples of it."""
        if self._rmse is None:
            return self._widest, (errors + self._widest // 2) // self._widest
        self._left -= errors.size
        allowed = self._budget * errors.size / (errors.size + _RESERVE * self._left)
        share = max(_FINER_PER_ZOOM**depth * _for_gap(self._gap), _FINEST)
        wanted, sizes = min(self._base * share, self._widest), np.abs(errors)
        while True:
            step = max(int(wanted), 1)
            offset = int(_ROUNDING * step)
            if self._largest is not None:
                offset = max(offset, step - 1 - self._largest)
            multiples = (sizes + offset) // step
            missed = (sizes - multiples * step).astype(float).ravel()
            if (spent := missed @ missed) <= allowed:
                break
            wanted = step * max(min((allowed / spent) ** (1 / _ERROR_GROWTH), 0.99), 0.5)
        self._budget -= spent
        self._could_grow |= bool(multiples.any()) and self._base < self._widest
        return step, multiples * np.sign(errors)

    def too_careful(self) -> bool:
        """Whether so much of the budget is left that larger steps are worth another sweep."""
        return self._could_grow and self._budget > (1 - _NEAR_ENOUGH) * self._whole_budget

    def growth_to_budget(self) -> float:
        spent = max(1 - self._budget / self._whole_budget, 0.1)
        return spent ** (-1 / _ERROR_GROWTH)


def _for_gap(gap: int) -> float:
    return _FINER_PER_GAP ** math.log2(gap)


class _Encoder:
    """Makes the `Choices` of a sweep, and records them as the decoder will read them."""

    def __init__(self, values: Series, skipped: np.ndarray | None, steps: _Steps) -> None:
        self._values, self._skipped, self._steps = values, skipped, steps
        self.record: list[tuple[np.ndarray, entropy.Contexts]] = []
        self._step, self._shift = 1, 0
        self._roots: np.ndarray | None = None

    def weights(
        self, batch: Batch, part: Pass, base: Series, terms: Terms, old: Weights
    ) -> Weights:
        if not part.cells.start:
            self._steps.start(batch)
        self._depth, self._truth = part.depth, self._values[batch.times, part.cells]
        self._kept = None if self._skipped is None else ~self._skipped[batch.times, part.cells]
        if base.size < _FEWEST_TO_FIT:
            self._note([0], entropy.BANDS)
            return old
        count = min(max(base.size // _VALUES_PER_BAND, 1), _MOST_BANDS)
        stride = base.size // (count * _MOST_TO_FIT) | 1
        wanted, products = self._truth - base, np.empty((count, len(terms) + 1, len(terms) + 1))
        for product, band in zip(products, bands(count, base.shape[1]), strict=True):
            some = np.s_[..., band.start : band.stop : stride]
            rows = np.empty((len(product), *base[some].shape))
            rows[:-1], rows[-1] = terms[some], wanted[some]
            if self._kept is not None:
                rows *= self._kept[some]
            rows = rows.reshape(len(rows), -1)
            product[:] = stride * (rows @ rows.T)
        shift, changes = fitting.weight_changes(
            products, base.size // count, inherited(old, count), _NOISE * self._step**2
        )
        if not changes.any():
            self._note([0], entropy.BANDS)
            return old
        self._note([count], entropy.BANDS)
        self._note([shift - self._shift, *changes.ravel()], entropy.WEIGHTS)
        self._shift = shift
        return changed(old, changes, shift)

    def step(self, prediction: Series) -> int:
        self._errors = self._truth - prediction
        if self._kept is not None:
            self._errors *= self._kept
        step, self._residuals = self._steps.quantise(self._errors, self._depth)
        self._note([step - self._step], entropy.STEPS)
        self._step = step
        return step

    def spread_weights(self, signs: Terms) -> Int[np.ndarray, "term"]:
        old = np.zeros(len(signs), np.int64) if self._roots is None else self._roots
        if self._roots is None or self._errors.size >= _FEWEST_TO_FIT:
            some = np.s_[..., :: max(self._errors.size // _MOST_TO_FIT_SPREAD, 1) | 1]
            sizes = np.abs(self._errors.ravel()[some]).astype(float)
            self._roots = fitting.spread_roots(
                signs.reshape(len(signs), -1)[some], sizes, self._step
            )
        self._note(self._roots - old, entropy.SPREAD_WEIGHTS)
        return self._roots**2

    def residuals(self, contexts: Series) -> Series:
        self.record.append((self._residuals.ravel(), contexts.ravel()))
        return self._residuals

    def _note(self, numbers: list[int] | np.ndarray, context: int) -> None:
        self.record.append((np.array(numbers, np.int64), context))
