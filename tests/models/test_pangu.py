import itertools

import jax
import numpy as np
import pytest
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid, parse_grid
from pear_jax.layers.latlon_windows import EarthBias, LatLonWindows
from pear_jax.models.interface import Signature
from pear_jax.models.pangu import PanguConfig
from pear_jax.training.configs import load_config
from tests.models.building import abstract, parameters, randomised


@pytest.mark.parametrize(("name", "count"), [("pangu", 11_385_993), ("pangu_large", 33_696_777)])
def test_parameter_counts_are_the_published_ones(name, count):
    config = load_config(name)
    model = abstract(config.model, Signature(parse_grid(config.grid), 13, 4, 5, 4, 5))
    assert parameters(model) == count
    assert (model.fine, model.coarse) == ((8, 40, 79), (8, 20, 40))


@pytest.mark.parametrize("shifted", [False, True])
def test_windows_join_neighbours_across_the_date_line_but_not_pole_to_pole(shifted):
    windows = LatLonWindows((4, 8, 12), (2, 4, 6), shifted)
    places = np.moveaxis(np.indices(windows.shape), 0, -1)[None]
    cut = np.asarray(windows.partition(places))[0]
    labels = np.asarray(windows.labels()) if shifted else np.zeros(cut.shape[:2])
    apart = np.abs(cut[:, :, None] - cut[:, None])
    near = (apart[..., 0] < 2) & (apart[..., 1] < 4)
    np.testing.assert_array_equal(labels[:, :, None] == labels[:, None], near)
    assert (apart[..., 2].max() == 11) == shifted


def test_merging_undoes_padding_and_shift():
    windows = LatLonWindows((3, 7, 9), (2, 3, 6), True)
    x = np.random.default_rng(0).normal(size=(2, 3, 7, 9, 2)).astype(np.float32)
    np.testing.assert_array_equal(jax.jit(lambda x: windows.merge(windows.partition(x)))(x), x)


def test_the_bias_is_absolute_in_level_and_latitude_and_relative_in_longitude():
    bias = EarthBias(1, LatLonWindows((4, 6, 8), (2, 3, 4), False), rngs=nnx.Rngs(0))
    scores = np.asarray(jax.jit(lambda bias: bias())(bias))
    assert scores.shape == (4, 1, 24, 24)
    slots = list(enumerate(np.ndindex(2, 3, 4)))
    by_kind = {}
    for (i, query), (j, key) in itertools.product(slots, slots):
        by_kind.setdefault((query[:2], key[:2], key[2] - query[2]), set()).add(scores[0, 0, i, j])
    assert all(len(values) == 1 for values in by_kind.values())
    assert len(set.union(*by_kind.values())) == 2**2 * 3**2 * 7


def test_without_blocks_a_cell_reaches_only_its_coarse_patch():
    """On a grid that needs padding at both resolutions: 11 x 19 cells, 3 x 5 and 2 x 3 tokens."""
    signature = Signature(LatLonGrid.equiangular(11, 19), 3, 1, 1, 1, 1)
    model = randomised(abstract(PanguConfig(width=4, heads=1, depths=(0, 0, 0)), signature))
    upper = np.zeros((2, 1, 3, 11, 19), np.float32)
    upper[1, 0, 1, 9, 10] = 1
    inputs = np.zeros((2, 1, 209), np.float32), upper.reshape(2, 1, 3, -1)
    surface, result = jax.jit(lambda model: model(*inputs))(model)
    expected = np.zeros((3, 11, 19), bool)
    expected[1:, 8:, 8:16] = True
    np.testing.assert_array_equal(np.reshape(result[0] != result[1], expected.shape), expected)
    np.testing.assert_array_equal(surface[0], surface[1])


def test_blocks_are_dropped_only_when_given_a_key():
    config = PanguConfig(width=4, heads=1, depths=(1, 2, 0), window=(2, 2, 2), drop_rate=0.5)
    model = randomised(abstract(config, Signature(LatLonGrid.equiangular(8, 16), 0, 1, 0, 1, 0)))
    same = np.tile(np.random.default_rng(0).normal(size=128).astype(np.float32), (8, 1, 1))
    spread = jax.jit(lambda model, key: model(same, None, key)[0].std(axis=0).max())
    assert spread(model, None) < 1e-5
    assert spread(model, jax.random.key(0)) > 1e-2


def test_drop_rates_rise_towards_the_middle():
    before, inside, after = PanguConfig().drop_rates()
    np.testing.assert_allclose(before + inside[:6], np.arange(8) * 0.2 / 7)
    assert (inside[6:], after) == (inside[:6], before)


def test_healpix_is_refused():
    with pytest.raises(InputError, match="--grid 157x314"):
        abstract(PanguConfig(), Signature(HealpixGrid(8), 0, 1, 0, 1, 0))
