"""The twelve square faces of HEALPix, padded from the faces around them (Karlbauer et al., 2024).

On each face x runs north-east and y north-west. Faces 0 to 3 meet at the north pole, 4 to 7 lie
on the equator, and 8 to 11 meet at the south pole.
"""

import functools

import healpy
import numpy as np
from jaxtyping import Int

from pear_jax.errors import InputError
from pear_jax.grids.healpix import HealpixGrid

# For a northern, an equatorial and a southern face: the face that lies a step in (x, y) away, as
# its band, how many faces further east it is, and by how many right angles its axes are turned.
_ADJOINING = {
    (0, 0): ((0, 0, 0), (1, 0, 0), (2, 0, 0)),
    (1, 0): ((0, 1, 1), (0, 0, 0), (1, 1, 0)),
    (0, 1): ((0, -1, 3), (0, -1, 0), (1, 0, 0)),
    (-1, 0): ((1, 0, 0), (2, -1, 0), (2, -1, 1)),
    (0, -1): ((1, 1, 0), (2, 0, 0), (2, 1, 3)),
    (1, -1): ((0, 1, 0), (1, 1, 0), (2, 1, 0)),
    (-1, 1): ((0, -1, 0), (1, -1, 0), (2, -1, 0)),
    (1, 1): ((0, 2, 2), None, (0, 0, 0)),
    (-1, -1): ((2, 0, 0), None, (2, 2, 2)),
}


def face_cells(grid: HealpixGrid) -> Int[np.ndarray, "face x y"]:
    """The nested cell at each place on each face."""
    face, x, y = np.indices((12, grid.nside, grid.nside))
    return healpy.xyf2pix(grid.nside, x, y, face, nest=True)


@functools.cache
def padded_faces(grid: HealpixGrid, margin: int) -> Int[np.ndarray, "2 face x y"]:
    """For each place on a face widened by `margin`, the two cells whose mean fills it.

    The two are one and the same, except on the diagonal of an equatorial face's north and south
    corners. No face lies there, so those corners are filled from the two faces beside them.
    """
    side = grid.nside
    if margin > side:
        raise InputError(
            f"a kernel of {2 * margin + 1} cells reaches past the next face of {grid}.\n"
            "Use a finer grid or a smaller kernel."
        )
    x, y = np.meshgrid(*[np.arange(-margin, side + margin)] * 2, indexing="ij")
    cells = face_cells(grid)
    padded = np.zeros((12, *x.shape), np.int32)
    for face in range(12):
        for (step_x, step_y), by_band in _ADJOINING.items():
            if adjoining := by_band[face // 4]:
                band, east, turns = adjoining
                source = np.rot90(cells[4 * band + (face + east) % 4], turns)
                here = (x // side == step_x) & (y // side == step_y)
                padded[face, here] = source[x[here] % side, y[here] % side]

    pairs = np.stack([padded, padded])
    for flip in (1, -1):
        _fill_last_corner(pairs[:, 4:8, ::flip, ::flip], margin)
    return pairs


def _fill_last_corner(pairs: Int[np.ndarray, "2 face x y"], margin: int) -> None:
    """Repeat the ends of the two margins beside the corner, up to its diagonal."""
    edge = pairs.shape[-1] - margin
    for depth in range(margin):
        far = edge + depth
        pairs[..., far, edge:far] = pairs[..., far, edge - depth : edge]
        pairs[..., edge:far, far] = pairs[..., edge - depth : edge, far]
        pairs[0, :, far, far] = pairs[0, :, far, edge - 1]
        pairs[1, :, far, far] = pairs[1, :, edge - 1, far]


@functools.cache
def neighbour_faces(grid: HealpixGrid) -> Int[np.ndarray, "face x y"]:
    """Faces widened by one; a cell with only seven neighbours sees itself as the eighth."""
    padded = padded_faces(grid, 1)[0].copy()
    polar, equatorial = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7]
    padded[polar, 0, -1], padded[polar, -1, 0] = padded[polar, 1, -2], padded[polar, -2, 1]
    padded[equatorial, 0, 0] = padded[equatorial, 1, 1]
    padded[equatorial, -1, -1] = padded[equatorial, -2, -2]
    return padded
