import numpy as np

from pear_jax.data.loader import Samples, load_batches, one_by_one, shuffled_batches

SAMPLES = Samples(np.arange(10), one_by_one(lambda index, random: {"x": [index, random.random()]}))


def loaded(steps, rows):
    batches = load_batches(SAMPLES, shuffled_batches(10, 4, seed=1), steps, 1, rows)
    return np.stack([batch["x"] for batch in batches])


def test_each_epoch_is_a_new_permutation():
    first, second = loaded(range(5), range(4))[..., 0].reshape(2, 10).tolist()
    assert sorted(first) == sorted(second) == list(range(10))
    assert first != second


def test_a_host_that_joins_late_gets_exactly_its_share():
    np.testing.assert_equal(loaded(range(2, 5), [2, 3]), loaded(range(5), range(4))[2:, 2:])
