"""SZ3, SPERR and ZFP through hdf5plugin, each with the layout and setting that suit it best."""

import io
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import h5py
import hdf5plugin
import numpy as np
from jaxtyping import Float, Int

from pear_jax.grids import HealpixGrid
from pear_jax.grids.faces import face_cells

Scaled = Float[np.ndarray, "level time cell"]
"""One variable, less each level's mean and over its allowed error."""

RIVALS = "SZ3", "SPERR", "ZFP"
_SEARCH_STEPS = 8
_CLOSE = 0.995


class Outcome(NamedTuple):
    """Errors are in units of the allowed one."""

    size: int
    rmse: float
    largest: float
    write_seconds: float
    read_seconds: float


class Layout(NamedTuple):
    """Levels, times and patches of cells, as one block of three dimensions."""

    patches: str
    axes: str
    """The order of level, time, patch, x and y. Those between two commas are merged."""

    def __str__(self) -> str:
        return f"{self.patches} as ({self.axes})"

    def block(self, x: Scaled) -> Float[np.ndarray, "a b c"]:
        grid = HealpixGrid(math.isqrt(x.shape[-1] // 12))
        patched = x[..., _PATCHES[self.patches](grid)]
        sizes = dict(zip("ltpxy", patched.shape, strict=True))
        ordered = np.einsum(f"ltpxy->{self.axes.replace(',', '')}", patched)
        parts = self.axes.split(",")
        return ordered.reshape([math.prod(sizes[axis] for axis in part) for part in parts])


def _strips(grid: HealpixGrid) -> Int[np.ndarray, "4 x y"]:
    """A southern, an equatorial and a northern face that adjoin, four times."""
    faces = face_cells(grid)
    return np.concatenate([faces[[11, 8, 9, 10]], faces[4:8], faces[:4]], axis=1)


_PATCHES: dict[str, Callable[[HealpixGrid], np.ndarray]] = {
    "faces": face_cells,
    "strips": _strips,
    "rings": lambda grid: grid.nested_index.reshape(1, -1, 4 * grid.nside),
}
_LAYOUTS = (
    Layout("faces", "lpt,x,y"),
    Layout("strips", "lpt,x,y"),
    Layout("strips", "lt,px,y"),
    Layout("strips", "px,y,lt"),
    Layout("strips", "x,y,lpt"),
    Layout("rings", "lpt,x,y"),
)
_ACROSS_LEVELS = Layout("strips", "ptl,x,y"), Layout("strips", "l,tpx,y")


def best_layout(rival: str, x: Scaled) -> Layout:
    """The one that gives the smallest file at one tolerance."""
    layouts = _LAYOUTS + (_ACROSS_LEVELS if len(x) > 1 else ())
    return min(layouts, key=lambda one: _write(one.block(x), _filter(rival, 1.0))[1])


def within_bound(rival: str, block: np.ndarray) -> Outcome:
    """With no error above 1. ZFP stays far below its tolerance, which is raised to suit."""
    trial = partial(_at_tolerance, rival, block)
    return _smallest([trial], attrgetter("largest")) if rival == "ZFP" else trial(1.0)


def within_rmse(rival: str, block: np.ndarray) -> Outcome:
    """The smallest file with an RMSE of at most 1, from each of the rival's modes."""

    def at_noise_ratio(error: float) -> Outcome:
        decibels = max(20 * math.log10(float(np.ptp(block)) / error), 1)
        return _trial(block, hdf5plugin.Sperr(peak_signal_to_noise_ratio=decibels, swap=True))

    def at_rate(error: float) -> Outcome:
        return _trial(block, hdf5plugin.Zfp(rate=max(2 - math.log2(error) / 2, 0.25)))

    others = {"SPERR": [at_noise_ratio], "ZFP": [at_rate]}.get(rival, [])
    modes: list[Callable[[float], Outcome]] = [partial(_at_tolerance, rival, block), *others]
    return _smallest(modes, attrgetter("rmse"))


def _smallest(
    modes: Sequence[Callable[[float], Outcome]], error: Callable[[Outcome], float]
) -> Outcome:
    """Steer each mode's setting towards an `error` of 1, and keep the smallest file within it."""
    tried = []
    for mode in modes:
        setting = 1.0
        for _ in range(_SEARCH_STEPS):
            tried.append(outcome := mode(setting))
            if _CLOSE <= error(outcome) <= 1:
                break
            setting *= ((1 + _CLOSE) / 2 / max(error(outcome), 1e-3)) ** 1.1
    return min((one for one in tried if error(one) <= 1), key=attrgetter("size"))


def _at_tolerance(rival: str, block: np.ndarray, tolerance: float) -> Outcome:
    if rival != "ZFP":
        return _trial(block, _filter(rival, tolerance))
    # ZFP rounds its tolerance down to a power of two, so the values are scaled in its place.
    scaled = _trial(block / np.float32(tolerance), _filter(rival, 1.0))
    return scaled._replace(rmse=scaled.rmse * tolerance, largest=scaled.largest * tolerance)


def _filter(rival: str, tolerance: float) -> dict:
    if rival == "SPERR":
        # Without the swap, SPERR takes the dimensions in Fortran's order, and loses most structure.
        return hdf5plugin.Sperr(absolute=tolerance, swap=True)
    return (
        hdf5plugin.SZ3(absolute=tolerance) if rival == "SZ3" else hdf5plugin.Zfp(accuracy=tolerance)
    )


def _write(block: np.ndarray, settings: dict) -> tuple[io.BytesIO, int]:
    """An HDF5 file, and the size of its one chunk. HDF5's own bytes are not held against it."""
    with h5py.File(content := io.BytesIO(), "w") as file:
        dataset = file.create_dataset("x", data=block, chunks=block.shape, **settings)
        file.flush()
        return content, dataset.id.get_storage_size()


def _trial(block: np.ndarray, settings: dict) -> Outcome:
    started = time.perf_counter()
    content, size = _write(block, settings)
    written = time.perf_counter()
    with h5py.File(content) as file:
        restored = file["x"][:]
    seconds = written - started, time.perf_counter() - written
    errors = np.abs(restored - block)
    return Outcome(size, math.sqrt(np.square(errors).mean(dtype=float)), errors.max(), *seconds)
