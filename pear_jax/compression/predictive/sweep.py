"""The walk through one field's times and cells that the encoder and the decoder share.

Times are coded by halving: the first, the last, then those between coded ones. Within each such
batch, cells go from coarse to fine. Every value is predicted from what the decoder will have by
then, so rounding errors never add up.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Int

from pear_jax.compression.predictive.entropy import SPREAD_BITS, contexts_of
from pear_jax.compression.predictive.geometry import Geometry, Pass

Series = Int[np.ndarray, "time cell"]
"""One field on its lattice, with cells in coding order."""
Terms = Int[np.ndarray, "term time cell"]
Weights = Int[np.ndarray, "band term"]

WEIGHT_BITS = 20
SPREAD_WEIGHT_BITS = 8
_OWN_TERMS = 10


class Batch(NamedTuple):
    """Times that are coded together."""

    times: Int[np.ndarray, "time"]
    gap: int
    """How far they lie from the coded times before them."""


@dataclass(frozen=True)
class Guides:
    """Fields that the decoder already has, and that may resemble the one being coded."""

    mean: Int[np.ndarray, "cell"] | None = None
    companions: Sequence[Series] = ()


class Choices(Protocol):
    """What the encoder chooses for each pass, and the decoder reads, in this order."""

    def weights(
        self, batch: Batch, part: Pass, base: Series, terms: Terms, old: Weights
    ) -> Weights:
        """The weights of the terms that correct `base`, for each band of latitude."""

    def step(self, prediction: Series) -> int:
        """What the residuals are multiples of."""

    def spread_weights(self, signs: Terms) -> Int[np.ndarray, "term"]:
        """The weights of the signs that a residual will be large."""

    def residuals(self, contexts: Series) -> Series:
        """How many steps each value lies from its prediction."""


def batches(length: int) -> Iterator[Batch]:
    """The order in which `length` times are coded."""
    widest = 1 << max(length - 2, 1).bit_length()
    for time in sorted({0, length - 1}):
        yield Batch(np.array([time]), widest)
    for power in reversed(range(max(length - 2, 0).bit_length())):
        yield Batch(np.arange(1 << power, length - 1, 2 << power), 1 << power)


def bands(count: int, cells: int) -> list[slice]:
    """A pass's cells, which run from north to south, in equal parts."""
    return [slice(cells * band // count, cells * (band + 1) // count) for band in range(count)]


def inherited(old: Weights, count: int) -> Weights:
    """For each of `count` bands, the weights that the last pass had at its middle."""
    return old[(2 * np.arange(count) + 1) * len(old) // (2 * count)]


def changed(old: Weights, changes: Weights, shift: int) -> Weights:
    """The weights of a pass, which the stream holds as `changes` in units of 2^shift."""
    return inherited(old, len(changes)) + (changes << shift)


def sweep(
    geometry: Geometry, length: int, limits: tuple[int, int], guides: Guides, choices: Choices
) -> Series:
    """The values that `choices` lead to, all within `limits`."""
    values = np.empty((length, geometry.order.size), np.int32)
    past = _CodedTimes(geometry, length, guides)
    weights = np.zeros((1, past.terms), np.int64)
    weights[0, 0] = 1 << (WEIGHT_BITS - 1)
    for batch in batches(length):
        past.look_from(batch.times)
        # Stencils are fastest with a cell's times side by side.
        coded, residuals, surprise = np.zeros((3, values.shape[1], batch.times.size), np.int64).mT
        details = np.empty((3, *coded.shape), np.int64)
        for part in geometry.passes:
            cells = part.cells
            base = np.ascontiguousarray(part.smooth(coded))
            np.subtract(part.rough(coded), base, out=details[1, :, cells])
            np.subtract(part.near(coded), base, out=details[2, :, cells])
            terms = past.terms_at(cells, details[1:, :, cells], part.near(residuals))
            weights = choices.weights(batch, part, base, terms, weights)
            correction = _weighted(terms, weights)
            prediction = np.clip(base + correction, *limits)

            step = choices.step(prediction)
            signs = past.signs_at(cells, terms, step, part.wide(surprise), correction)
            spread = np.einsum("k,ktc->tc", choices.spread_weights(signs), signs)
            contexts = contexts_of(spread // (step << (SPREAD_WEIGHT_BITS - SPREAD_BITS)))
            added = choices.residuals(contexts) * step

            restored = np.clip(prediction + added, *limits)
            coded[:, cells], residuals[:, cells] = restored, added
            surprise[:, cells], details[0, :, cells] = np.abs(added), restored - base
        values[batch.times] = coded
        if batch.gap > 1:
            past.add(batch.times, coded, details, surprise)
    return values


def _weighted(terms: Terms, weights: Weights) -> Series:
    total = np.empty(terms.shape[1:], np.int64)
    for band, row in zip(bands(len(weights), terms.shape[2]), weights, strict=True):
        np.einsum("k,ktc->tc", row, terms[..., band], out=total[:, band])
    return (total + (1 << (WEIGHT_BITS - 1))) >> WEIGHT_BITS


def _as_slice(rows: Int[np.ndarray, "time"]) -> slice | Int[np.ndarray, "time"]:
    """Evenly spaced rows can be read without a copy."""
    steps = np.diff(rows)
    if steps.size and steps[0] and (steps == steps[0]).all():
        return slice(rows[0], rows[-1] + 1, steps[0])
    return rows


class _CodedTimes:
    """What the coded times, and the guides, say about the times of a batch."""

    def __init__(self, geometry: Geometry, length: int, guides: Guides) -> None:
        self._geometry, size = geometry, geometry.order.size
        self._companions = [geometry.detail(x).copy("C") for x in guides.companions]
        self._mean = None if guides.mean is None else geometry.detail(guides.mean[None])
        self.terms = _OWN_TERMS + 2 * len(self._companions) + (self._mean is not None)
        self._times = np.zeros(0, np.int64)
        # Only even times and the last are ever looked at, so time t has the row (t + 1) // 2.
        self._views = np.zeros((5, length // 2 + 1, size), np.int64)
        usual = np.zeros((4, 1, size), np.int64)
        self._detail_sum, self._usual_detail, self._usual_surprise, self._usual_nearby = usual

    def add(self, times: np.ndarray, coded: Series, details: Terms, surprise: Series) -> None:
        """Keep a batch. `details` has its values, then `rough` and `near`, each less `smooth`."""
        geometry, rows = self._geometry, (times + 1) // 2
        self._views[:3, rows] = details
        self._views[3, rows] = geometry.detail(geometry.curvature(coded))
        self._views[4, rows] = geometry.detail(geometry.east(coded))
        self._times = np.union1d(self._times, times)
        self._detail_sum += details[0].sum(axis=0)
        self._usual_detail = self._detail_sum // self._times.size
        self._usual_surprise = (self._usual_surprise + surprise.sum(axis=0)) // (times.size + 1)
        self._usual_nearby = geometry.blur(geometry.blur(self._usual_surprise))

    def look_from(self, times: Int[np.ndarray, "time"]) -> None:
        """Find the two coded times on each side of each of `times`, or the nearest there are."""
        known = self._times if self._times.size else np.zeros(1, np.int64)
        places = np.searchsorted(known, times) + np.arange(-2, 2)[:, None]
        self._now, self._around = times, known.take(places, mode="clip")
        self._rows = [_as_slice(rows) for rows in (self._around + 1) // 2]

    def terms_at(self, cells: slice, alternatives: Terms, nearby_residual: Series) -> Terms:
        """What may correct the smooth interpolation of a pass."""
        views, (earlier, before, after, later) = self._views[..., cells], self._rows
        terms = np.empty((self.terms, *nearby_residual.shape), np.int64)
        for view, term in zip(views[:4], terms, strict=False):
            np.add(view[before], view[after], out=term)
        # How the wind carries the field along.
        np.subtract(views[4][after], views[4][before], out=terms[4])
        np.subtract(views[0][earlier] + views[0][later], terms[0], out=terms[5])
        np.subtract(2 * self._usual_detail[:, cells], terms[0], out=terms[6])
        terms[7:9], terms[9] = alternatives, nearby_residual
        for number, detail in enumerate(self._companions):
            around = detail[self._around[1], cells] + detail[self._around[2], cells]
            around *= bool(self._times.size)
            terms[_OWN_TERMS + 2 * number] = 2 * detail[self._now, cells] - around
            terms[_OWN_TERMS + 2 * number + 1] = around
        if self._mean is not None:
            terms[-1] = 2 * self._mean[:, cells] - terms[0]
        return terms

    def signs_at(
        self, cells: slice, terms: Terms, step: int, nearby_surprise: Series, correction: Series
    ) -> Terms:
        """What may tell that the residuals of a pass will be large."""
        detail, (_, before, after, _) = self._views[0, :, cells], self._rows
        signs = np.empty((7 + bool(self._companions), *correction.shape), np.int64)
        signs[0], signs[1], signs[2] = step, nearby_surprise, correction
        signs[3], signs[4] = self._usual_surprise[:, cells], self._usual_nearby[:, cells]
        signs[5], signs[6] = detail[after] - detail[before], 2 * terms[8] - terms[2]
        if self._companions:
            signs[7] = terms[_OWN_TERMS]
        return np.abs(signs, out=signs)
