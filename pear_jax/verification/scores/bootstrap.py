"""Intervals for scores of forecasts that follow each other in time, and so are not independent."""

import math

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

CONFIDENCE = 0.95
MIN_BLOCKS = 3


def block_resamples(
    count: int, block: int, resamples: int, generator: np.random.Generator
) -> Int[np.ndarray, "resample item"]:
    """How often each of `count` items is drawn by the circular block bootstrap."""
    firsts = generator.integers(count, size=(resamples, math.ceil(count / block), 1))
    drawn = (firsts + np.arange(block)).reshape(resamples, -1)[:, :count] % count
    return (drawn[..., None] == np.arange(count)).sum(axis=1)


def margin(resampled: Float[np.ndarray, "resample *rest"], blocks: float) -> np.ndarray:
    """Half the width of the interval.

    Percentiles of the resamples are far too close together when a period holds only a few
    blocks, so their deviation is scaled as in Student's test on the blocks' means.
    """
    if blocks < MIN_BLOCKS:
        return np.full(resampled.shape[1:], np.nan)
    factor = stdtrit(blocks - 1, (1 + CONFIDENCE) / 2) * math.sqrt(blocks / (blocks - 1))
    return factor * resampled.std(axis=0)
