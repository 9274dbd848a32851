"""Where a file's values lie on the globe, worked out from its own coordinates."""

import functools
import hashlib
import math
import weakref
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, Order
from pear_jax.grids.rows import RowGrid

MAX_POINTS = 30_000_000
"""Per field: a little more than a grid of 0.05 degrees."""
_SLACK = 0.05
"""Of a spacing. GRIB 1 rounds to a thousandth of a degree, and many files hold float32."""
_ROUNDING_SHARE, _ROUNDING_DEGREES = 0.45, 0.5
"""The most that rounding may move a coordinate. A lacking column moves it by a whole spacing."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a file's values lie on a grid.

    Equal coordinates give the same object, so that files share one regridding matrix.
    """

    grid: RowGrid | HealpixGrid
    points: Int[np.ndarray, "cell"]
    """The position in the file of each cell of the grid."""
    size: int

    def __post_init__(self) -> None:
        digest = hashlib.sha256(np.ascontiguousarray(self.points).data).digest()
        object.__setattr__(self, "points", _POINTS.setdefault(digest, self.points))


_POINTS: weakref.WeakValueDictionary[bytes, np.ndarray] = weakref.WeakValueDictionary()
"""Some orders of points make a layout for each file, and these share their one large array."""


class UnusableError(InputError):
    """A variable cannot be used. The message continues a sentence that starts with its name."""


def check_size(points: int) -> None:
    """Refuse a field with too many points."""
    if points > MAX_POINTS:
        raise UnusableError(
            f"has {points:,} points per field, past the limit of {MAX_POINTS:,}.\n"
            "Ask the provider for a coarser grid."
        )


def axes_layout(
    latitudes: Float[np.ndarray, "row"], longitudes: Float[np.ndarray, "column"]
) -> Layout:
    """The layout of fields that are stored row by row."""
    return _axes_layout(*(np.asarray(axis, float).tobytes() for axis in (latitudes, longitudes)))


@functools.lru_cache(maxsize=8)
def _axes_layout(latitude_bytes: bytes, longitude_bytes: bytes) -> Layout:
    latitudes, longitudes = np.frombuffer(latitude_bytes), np.frombuffer(longitude_bytes)
    rows, (columns, first) = np.argsort(latitudes), _eastward(longitudes)
    if first is None or not _reaches_poles(latitudes[rows]):
        raise _not_global(latitudes, longitudes)
    ascending = tuple(latitudes[rows].clip(-90, 90).tolist())
    grid = RowGrid(ascending, (columns.size,) * rows.size, (first,) * rows.size)
    return Layout(
        grid, (rows[:, None] * longitudes.size + columns).ravel(), rows.size * longitudes.size
    )


def points_layout(
    latitudes: Float[np.ndarray, "point"], longitudes: Float[np.ndarray, "point"]
) -> Layout:
    """The layout of fields that list a latitude and a longitude for every value."""
    return _points_layout(*(np.asarray(axis, float).tobytes() for axis in (latitudes, longitudes)))


@functools.lru_cache(maxsize=2)
def _points_layout(latitude_bytes: bytes, longitude_bytes: bytes) -> Layout:
    latitudes, longitudes = np.frombuffer(latitude_bytes), np.frombuffer(longitude_bytes)
    if not np.isfinite(latitudes + longitudes).all():
        raise UnusableError(
            "has points without coordinates.\nAsk the provider for a whole global grid."
        )
    if layout := _as_healpix(latitudes, longitudes):
        return layout
    by_latitude, noise = np.argsort(latitudes, kind="stable"), _noise(latitudes.size)
    rows = np.split(by_latitude, np.flatnonzero(np.diff(latitudes[by_latitude]) > noise) + 1)
    blurred = any(latitudes[row[-1]] - latitudes[row[0]] > 2 * noise for row in rows)
    if blurred or len(rows) > max(2 * math.sqrt(latitudes.size), 8):
        raise UnusableError(
            "is on a projected, curvilinear or unstructured grid, which may be regional.\n"
            "Ask the provider for a global latitude-longitude, Gaussian or HEALPix grid."
        )
    ascending = latitudes[[row[0] for row in rows]]
    columns, firsts = zip(*(_eastward(longitudes[row]) for row in rows), strict=True)
    if None in firsts or not _reaches_poles(ascending):
        raise _not_global(latitudes, longitudes)
    grid = RowGrid(tuple(ascending.clip(-90, 90).tolist()), tuple(map(len, columns)), firsts)
    points = np.concatenate([row[kept] for row, kept in zip(rows, columns, strict=True)])
    return Layout(grid, points, latitudes.size)


