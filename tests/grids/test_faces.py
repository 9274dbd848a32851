import healpy
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.grids.faces import face_cells, neighbour_faces, padded_faces


def squares(padded, grid):
    """The square around each cell, in nested order."""
    size = padded.shape[-1] - grid.nside + 1
    windows = sliding_window_view(padded, (size, size), axis=(1, 2)).reshape(-1, size, size)
    return windows[np.argsort(face_cells(grid).ravel())]


def healpy_squares(grid):
    centre = np.arange(grid.size)
    sw, w, nw, n, ne, e, se, s = healpy.get_all_neighbours(grid.nside, centre, nest=True)
    return np.stack([s, sw, w, se, centre, nw, e, ne, n], axis=1).reshape(-1, 3, 3)


@pytest.mark.parametrize("nside", [1, 2, 8])
def test_every_seam_and_corner_has_healpys_neighbours(nside):
    grid = HealpixGrid(nside)
    expected = healpy_squares(grid)
    assert (expected < 0).sum() == 24
    for padded in padded_faces(grid, 1):
        np.testing.assert_array_equal(squares(padded, grid)[expected >= 0], expected[expected >= 0])
    own = np.arange(grid.size)[:, None, None]
    np.testing.assert_array_equal(
        squares(neighbour_faces(grid), grid), np.where(expected < 0, own, expected)
    )


def test_a_margin_of_two_holds_the_neighbours_of_neighbours():
    grid = HealpixGrid(8)
    near = healpy_squares(grid).reshape(grid.size, 9)
    wide = squares(padded_faces(grid, 2)[0], grid)
    np.testing.assert_array_equal(wide[:, 1:4, 1:4], squares(padded_faces(grid, 1)[0], grid))
    for cell, square in enumerate(wide):
        reached = set(near[near[cell][near[cell] >= 0]].ravel().tolist())
        if -1 in reached:
            # Where only three faces meet there is no true square, but nothing comes from afar.
            assert set(square.ravel().tolist()) <= set(near[list(reached - {-1})].ravel().tolist())
        else:
            assert set(square.ravel().tolist()) == reached
            # Order as well: places side by side hold cells side by side.
            for a, b in ((square[1:], square[:-1]), (square[:, 1:], square[:, :-1])):
                assert (near[a][..., 1::2] == b[..., None]).any(axis=-1).all()


def test_a_corner_without_a_face_is_filled_from_the_two_beside_it():
    grid = HealpixGrid(4)
    cells, (first, second) = face_cells(grid), padded_faces(grid, 2)
    east, west = cells[1], cells[0]
    np.testing.assert_array_equal(
        first[5, -2:, -2:], [[east[0, 3], west[3, 1]], [east[1, 3], east[1, 3]]]
    )
    np.testing.assert_array_equal(
        second[5, -2:, -2:], [[west[3, 0], west[3, 1]], [east[1, 3], west[3, 1]]]
    )
    assert (first != second).sum() == 4 * 2 * 2


def test_padding_commutes_with_a_quarter_turn():
    grid = HealpixGrid(4)
    padded = padded_faces(grid, 2).reshape(2, 3, 4, 8, 8)
    np.testing.assert_array_equal(grid.quarter_turn[padded], np.roll(padded, 1, axis=2))


def test_a_margin_wider_than_a_face_is_refused():
    with pytest.raises(InputError, match="finer grid"):
        padded_faces(HealpixGrid(1), 2)
