"""SZ3, SPERR and ZFP through hdf5plugin, each with the layout and setting that suit it best."""

import io
import math
import time
from collections.abc import Callable
from functools import partial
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
_ROUNDING = 1.0001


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
    Layout("rings", "lpt,x,y"),
)
_ACROSS_LEVELS = Layout("strips", "ptl,x,y"), Layout("strips", "l,tpx,y")


def best_layout(rival: str, x: Scaled) -> Layout:
    """The one that gives the smallest file at one tolerance."""
    layouts = _LAYOUTS + (_ACROSS_LEVELS if len(x) > 1 else ())
    return min(layouts, key=lambda one: _write(one.block(x), _filter(rival, 1.0))[1])


def within_bound(rival: str, block: np.ndarray) -> Outcome:
    """With no error above 1. ZFP stays far below its tolerance, which is raised to suit."""
    best = _trial(block, _filter(rival, 1.0))
    for power in range(1, _SEARCH_STEPS if rival == "ZFP" else 0):
        if (bolder := _trial(block, _filter(rival, 2.0**power))).largest > _ROUNDING:
            break
        best = bolder
    return best


def within_rmse(rival: str, block: np.ndarray) -> Outcome:
    """The smallest file with an RMSE of at most 1, from each of the rival's modes."""
    span = float(np.ptp(block))
    modes: list[Callable[[float], dict]] = [partial(_filter, rival)]
    if rival == "SPERR":
        modes.append(
            lambda error: hdf5plugin.Sperr(
                peak_signal_to_noise_ratio=max(20 * math.log10(span / error), 1), swap=True
            )
        )
    if rival == "ZFP":
        modes.append(lambda error: hdf5plugin.Zfp(rate=max(2 - math.log2(error) / 2, 0.25)))
    tried = []
    for mode in modes:
        error = 1.0
        for _ in range(_SEARCH_STEPS):
            tried.append(outcome := _trial(block, mode(error)))
            if _CLOSE <= outcome.rmse <= 1:
                break
            error *= ((1 + _CLOSE) / 2 / max(outcome.rmse, 1e-3)) ** 1.1
    return min((one for one in tried if one.rmse <= 1), key=lambda one: one.size)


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
