import healpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, LatLonGrid, grid_from_dict, grid_to_dict, parse_grid
from pear_jax.grids.exchange import plan_exchange
from pear_jax.grids.windows import WindowGrid


@pytest.mark.parametrize("name", ["H1", "H8", "7.5", "10x24", "F8"])
def test_a_quarter_turn_moves_cells_ninety_degrees_east(name):
    grid = parse_grid(name)
    np.testing.assert_allclose(grid.cell_latitudes[grid.quarter_turn], grid.cell_latitudes)
    np.testing.assert_allclose(
        (grid.cell_longitudes - grid.cell_longitudes[grid.quarter_turn]) % 360, 90
    )
    assert grid_from_dict(grid_to_dict(grid)) == grid
    assert grid.area_weights.mean() == pytest.approx(1)


def test_ring_tables_agree_with_healpy():
    grid, values = HealpixGrid(8), np.arange(768.0)
    np.testing.assert_equal(values[grid.nested_index], healpy.reorder(values, n2r=True))
    np.testing.assert_equal(grid.ring_lengths, healpy.ringinfo(8, np.arange(1, 32))[1])


def test_a_spacing_includes_the_poles():
    grid = parse_grid(1.5)
    assert (grid.shape, grid.latitudes[0], grid.latitudes[-1]) == ((121, 240), -90, 90)


@pytest.mark.parametrize("name", ["H48", "H4096", "0.7", "0.001", "0", "-1", "fine", "1x1"])
def test_impossible_grids_are_refused(name):
    with pytest.raises(InputError):
        parse_grid(name)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.sampled_from([2, 3, 4, 6]), st.lists(st.integers(0, 23), min_size=36, max_size=36))
def test_an_exchange_equals_the_gather(shards, source):
    exchange = plan_exchange(np.array(source), 24, shards)
    own = np.arange(24).reshape(shards, -1)
    held = [own]
    for step in exchange.rounds:
        received = np.full(step.sent.shape, -1)
        for sender, receiver in step.pairs:
            received[receiver] = own[sender, step.sent[sender]]
        held.append(received)
    assert np.take_along_axis(np.hstack(held), exchange.picks, 1).ravel().tolist() == source


def test_a_shift_sends_only_the_border():
    source = WindowGrid(HealpixGrid(64), 8, 64, 2).shifted_source
    exchange = plan_exchange(source, source.size, 16)
    shard = np.arange(source.size) // (source.size // 16)
    crossing = np.count_nonzero(shard[source] != shard)
    sent = sum(len(step.pairs) * step.sent.shape[1] for step in exchange.rounds)
    assert crossing <= sent < 1.5 * crossing < 0.3 * source.size


def test_a_number_of_rows_is_not_taken_for_latitudes():
    with pytest.raises(InputError, match=r"equiangular\(181, 360\)"):
        LatLonGrid(181, 360)
