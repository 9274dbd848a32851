"""Reading one field at a time, while decompressing a chunk that holds many only once."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

Blocks = dict[Hashable, tuple[Hashable, np.ndarray]]
"""The block last read for each variable and range of levels, shared by all open files."""

_BLOCK_BYTES = 2**27
_ALL_BLOCKS_BYTES = 2**29


class FieldReader:
    def __init__(
        self,
        blocks: Blocks,
        name: str,
        variable: xr.Variable,
        fixed: dict[Hashable, int],
        time_dims: tuple[Hashable, ...],
        level_dims: tuple[Hashable, ...],
        space: tuple[Hashable, ...],
    ) -> None:
        self._blocks, self._variable, self._fixed, self._space = blocks, variable, fixed, space
        self._time_dims, self._level_dims = time_dims, level_dims
        # Later files take over the slots of earlier ones, so memory does not grow with their count.
        self._slot = (name, *fixed.values())
        chunks = variable.encoding.get("preferred_chunks", {})
        room = _BLOCK_BYTES // (
            variable.dtype.itemsize * math.prod(variable.sizes[d] for d in space)
        )
        self._lengths = {}
        for dim in (*level_dims, *reversed(time_dims)):
            self._lengths[dim] = max(min(chunks.get(dim, 1), room), 1)
            room //= self._lengths[dim]
        self.times_together = math.prod(self._lengths[dim] for dim in time_dims)
        self.levels_together = math.prod(self._lengths[dim] for dim in level_dims)
        self._valid = _valid_range(variable)

    def read(
        self, times: Int[np.ndarray, "time"], time: int, level: int
    ) -> Float[np.ndarray, "point"]:
        """`times[time]` counts through the time dimensions, flattened."""
        shape = [self._variable.sizes[dim] for dim in self._time_dims]
        index = dict(
            zip(self._time_dims, np.unravel_index(times[time], shape or [1]), strict=False)
        )
        index |= dict.fromkeys(self._level_dims, level)
        starts = {dim: int(at - at % self._lengths[dim]) for dim, at in index.items()}
        slot = (self._slot, *(starts[dim] for dim in self._level_dims))
        identity = (self, *starts.values())
        held, block = self._blocks.pop(slot, (None, np.zeros(0)))
        if held != identity:
            window = {dim: slice(at, at + self._lengths[dim]) for dim, at in starts.items()}
            part = self._variable.isel(self._fixed | window).load()
            block = part.transpose(*index, *self._space).values
        if math.prod(block.shape[: len(index)]) > 1:
            self._blocks[slot] = identity, block
            while sum(kept.nbytes for _, kept in self._blocks.values()) > _ALL_BLOCKS_BYTES:
                del self._blocks[next(iter(self._blocks))]
        values = block[tuple(index[dim] - starts[dim] for dim in index)].ravel()
        if self._valid:
            inside = (self._valid[0] <= values) & (values <= self._valid[1])
            # A range that no value meets is left over from before a change of units.
            values = np.where(inside, values, np.nan) if inside.any() else values
        with np.errstate(over="ignore"):
            return np.asarray(values, np.float32)


def _valid_range(variable: xr.Variable) -> tuple[float, float] | None:
    """CF counts values outside it as missing, which xarray does not. Whole bounds are packed."""
    attrs, encoding = variable.attrs, variable.encoding
    try:
        bounds = np.ravel(
            attrs.get("valid_range", [attrs.get(f"valid_{e}") for e in ("min", "max")])
        )
        low, high = (
            (-np.inf, np.inf)[end] if bound is None else float(bound)
            for end, bound in enumerate(bounds)
        )
    except ValueError:
        return None
    given = np.array([bound for bound in bounds if bound is not None])
    if not given.size:
        return None
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    if given.dtype.kind in "iu":
        low, high = sorted((low * scale + offset, high * scale + offset))
    slack = abs(scale) / 2 if "scale_factor" in encoding else 0
    return low - slack, high + slack