def healpix_grid(cells: int) -> HealpixGrid | None:
    """The HEALPix grid with so many cells, if there is one."""
    nside = math.isqrt(cells // 12)
    return (
        HealpixGrid(nside) if cells and cells == 12 * nside**2 and nside.bit_count() == 1 else None
    )


@functools.lru_cache(maxsize=8)
def healpix_layout(grid: HealpixGrid, order: Order) -> Layout:
    """The layout of a whole HEALPix grid in either order."""
    return Layout(grid, grid.ring_index if order == Order.RING else np.arange(grid.size), grid.size)


def _as_healpix(latitudes: np.ndarray, longitudes: np.ndarray) -> Layout | None:
    """The HEALPix layout with these cell centres, which state the order as surely as a label."""
    grid = healpix_grid(latitudes.size)
    for layout in (healpix_layout(grid, order) for order in Order if grid):
        north = latitudes[layout.points] - layout.grid.cell_latitudes
        east = (longitudes[layout.points] - layout.grid.cell_longitudes + 180) % 360 - 180
        if max(np.abs(north).max(), np.abs(east).max()) < _noise(latitudes.size):
            return layout
    return None


def _noise(points: int) -> float:
    """Degrees that are no real distance: rounding to one decimal, or a tenth of a spacing."""
    return min(0.06, 18 / math.sqrt(max(points, 1)))


def _eastward(longitudes: np.ndarray) -> tuple[Int[np.ndarray, "column"], float | None]:
    """A row's distinct points from Greenwich, and the first longitude if they fill the circle."""
    wrapped = (longitudes + 1e-3) % 360 - 1e-3
    order = np.argsort(wrapped, kind="stable")
    order = order[np.diff(wrapped[order], prepend=-1) > 2e-3]
    if not order.size:
        return order, None
    spacing = 360 / order.size
    offsets = wrapped[order] - spacing * np.arange(order.size)
    even = np.ptp(offsets) < _SLACK * spacing and (order.size > 1 or longitudes.size == 1)
    return (order, round(float(np.median(offsets)), 5)) if even else _despite_rounding(longitudes)


def _despite_rounding(longitudes: np.ndarray) -> tuple[Int[np.ndarray, "column"], float | None]:
    """`_eastward` for longitudes with few decimals, or that were summed from a rounded step."""
    order = np.argsort(longitudes, kind="stable")
    if order.size < 4 or not np.isfinite(longitudes).all():
        return order, None
    if np.ptp(longitudes) > 360 - 180 / order.size:
        order = order[:-1]  # It repeats the first.
    spacing, columns = 360 / order.size, np.arange(order.size)
    offsets = longitudes[order] - spacing * columns
    if np.ptp(offsets) > _rounding(spacing):
        return order, None
    # A summed error grows along the row, so the row is placed by where it starts.
    start, slack = np.polyfit(columns, offsets, 1)[1], min(_SLACK * spacing, 0.02)
    turns = math.floor((start + slack) / spacing)
    first = float(start - turns * spacing)
    return np.roll(order, turns), round(first, 5) if first > slack else 0.0


def _rounding(spacing: float) -> float:
    return min(_ROUNDING_SHARE * spacing, _ROUNDING_DEGREES)


def _reaches_poles(ascending: np.ndarray) -> bool:
    """Whether the rows cover the globe. They may stop one row short of each pole."""
    spacings = np.diff(ascending)
    if not spacings.size or not spacings.min() > 0:
        return False
    margins, usual = (90 + ascending[0], 90 - ascending[-1]), float(np.median(spacings))
    widest = max(spacings[[0, -1]].max() * (1 + _SLACK), spacings.mean() + _rounding(usual))
    at_poles = -_rounding(usual) <= min(margins) and max(margins) <= widest
    return bool(at_poles and spacings.max() < 2.5 * usual)


def _not_global(latitudes: np.ndarray, longitudes: np.ndarray) -> UnusableError:
    return UnusableError(
        f"is regional, or its grid has gaps (latitudes {latitudes.min():g} to {latitudes.max():g}, "
        f"longitudes {longitudes.min():g} to {longitudes.max():g}).\n"
        "Ask the provider for the whole globe, with evenly spaced longitudes."
    )
