import numpy as np
import pytest
from scipy.signal import lfilter

from pear_jax.verification.scores.bootstrap import block_resamples, margin


def coverage(count, block, memory):
    """How often the interval of the mean holds the true mean, over 2,000 series."""
    generator = np.random.default_rng(0)
    series = lfilter([1], [1, -memory], generator.normal(size=(count + 50, 2000)), axis=0)[50:]
    means = block_resamples(count, block, 400, generator) @ series / count
    return np.mean(np.abs(series.mean(axis=0)) < margin(means, count / block))


@pytest.mark.parametrize(("count", "block"), [(32, 1), (32, 4), (12, 4)])
def test_intervals_cover_as_stated_even_with_three_blocks(count, block):
    assert 0.93 < coverage(count, block, memory=0) < 0.995


def test_blocks_restore_the_coverage_that_correlation_takes_away():
    assert coverage(32, 1, memory=0.6) < 0.75
    assert coverage(32, 8, memory=0.6) > 0.91


def test_each_resample_is_as_long_as_the_sample():
    draws = block_resamples(10, 4, 50, np.random.default_rng(0))
    assert (draws.sum(axis=1) == 10).all() and draws.max() > 1
