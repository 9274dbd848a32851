"""The order in which cells are coded, and the stencils that interpolate them, in integers."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial
from jaxtyping import Int

from pear_jax.grids import HealpixGrid

WEIGHT_BITS = 14
_POSITION_BITS = 24
_ANGLE_BITS = 30
_SOLVE_BITS = 26
_DISTANCE_BITS = 16
_RIGHT_ANGLE = 1_686_629_713
_NEIGHBOURS = 12
_NEAREST = 6
_SPARE_CANDIDATES = 8
_CELLS_AT_ONCE = 512


class Covariance(NamedTuple):
    """1 / (1 + d² / reach) at a distance of d cell widths, plus 2^-noise_bits at d = 0."""

    reach: int
    noise_bits: int


_COVARIANCES = Covariance(4, 10), Covariance(9, 5)


@dataclass(frozen=True, eq=False)
class Stencil:
    """Weighted sums of cells, rounded to integers."""

    matrix: scipy.sparse.csr_array

    def __call__(self, x: Int[np.ndarray, "time cell"]) -> Int[np.ndarray, "time row"]:
        sums = self.matrix @ x[:, : self.matrix.shape[1]].T
        sums += 1 << (WEIGHT_BITS - 1)
        sums >>= WEIGHT_BITS
        return sums.T


@dataclass(frozen=True, eq=False)
class Pass:
    """Cells that are coded together, each from the cells of earlier passes around it."""

    cells: slice
    """In coding order."""
    depth: int
    """How many zooms below the grid's own the cells lie."""
    smooth: Stencil
    rough: Stencil
    near: Stencil
    wide: Stencil


@dataclass(frozen=True, eq=False)
class Geometry:
    """All but `order` number the cells in coding order."""

    order: Int[np.ndarray, "cell"]
    """The nested cell at each place."""
    passes: tuple[Pass, ...]
    smooth: Stencil
    """That of every pass at once."""
    east: Stencil
    curvature: Stencil
    blur: Stencil

    def detail(self, x: Int[np.ndarray, "time cell"]) -> Int[np.ndarray, "time cell"]:
        """What interpolation from the earlier passes misses in each cell."""
        x = np.asfortranarray(x, np.int64)
        return x - self.smooth(x)


@functools.lru_cache(maxsize=2)
def geometry(grid: HealpixGrid) -> Geometry:
    """The passes go from coarse to fine: one cell of each face, then three passes for each zoom."""
    cells = np.arange(grid.size)
    groups = [(grid.zoom, cells[:: grid.nside**2])]
    for depth in reversed(range(grid.zoom)):
        groups += [(depth, cells[child * 4**depth :: 4 ** (depth + 1)]) for child in (3, 1, 2)]
    order = np.concatenate([group[np.argsort(grid.ring_index[group])] for _, group in groups])
    sphere = _Sphere(grid, order)

    nothing = Stencil(scipy.sparse.csr_array((12, 1), dtype=np.int64))
    passes = [Pass(slice(0, 12), grid.zoom, nothing, nothing, nothing, nothing)]
    for depth, group in groups[1:]:
        start = passes[-1].cells.stop
        passes.append(_pass(sphere, slice(start, start + group.size), depth))
    rows = [one.smooth.matrix for one in passes]
    widened = [
        scipy.sparse.csr_array((m.data, m.indices, m.indptr), (m.shape[0], grid.size)) for m in rows
    ]
    smooth = Stencil(scipy.sparse.vstack(widened, format="csr"))
    return Geometry(order, tuple(passes), smooth, *_local_stencils(sphere))


