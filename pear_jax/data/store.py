"""The store: a Zarr folder of states on one grid, and the one way to read it."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from pear_jax.data.cf_times import decode_times
from pear_jax.data.datasets import fields_of, from_dataset, grid_of
from pear_jax.data.fields import Fields
from pear_jax.data.times import GREGORIAN, parse_duration, parse_time
from pear_jax.data.variables import in_table_order
from pear_jax.errors import InputError
from pear_jax.storage import Location, PathLike, RemotePath, in_order, locate, zarr_store

FORMAT_VERSION = 1
VERSION_KEY = "pear_jax_store_version"
DAILY_MEAN_ATTRS = {"sampling": "daily mean"}
WINDOW_KEY = "window"
"""For a sum or mean over time, the attribute that says over how long."""
_ALIGNMENT = 64
"""In bytes. XLA takes a host array that is aligned so without copying it."""
_READ_AHEAD_BYTES = 2**28
_MOST_READ_AHEAD = 16


def is_store(path: PathLike) -> bool:
    """Whether `path` is a store, and not some other Zarr folder."""
    records = (_record(locate(path) / name) for name in (".zattrs", "zarr.json"))
    return any(VERSION_KEY.encode() in record for record in records)


class Store:
    """States of some `fields` on one `grid`, at `times` in seconds since 1970 of its `calendar`."""

    def __init__(self, path: Location, dataset: xr.Dataset) -> None:
        self.path, self._dataset = path, dataset
        self.attrs = dict(dataset.attrs)
        self.simulated, self.daily_mean = is_simulated(dataset), holds_daily_means(dataset.attrs)
        self.grid = grid_of(dataset)
        time = dataset["time"]
        self.times, self.calendar = decode_times(
            time.values, time.attrs["units"], time.attrs.get("calendar", GREGORIAN)
        )
        spatial = {str(k): v.dims for k, v in dataset.items() if self.grid.dims[0] in v.dims}
        self.statics = in_table_order(name for name in spatial if "time" not in spatial[name])
        self.fields = fields_of(dataset.drop_vars(self.statics))
        self._plain = all(in_order(self._has_plain_chunks, self.fields.variables))

    @classmethod
    def open(cls, path: "PathLike | Store") -> "Store":
        """Open the store in a folder or a bucket, reading no states. A `Store` passes through."""
        if isinstance(path, Store):
            return path
        path = locate(path)
        if not is_store(path):
            if not path.exists():
                raise InputError(
                    f"{path} does not exist.\nMake it with `pear ingest` or `pear simulate`."
                )
            raise InputError(f"{path} is not a pear-jax store.\nMake one of it with `pear ingest`.")
        try:
            consolidated = (path / ".zmetadata").exists()
            dataset = xr.open_zarr(
                zarr_store(path), chunks=None, decode_times=False, consolidated=consolidated
            )
            if (version := dataset.attrs[VERSION_KEY]) <= FORMAT_VERSION:
                store = cls(path, dataset)
                if (np.diff(store.times) <= 0).any():
                    raise ValueError("its times do not ascend")
                return store
        except (ValueError, KeyError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise InputError(f"the store {path} is damaged: {cause}.\nIngest it again.") from error
        raise InputError(
            f"{path} is a store of format {version}, and this version reads up to "
            f"{FORMAT_VERSION}.\nUpgrade pear-jax."
        )

    def variable_attrs(self, name: str) -> dict[str, Any]:
        """A variable's attributes, but for its grid mapping."""
        attrs = self._dataset[name].attrs
        return {key: value for key, value in attrs.items() if key != "grid_mapping"}

    def units(self, name: str) -> str:
        """A variable's units, or an empty string if it states none."""
        return str(self._dataset[name].attrs.get("units", ""))

    @property
    def windows(self) -> dict[str, int]:
        """The seconds over which each variable is summed or averaged, for those that say."""
        stated = {name: self._dataset[name].attrs.get(WINDOW_KEY) for name in self.fields.variables}
        return {name: parse_duration(text) for name, text in stated.items() if text}

    def index(self, time: str) -> int:
        """The position of a time such as `2020-01-01T06`, for `read`."""
        (found,) = np.nonzero(self.times == parse_time(time, self.calendar))
        if not found.size:
            raise InputError(f"{self.path} has no state at {time}.\n`pear info` lists its times.")
        return int(found[0])

    def read(
        self, indices: Sequence[int] | Int[np.ndarray, "time"], fields: Fields | None = None
    ) -> Float[np.ndarray, "time channel cell"]:
        """Read the states at `indices`. Threads may call it at once."""
        fields = fields or self.fields
        if fields != self.fields:
            fields.positions_in(self.fields, self.path)
        if not self._plain:
            return from_dataset(self._dataset.isel(time=np.asarray(indices)), fields)
        states = aligned_empty((len(indices), fields.size, self.grid.size))
        chunks = []
        for name in fields.variables:
            span, dimensions = fields.span(name), self._dataset.variables[name].ndim
            upper = name in fields.upper
            rows = [self.fields.levels.index(level) for level in fields.levels] if upper else [0]
            for state, index in zip(states, indices, strict=True):
                key = chunk_key(name, range(self.times.size)[index], dimensions)
                chunks.append(_Chunk(key, rows, state[span]))
        if isinstance(self.path, RemotePath):
            self._fetch(self.path, chunks)
        else:
            for chunk in chunks:
                self._read_file(self.path, chunk)
        return states

    def stream(
        self, indices: Sequence[int] | Int[np.ndarray, "time"], fields: Fields | None = None
    ) -> Iterator[Float[np.ndarray, "channel cell"]]:
        """Yield the states at `indices` in turn. From a bucket, several are read ahead."""

        def read(index: int) -> Float[np.ndarray, "channel cell"]:
            return self.read([index], fields)[0]

        if isinstance(self.path, Path):
            return map(read, indices)
        return in_order(read, indices, self.read_ahead(1))

    def read_ahead(self, states: int) -> int:
        """How many reads of so many states to keep under way, to hide latency in bounded memory."""
        if isinstance(self.path, Path):
            return 2
        size = 4 * states * self.fields.size * self.grid.size
        return min(max(_READ_AHEAD_BYTES // max(size, 1), 4), _MOST_READ_AHEAD)

    def read_static(self, names: Sequence[str]) -> Float[np.ndarray, "name cell"]:
        """Read fields that do not change with time, such as orography."""
        if absent := [name for name in names if name not in self.statics]:
            raise InputError(
                f"{self.path} has no static field {absent[0]}.\nIngest a file that has it."
            )
        arrays = [self._dataset[name].transpose(*self.grid.dims).values for name in names]
        return np.array(arrays, np.float32).reshape(len(names), self.grid.size)

    def _read_file(self, folder: Path, chunk: "_Chunk") -> None:
        """Read a chunk, which is one time of raw float32, straight into its place."""
        key, rows, out = chunk
        runs = [(0, out)] if rows == list(range(len(rows))) else zip(rows, out, strict=True)
        try:
            with (folder / key).open("rb") as file:
                for row, part in runs:
                    file.seek(4 * row * self.grid.size)
                    if file.readinto(part.data) != part.nbytes:
                        raise EOFError
        except (FileNotFoundError, EOFError):
            raise self._damaged(key) from None

    def _fetch(self, folder: RemotePath, chunks: list["_Chunk"]) -> None:
        """Ask for all chunks at once, each from its first wanted level to its last."""
        row_bytes = 4 * self.grid.size
        ranges = [
            (key, min(rows) * row_bytes, (max(rows) + 1) * row_bytes) for key, rows, _ in chunks
        ]
        contents = folder.read_ranges(ranges)
        for (_, rows, out), (key, start, end), content in zip(
            chunks, ranges, contents, strict=True
        ):
            if content is None or len(content) != end - start:
                raise self._damaged(key)
            levels = np.frombuffer(content, "<f4").reshape(-1, self.grid.size)
            for row, part in zip(rows, out, strict=True):
                part[:] = levels[row - min(rows)]

    def _damaged(self, key: str) -> InputError:
        return InputError(
            f"the store {self.path} is damaged: {self.path / key} is missing or cut short.\n"
            "Copy or ingest it again."
        )

    def _has_plain_chunks(self, name: str) -> bool:
        """Whether a variable lies as we write it. Another tool may have rechunked or packed it."""
        record, variable = _record(self.path / name / ".zarray"), self._dataset[name]
        if not record or "scale_factor" in variable.encoding:
            return False
        layout = json.loads(record)
        level = ("level",) if name in self.fields.upper else ()
        return (
            variable.dims == ("time", *level, *self.grid.dims)
            and (not level or tuple(variable["level"].values) == self.fields.levels)
            and (layout["dtype"], layout["order"]) == ("<f4", "C")
            and layout["chunks"] == [1, *variable.shape[1:]]
            and not (layout["compressor"] or layout["filters"])
            and layout.get("dimension_separator", ".") == "."
        )

    @property
    def appendable(self) -> bool:
        """Whether times can be added, which needs the layout that we write."""
        return self._plain and (self.path / ".zmetadata").is_file()


class _Chunk(NamedTuple):
    """One time of one variable: its name in the store, the levels to take, and where they go."""

    key: str
    rows: list[int]
    out: Float[np.ndarray, "level cell"]


def _record(path: Location) -> bytes:
    """A metadata file's content, which is empty if there is no such file."""
    with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return path.read_bytes()
    return b""


def holds_daily_means(attrs: Mapping[str, Any]) -> bool:
    """Whether the attributes of a store or a dataset mark its states as daily means."""
    return all(str(attrs.get(key)) == value for key, value in DAILY_MEAN_ATTRS.items())


def is_simulated(dataset: xr.Dataset) -> bool:
    """Whether a dataset's attributes mark it as simulated."""
    return str(dataset.attrs.get("simulated")).lower() in ("true", "1")


def chunk_key(name: str, index: int, dimensions: int) -> str:
    """The name, within a store, of a variable's chunk at one time."""
    return f"{name}/{index}" + ".0" * (dimensions - 1)


def chunk_path(store: Location, name: str, index: int, dimensions: int) -> Location:
    """The file of a variable's chunk at one time."""
    return store / chunk_key(name, index, dimensions)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = "<f4") -> np.ndarray:
    """An empty array that XLA can take without copying it."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)
