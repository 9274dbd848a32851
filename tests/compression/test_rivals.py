"""The other compressors of `experiments.bounded_compression` get all the error that we do."""

import numpy as np
import pytest

from experiments import rival_compressors as rivals
from tests.compression.test_predictive import weather


@pytest.mark.parametrize("size", [40, 50, 63])
def test_zfp_uses_up_the_error_though_its_tolerances_are_powers_of_two(size):
    block = rivals.Layout("strips", "lpt,x,y").block(size * weather(8)[None].astype(np.float32))
    assert 0.9 < rivals.within_bound("ZFP", block).largest <= 1
    assert 0.97 < rivals.within_rmse("ZFP", block).rmse <= 1