def positions(grid: HealpixGrid) -> Int[np.ndarray, "cell 3"]:
    """The cells' centres on a sphere of radius 2^24, in nested order."""
    nside, lengths, one = grid.nside, grid.ring_lengths, 1 << _ANGLE_BITS
    heights = []
    for row in range(1, 2 * nside + 1):
        thirds = 3 * nside**2 - row**2 if row < nside else 2 * nside * (2 * nside - row)
        heights.append(thirds * one // (3 * nside**2))
    heights += [-height for height in reversed(heights[:-1])]
    radii = np.array([math.isqrt(one**2 - height**2) for height in heights])

    ring = np.repeat(np.arange(lengths.size), lengths)
    place = np.arange(grid.size) - (np.cumsum(lengths) - lengths)[ring]
    on_meridian = (lengths[ring] == 4 * nside) & ((ring + nside) % 2 == 0)
    quadrant, rest = np.divmod(2 * place + 1 - on_meridian, lengths[ring] // 2)
    cosine, sine = _cosine_and_sine(rest * _RIGHT_ANGLE // (lengths[ring] // 2))
    x, y = (radii[ring] * part >> (2 * _ANGLE_BITS - _POSITION_BITS) for part in (cosine, sine))
    z = np.array(heights)[ring] >> (_ANGLE_BITS - _POSITION_BITS)
    turned = np.choose(quadrant, [x, -y, -x, y]), np.choose(quadrant, [y, x, -y, -x])
    return np.stack([*turned, z], axis=-1)[grid.ring_index]


def _cosine_and_sine(angle: Int[np.ndarray, "cell"]) -> tuple[np.ndarray, np.ndarray]:
    """Taylor series, as a library's sine differs between machines in its last bit."""
    one, square = 1 << _ANGLE_BITS, angle * angle >> _ANGLE_BITS
    cosine = sine = np.full_like(angle, one)
    for power in range(14, 0, -2):
        cosine = one - (cosine * square >> _ANGLE_BITS) // (power * (power - 1))
        sine = one - (sine * square >> _ANGLE_BITS) // (power * (power + 1))
    return cosine, sine * angle >> _ANGLE_BITS


class _Sphere:
    """Stencils are worked out on faces 0, 4 and 8, and turned east to the other nine."""

    def __init__(self, grid: HealpixGrid, order: Int[np.ndarray, "cell"]) -> None:
        self.zoom, self.points = grid.zoom, positions(grid)[order]
        face, within = np.divmod(order, grid.nside**2)
        self._first = face % 4 == 0
        self._turned = np.argsort(order)[(face // 4 * 4 + (face + 1) % 4) * grid.nside**2 + within]

    def neighbours(
        self, cells: slice, known: int, count: int
    ) -> tuple[
        Int[np.ndarray, "cell"], Int[np.ndarray, "cell near"], Int[np.ndarray, "cell near 3"]
    ]:
        """Those of `cells` on the first faces, their nearest `known` cells, and the offsets."""
        own = cells.start + np.flatnonzero(self._first[cells])
        # The tree's squared distances are exact, but it breaks ties as it likes.
        tree = scipy.spatial.cKDTree(self.points[:known])
        found = np.sort(tree.query(self.points[own], min(count + _SPARE_CANDIDATES, known))[1])
        distances = np.square(self.points[found] - self.points[own, None]).sum(axis=-1)
        near = np.take_along_axis(found, np.argsort(distances, kind="stable")[:, :count], axis=1)
        return own, near, self.points[near] - self.points[own, None]

    def stencil(
        self,
        own: Int[np.ndarray, "cell"],
        near: Int[np.ndarray, "cell near"],
        weights: Int[np.ndarray, "cell near"],
        cells: slice,
        known: int,
    ) -> Stencil:
        shape = 4 * len(own), weights.shape[1]
        columns, entries = np.empty(shape, np.int32), np.empty(shape, np.int64)
        near = near[:, : shape[1]]
        for _ in range(4):
            columns[own - cells.start], entries[own - cells.start] = near, weights
            own, near = self._turned[own], self._turned[near]
        starts = np.arange(0, entries.size + 1, shape[1], dtype=np.int32)
        parts = entries.ravel(), columns.ravel(), starts
        return Stencil(scipy.sparse.csr_array(parts, (shape[0], known)))


def _pass(sphere: _Sphere, cells: slice, depth: int) -> Pass:
    own, near, offsets = sphere.neighbours(cells, cells.start, _NEIGHBOURS)
    shift = 2 * (_POSITION_BITS - sphere.zoom + depth) - _DISTANCE_BITS
    parts = np.split(offsets, range(_CELLS_AT_ONCE, len(own), _CELLS_AT_ONCE))
    kriged = np.concatenate([_kriging(part, shift) for part in parts], axis=1)
    closeness = (1 << 40) // (np.square(offsets).sum(axis=-1) >> shift)
    weights = map(_summing_to_one, [*kriged, closeness[:, :_NEAREST], closeness])
    return Pass(cells, depth, *(sphere.stencil(own, near, w, cells, cells.start) for w in weights))


def _kriging(
    offsets: Int[np.ndarray, "cell near 3"], shift: int
) -> Int[np.ndarray, "covariance cell near"]:
    """The best unbiased interpolation of a field with each covariance."""
    count, one = offsets.shape[1], 1 << _SOLVE_BITS
    points = np.ascontiguousarray(np.pad(offsets, ((0, 0), (0, 1), (0, 0))).T)
    distances = sum(np.square(axis[:count, None] - axis) for axis in points) >> shift
    weights = []
    for reach, noise_bits in _COVARIANCES:
        system = np.full((count, count + 2, len(offsets)), one)
        system[:, :-1] = (reach * one << _DISTANCE_BITS) // ((reach << _DISTANCE_BITS) + distances)
        system[range(count), range(count)] += one >> noise_bits
        simple, unbiasing = _solve(system)
        weights.append(simple + unbiasing * (one - simple.sum(axis=0)) // unbiasing.sum(axis=0))
    return np.stack(weights).swapaxes(1, 2)


def _solve(system: Int[np.ndarray, "row row+2 cell"]) -> Int[np.ndarray, "2 row cell"]:
    """Gaussian elimination in fixed point, of symmetric systems with two right-hand sides."""
    count = len(system)
    for pivot in range(count - 1):
        factors = (system[pivot, pivot + 1 : count] << _SOLVE_BITS) // system[pivot, pivot]
        change = factors[:, None] * system[pivot, pivot + 1 :]
        system[pivot + 1 :, pivot + 1 :] -= change >> _SOLVE_BITS
    solution = np.zeros((2, count, system.shape[-1]), np.int64)
    for row in reversed(range(count)):
        later = (system[row, row + 1 : count] * solution[:, row + 1 :]).sum(axis=1)
        solution[:, row] = ((system[row, count:] << _SOLVE_BITS) - later) // system[row, row]
    return solution


def _summing_to_one(weights: Int[np.ndarray, "cell near"]) -> Int[np.ndarray, "cell near"]:
    """Exactly, so that a constant field is interpolated without error."""
    total = weights.sum(axis=1, keepdims=True)
    scaled = ((weights << WEIGHT_BITS) + total // 2) // total
    scaled[:, 0] += (1 << WEIGHT_BITS) - scaled.sum(axis=1)
    return scaled


def _local_stencils(sphere: _Sphere) -> list[Stencil]:
    """The eastward slope, the curvature and a blur, from each cell and its nearest eight."""
    size = len(sphere.points)
    own, near, offsets = sphere.neighbours(slice(0, size), size, 9)
    # In 256ths of a cell's width.
    dx, dy, dz = np.moveaxis(offsets[:, 1:] >> (_POSITION_BITS - sphere.zoom - 8), -1, 0)
    x, y, _ = sphere.points[own].T[..., None]
    radius = np.array([[math.isqrt(square)] for square in (x * x + y * y).ravel().tolist()])
    eastward = (x * dy - y * dx) // radius
    closeness = _summing_to_one((1 << 56) // np.square(dx * dx + dy * dy + dz * dz))

    differences = closeness * eastward >> 7, 2 * closeness
    weights = [np.column_stack([-around.sum(axis=1), around]) for around in differences]
    weights.append(_summing_to_one(np.ones_like(near)))
    return [sphere.stencil(own, near, w, slice(0, size), size) for w in weights]
