"""The store: a Zarr folder of states on one grid, and the one way to read it."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from pear_jax.data.datasets import fields_of, from_dataset, grid_of
from pear_jax.data.fields import Fields
from pear_jax.data.times import GREGORIAN, decode_times
from pear_jax.data.variables import in_table_order
from pear_jax.errors import InputError
from pear_jax.storage.outputs import PathLike

FORMAT_VERSION = 1
VERSION_KEY = "pear_jax_store_version"
_ALIGNMENT = 64
"""In bytes. XLA takes a host array that is aligned so without copying it."""


def is_store(path: PathLike) -> bool:
    records = (Path(path) / name for name in (".zattrs", "zarr.json"))
    return any(r.is_file() and VERSION_KEY.encode() in r.read_bytes() for r in records)


class Store:
    def __init__(self, path: Path, dataset: xr.Dataset) -> None:
        self.path, self._dataset = path, dataset
        self.attrs = dict(dataset.attrs)
        self.simulated = is_simulated(dataset)
        self.grid = grid_of(dataset)
        time = dataset["time"]
        self.times, self.calendar = decode_times(
            time.values, time.attrs["units"], time.attrs.get("calendar", GREGORIAN)
        )
        spatial = {str(k): v.dims for k, v in dataset.items() if self.grid.dims[0] in v.dims}
        self.statics = in_table_order(name for name in spatial if "time" not in spatial[name])
        self.fields = fields_of(dataset.drop_vars(self.statics))
        self._plain = all(map(self._has_plain_chunks, self.fields.variables))

    @classmethod
    def open(cls, path: "PathLike | Store") -> "Store":
        if isinstance(path, Store):
            return path
        path = Path(path)
        if not path.exists():
            raise InputError(
                f"{path} does not exist.\nMake it with `pear ingest` or `pear simulate`."
            )
        if not is_store(path):
            raise InputError(f"{path} is not a pear-jax store.\nMake one of it with `pear ingest`.")
        try:
            consolidated = (path / ".zmetadata").exists()
            dataset = xr.open_zarr(path, chunks=None, decode_times=False, consolidated=consolidated)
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
        attrs = self._dataset[name].attrs
        return {key: value for key, value in attrs.items() if key != "grid_mapping"}

    def units(self, name: str) -> str:
        return str(self._dataset[name].attrs.get("units", ""))

    def read(
        self, indices: Sequence[int] | Int[np.ndarray, "time"], fields: Fields | None = None
    ) -> Float[np.ndarray, "time channel cell"]:
        """Safe to call from several threads."""
        fields = fields or self.fields
        if fields != self.fields:
            fields.positions_in(self.fields, self.path)
        if not self._plain:
            return from_dataset(self._dataset.isel(time=np.asarray(indices)), fields)
        states = aligned_empty((len(indices), fields.size, self.grid.size))
        for name in fields.variables:
            span = fields.span(name)
            upper = name in fields.upper
            rows = [self.fields.levels.index(level) for level in fields.levels] if upper else [0]
            for state, index in zip(states, indices, strict=True):
                self._read_chunk(name, range(self.times.size)[index], rows, state[span])
        return states

    def read_static(self, names: Sequence[str]) -> Float[np.ndarray, "name cell"]:
        for name in set(names) - set(self.statics):
            raise InputError(f"{self.path} has no static field {name}.\nIngest a file that has it.")
        arrays = [self._dataset[name].transpose(*self.grid.dims).values for name in names]
        return np.array(arrays, np.float32).reshape(len(names), self.grid.size)

    def _read_chunk(self, name: str, index: int, rows: list[int], out: np.ndarray) -> None:
        """A chunk is one time of raw float32, so it is read straight into its place."""
        path = chunk_path(self.path, name, index, self._dataset.variables[name].ndim)
        runs = [(0, out)] if rows == list(range(len(rows))) else zip(rows, out, strict=True)
        try:
            with path.open("rb") as file:
                for row, part in runs:
                    file.seek(4 * row * self.grid.size)
                    if file.readinto(part.data) != part.nbytes:
                        raise EOFError
        except (FileNotFoundError, EOFError):
            raise InputError(
                f"the store {self.path} is damaged: {path} is missing or cut short.\n"
                "Copy or ingest it again."
            ) from None

    def _has_plain_chunks(self, name: str) -> bool:
        """False once another tool has rechunked, reordered or compressed the store."""
        record, variable = self.path / name / ".zarray", self._dataset[name]
        if not record.is_file() or "scale_factor" in variable.encoding:
            return False
        layout = json.loads(record.read_text())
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
        return self._plain and (self.path / ".zmetadata").is_file()


def is_simulated(dataset: xr.Dataset) -> bool:
    return str(dataset.attrs.get("simulated")).lower() in ("true", "1")


def chunk_path(store: Path, name: str, index: int, dimensions: int) -> Path:
    return store / name / (str(index) + ".0" * (dimensions - 1))


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = "<f4") -> np.ndarray:
    size = np.dtype(dtype).itemsize * math.prod(shape)
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)
