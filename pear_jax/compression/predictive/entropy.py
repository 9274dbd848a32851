"""Range coding of integers, with frequencies that each context learns as it goes.

A magnitude is coded as a token, followed by its lower bits and its sign as they are.
"""

import functools
import itertools
from collections.abc import Iterator

import constriction
import numpy as np
from jaxtyping import Int

_TOKEN_FLOORS = np.array([*range(8), *(top << bits for bits in range(2, 32) for top in (2, 3))])
_RAW_BITS = np.array([0, *[1] * 7, *(bits + 1 for bits in range(2, 32) for _ in (2, 3))])
LARGEST = 2**33 - 1
"""Of the magnitudes that can be coded."""

SPREAD_BITS = 7
_SPREADS = [top << bits for bits in range(38) for top in (4, 5, 6, 7)]
"""Where each context starts, in 128ths of the mean magnitude that is expected in it."""
BANDS, WEIGHTS, STEPS, SPREAD_WEIGHTS = range(len(_SPREADS), len(_SPREADS) + 4)
"""The contexts of what the encoder chose."""
_CHOICE_SPREAD = 2 << SPREAD_BITS

_PROBABILITY_BITS = 24
_COUNT = 1 << 10
_PRIOR = 48 * _COUNT
_PIECE_BITS = 16

_models = constriction.stream.model
_UNIFORM = _models.Uniform()

Contexts = Int[np.ndarray, "value"] | int


def contexts_of(spread: Int[np.ndarray, "*value"]) -> Int[np.ndarray, "*value"]:
    """The last of `_SPREADS` that each spread reaches, or the first."""
    # The conversion is exact, and leaves the bit length beside the two bits after the first.
    bits = np.clip(spread, _SPREADS[0], _SPREADS[-1]).astype(np.float64).view(np.int64)
    return ((bits >> 50) - 4 * 1025).astype(np.uint8)


@functools.cache
def _prior_counts() -> Int[np.ndarray, "context token"]:
    """A bell with heavy tails, whose share beyond u spreads is (1 + u / 13 + u² / 27)^-8."""
    rows = []
    edges = [(2 * floor - 1) << (SPREAD_BITS - 1) for floor in _TOKEN_FLOORS[1:].tolist()]
    for spread in (*_SPREADS, *[_CHOICE_SPREAD] * 4):
        unit = 13 * 27 * spread**2
        beyond = [
            _PRIOR * unit**8 // (unit + 27 * edge * spread + 13 * edge**2) ** 8 for edge in edges
        ]
        rows.append(-np.diff([_PRIOR, *beyond, 0]))
    return np.array(rows)


class _Frequencies:
    def __init__(self) -> None:
        self._counts = _prior_counts().copy()

    def runs(self, contexts: Contexts, size: int) -> Iterator[tuple[slice, object]]:
        """Once values are sorted by context: each context's run of them, and its model."""
        if isinstance(contexts, int):
            self._present, self._sizes = np.array([contexts]), np.array([size])
        else:
            sizes = np.bincount(contexts)
            self._present = np.flatnonzero(sizes)
            self._sizes = sizes[self._present]
        counts = self._counts[self._present]
        # constriction adds 1 to each. With this sum it scales by exactly 1, and rounds nothing.
        total = (1 << _PROBABILITY_BITS) - len(_TOKEN_FLOORS)
        shares = counts * total // counts.sum(axis=1, keepdims=True)
        shares[:, 0] += total - shares.sum(axis=1)
        edges = itertools.pairwise([0, *np.cumsum(self._sizes).tolist()])
        for (start, stop), row in zip(edges, shares.astype(np.float64), strict=True):
            yield slice(start, stop), _models.Categorical(row, perfect=False)

    def learn(self, places: Int[np.ndarray, "value"], tokens: Int[np.ndarray, "value"]) -> None:
        """Count the values of the last `runs`, given the places and tokens of all but zeros."""
        shape = len(self._present), len(_TOKEN_FLOORS)
        rows = np.repeat(np.arange(shape[0], dtype=np.int16) * shape[1], self._sizes)[places]
        seen = np.bincount(rows + tokens, minlength=shape[0] * shape[1]).reshape(shape)
        seen[:, 0] = self._sizes - seen.sum(axis=1)
        self._counts[self._present] += _COUNT * seen


def _by_context(contexts: Contexts) -> Int[np.ndarray, "value"] | slice:
    return slice(None) if isinstance(contexts, int) else np.argsort(contexts, kind="stable")


def _pieces(bits: Int[np.ndarray, "value"]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Raw bits go 16 at a time: each piece's shift, the values that have it, and its range."""
    for shift in range(0, bits.max(initial=0), _PIECE_BITS):
        having = np.flatnonzero(bits > shift)
        yield shift, having, (1 << np.minimum(bits[having] - shift, _PIECE_BITS)).astype(np.int32)


class IntegerWriter:
    """Codes arrays of integers into one stream."""

    def __init__(self) -> None:
        self._coder, self._frequencies = constriction.stream.queue.RangeEncoder(), _Frequencies()

    def write(self, values: Int[np.ndarray, "value"], contexts: Contexts) -> None:
        """Add values, each in its context or all in one."""
        values = values[_by_context(contexts)]
        places = np.flatnonzero(values != 0)
        magnitudes = np.abs(values[places])
        found = np.searchsorted(_TOKEN_FLOORS, magnitudes, side="right") - 1
        tokens = np.zeros(values.size, np.int32)
        tokens[places] = found
        for run, model in self._frequencies.runs(contexts, values.size):
            self._coder.encode(tokens[run], model)
        self._frequencies.learn(places, found)
        raw = 2 * (magnitudes - _TOKEN_FLOORS[found]) + (values[places] < 0)
        for shift, having, sizes in _pieces(_RAW_BITS[found]):
            piece = (raw[having] >> shift) & (sizes - 1)
            self._coder.encode(piece.astype(np.int32), _UNIFORM, sizes)

    def finish(self) -> bytes:
        """The stream."""
        return self._coder.get_compressed().astype("<u4").tobytes()


class IntegerReader:
    """Gives back the arrays of an `IntegerWriter`, if asked with the same contexts."""

    def __init__(self, stream: bytes) -> None:
        words = np.frombuffer(stream, "<u4").astype(np.uint32)
        self._coder = constriction.stream.queue.RangeDecoder(words)
        self._frequencies = _Frequencies()

    def read(self, size: int, contexts: Contexts) -> Int[np.ndarray, "value"]:
        """The next `size` values. A stream that no writer made may raise a ValueError."""
        tokens = np.empty(size, np.int32)
        try:
            for run, model in self._frequencies.runs(contexts, size):
                tokens[run] = self._coder.decode(model, run.stop - run.start)
            places = np.flatnonzero(tokens != 0)
            found, raw = tokens[places], np.zeros(places.size, np.int64)
            for shift, having, sizes in _pieces(_RAW_BITS[found]):
                raw[having] |= self._coder.decode(_UNIFORM, sizes).astype(np.int64) << shift
        except AssertionError as error:
            raise ValueError("its stream is not a range coder's") from error
        self._frequencies.learn(places, found)
        if not isinstance(contexts, int):
            places = np.argsort(contexts, kind="stable")[places]
        values = np.zeros(size, np.int64)
        values[places] = (_TOKEN_FLOORS[found] + (raw >> 1)) * (1 - 2 * (raw & 1))
        return values
