"""Reading one field at a time, while fetching and decompressing each chunk only once."""

import itertools
import math
import threading
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from pear_jax.ingestion.readers.padding import HAS_CHUNK
from pear_jax.ingestion.readers.scratch import scratch_array
from pear_jax.ingestion.readers.validity import validity_of

Blocks = dict[Hashable, tuple[Hashable, np.ndarray]]
"""The block last read for each variable and range of levels, shared by all open files."""

BLOCK_BYTES = 2**28
"""The most of one variable that is decompressed into memory at once."""
_ALL_BLOCKS_BYTES = 2 * BLOCK_BYTES
SHARES_CHUNKS = "shares_chunks"
"""In a variable's encoding: whether its chunks hold other variables too."""
_NO_VALUE = 1e19
"""NetCDF gives 1e37 for what was never written."""


class _OfThisThread(threading.local):
    def __init__(self) -> None:
        self.blocks: Blocks = {}


_this_thread = _OfThisThread()


def forget_blocks() -> None:
    """Free the blocks that this thread has read."""
    _this_thread.blocks.clear()


class _Same:
    """Equal for the very same variable, whose members have a reader each and share blocks."""

    def __init__(self, variable: xr.Variable) -> None:
        self.variable = variable

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.variable is self.variable

    def __hash__(self) -> int:
        return id(self.variable)


class FieldReader:
    """Reads a block, the whole globe at the times and levels of one chunk, and keeps it.

    With `blocks` None, each thread keeps its own. A block that is too large for memory is read in
    parts from a disk, and from a `remote` source goes to a temporary file.
    """

    def __init__(
        self,
        blocks: Blocks | None,
        name: str,
        variable: xr.Variable,
        fixed: dict[Hashable, int],
        time_dims: tuple[Hashable, ...],
        level_dims: tuple[Hashable, ...],
        space: tuple[Hashable, ...],
        remote: bool = False,
        member_dims: tuple[Hashable, ...] = (),
    ) -> None:
        """Choose the blocks. Along `member_dims`, among the `fixed`, they span a chunk too."""
        self._member = {dim: fixed[dim] for dim in member_dims}
        fixed = {dim: at for dim, at in fixed.items() if dim not in member_dims}
        self._blocks, self._variable, self._fixed, self._space = blocks, variable, fixed, space
        self._time_dims, self._level_dims, self._remote = time_dims, level_dims, remote
        self._time_shape = [variable.sizes[dim] for dim in time_dims] or [1]
        # Later files take over the slots of earlier ones, so memory does not grow with their count.
        self._slot = (name, *fixed.values())
        self._chunks = variable.encoding.get("preferred_chunks", {})
        field_bytes = variable.dtype.itemsize * math.prod(variable.sizes[dim] for dim in space)
        self._lengths: dict[Hashable, int] = {}
        for dim in (*level_dims, *member_dims, *reversed(time_dims)):
            limit = BLOCK_BYTES if dim in level_dims else BLOCK_BYTES // 2
            room = max(limit // (field_bytes * math.prod(self._lengths.values())), 1)
            length = max(min(self._chunks.get(dim, 1), variable.sizes[dim]), 1)
            self._lengths[dim] = length if remote else min(length, room)
        self.times_together = math.prod(self._lengths[dim] for dim in time_dims)
        self.levels_together = math.prod(self._lengths[dim] for dim in level_dims)
        self.members_together = math.prod(self._lengths[dim] for dim in member_dims)
        self._validity = validity_of(variable)

    def time_blocks(
        self, times: Sequence[int] | Int[np.ndarray, "time"]
    ) -> Int[np.ndarray, "time"] | None:
        """A number for each of `times`, equal for those of one block. None if each is alone."""
        if self.times_together == 1:
            return None
        positions = zip(
            self._time_dims, np.unravel_index(_array(times), self._time_shape), strict=True
        )
        blocks = [position // self._lengths[dim] for dim, position in positions]
        return np.ravel_multi_index(blocks, self._time_shape)

    def read(
        self, times: Sequence[int] | Int[np.ndarray, "time"], time: int, level: int
    ) -> Float[np.ndarray, "point"]:
        """Read one field. `times[time]` counts through the time dimensions, flattened."""
        index = self._index(times[time], level)
        starts = {dim: at - at % self._lengths[dim] for dim, at in index.items()}
        values = self._block(starts)[tuple(index[dim] - starts[dim] for dim in index)].ravel()
        values = self._validity.masked(values)
        with np.errstate(over="ignore"):
            return np.asarray(values, np.float32)

    def has_values(self, time: int, exactly: bool = True) -> bool:
        """Whether anything is written at `time`, on the first or the last level.

        Unless asked `exactly`, a chunk that a server has counts as filled, and is not fetched.
        """
        variable = self._variable
        indices = [self._fixed | self._index(time, 0)]
        indices += [self._fixed | self._index(time, -1)] * len(self._level_dims)
        has_chunk = self._remote and not exactly and variable.encoding.get(HAS_CHUNK)
        if has_chunk and has_chunk(tuple(indices[0].get(dim, 0) for dim in variable.dims)):
            return True
        try:
            return any(
                (np.abs(values) < _NO_VALUE).any() and not self._validity.is_unwritten(values)
                for values in (variable.isel(at).values for at in indices)
            )
        except Exception:  # Damage is no padding. It is reported when the field is read.
            return True

    def _index(self, time: int, level: int) -> dict[Hashable, int]:
        position = np.unravel_index(time, self._time_shape)
        index = dict(zip(self._time_dims, map(int, position), strict=False))
        return index | dict.fromkeys(self._level_dims, level) | self._member

    def _block(self, starts: dict[Hashable, int]) -> np.ndarray:
        blocks = _this_thread.blocks if self._blocks is None else self._blocks
        slot = (self._slot, *(starts[dim] for dim in self._level_dims))
        identity = (_Same(self._variable) if self._member else self, *starts.values())
        if slot in blocks and blocks[slot][0] == identity:
            return blocks[slot][1]
        blocks.pop(slot, None)
        window = {dim: slice(at, at + self._lengths[dim]) for dim, at in starts.items()}
        part = self._variable.isel(self._fixed | window)
        too_large = self._remote and part.nbytes > BLOCK_BYTES
        values = self._through_disk(part) if too_large else part.load().values
        block = values.transpose(part.get_axis_num([*starts, *self._space]))
        blocks[slot] = identity, block
        in_memory = [key for key, (_, kept) in blocks.items() if not isinstance(kept, np.memmap)]
        while sum(blocks[key][1].nbytes for key in in_memory) > _ALL_BLOCKS_BYTES:
            del blocks[in_memory.pop(0)]
        return block

    def _through_disk(self, part: xr.Variable) -> np.ndarray:
        """Gather a block in a temporary file, as many whole chunks at a time as memory holds."""
        values = scratch_array(part.shape, part.dtype)
        tile = dict(part.sizes)
        for dim in self._space:
            size = part.dtype.itemsize * math.prod(tile.values())
            chunk = self._chunks.get(dim, tile[dim])
            tile[dim] = min(max(tile[dim] * BLOCK_BYTES // size // chunk, 1) * chunk, tile[dim])
        spans = [
            [slice(at, at + tile[dim]) for at in range(0, size, tile[dim])]
            for dim, size in part.sizes.items()
        ]
        for window in itertools.product(*spans):
            values[window] = part[window].values
        return values


def _array(times: Sequence[int] | np.ndarray) -> np.ndarray:
    """`times` as an array, made at once from a range, which NumPy would walk through."""
    return np.arange(times.start, times.stop) if isinstance(times, range) else np.asarray(times)
