"""Writing stores. States go down chunk by chunk, and become visible in one atomic step."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data import datasets
from pear_jax.data.fields import Fields
from pear_jax.data.store import FORMAT_VERSION, VERSION_KEY, Store, chunk_path
from pear_jax.data.times import GREGORIAN, TIME_UNITS
from pear_jax.grids import Grid, HealpixGrid
from pear_jax.storage import Location, PathLike, staged_folder, staged_output, write_whole
from pear_jax.storage.threads import for_each

_TIMES_PER_CHUNK = 4096


@contextmanager
def write_store(
    path: PathLike, grid: Grid, fields: Fields, *, overwrite: bool = False, **description: Any
) -> Iterator["StoreWriter"]:
    """A new store, which appears when the block ends well. Takes `create_store`'s options."""
    with staged_folder(path, overwrite) as staging:
        writer = StoreWriter(create_store(staging, grid, fields, **description), fields)
        yield writer
        writer.commit()


def create_store(
    path: Location,
    grid: Grid,
    fields: Fields,
    *,
    calendar: str = GREGORIAN,
    statics: Mapping[str, Float[np.ndarray, "cell"]] | None = None,
    attrs: Mapping[str, Any] | None = None,
    variable_attrs: Mapping[str, Mapping[str, Any]] | None = None,
    simulated: bool = False,
) -> Store:
    """A store without any time."""
    empty = np.zeros((0, fields.size, grid.size), np.float32)
    time = ("time", np.zeros(0, np.int64), {"units": TIME_UNITS, "calendar": calendar})
    dataset = datasets.to_dataset(empty, grid, fields, {"time": time})
    for name, values in (statics or {}).items():
        shaped = np.asarray(values, np.float32).reshape(grid.shape)
        dataset[name] = (grid.dims, shaped, datasets.variable_attrs(name, grid))
    if isinstance(grid, HealpixGrid):
        # By default xdggs looks for this coordinate, and not for CF's grid mapping.
        labels = {"grid_name": "healpix", "level": grid.zoom, "indexing_scheme": "nested"}
        dataset.coords["cell_ids"] = ("cell", np.arange(grid.size), labels)
    for name, extra in (variable_attrs or {}).items():
        if name in dataset:
            dataset[name].attrs.update(extra)
    dataset.attrs = {**(attrs or {}), **dataset.attrs, VERSION_KEY: FORMAT_VERSION}
    dataset.attrs.pop("simulated", None)
    if simulated:
        dataset.attrs["simulated"] = "true"

    chunks = {name: (1, *dataset[name].shape[1:]) for name in fields.variables}
    chunks["time"] = (_TIMES_PER_CHUNK,)
    encoding = {name: {"chunks": shape, "compressors": None} for name, shape in chunks.items()}
    with staged_output(path) as folder:
        dataset.to_zarr(folder, zarr_format=2, consolidated=True, encoding=encoding)
    return Store.open(path)


class StoreWriter:
    """Adds later times to a store. Readers see none of them before `commit`."""

    def __init__(self, store: Store, fields: Fields) -> None:
        """Start after the store's last time. `fields` orders the channels to be appended."""
        self._store, self._fields = store, fields
        self._times: list[int] = store.times.tolist()

    def append(
        self, times: Int[np.ndarray, "time"], states: Float[np.ndarray, "time channel cell"]
    ) -> None:
        """Write states at later times."""
        store, fields = self._store, self._fields
        states = np.ascontiguousarray(states, "<f4")
        if states.shape != (len(times), fields.size, store.grid.size):
            raise ValueError(f"states of shape {states.shape} do not fit {store.path}")
        chunks = []
        for name in fields.variables:
            dimensions = 1 + (name in fields.upper) + len(store.grid.dims)
            for index, values in enumerate(states[:, fields.span(name)], len(self._times)):
                chunks.append((chunk_path(store.path, name, index, dimensions), values.data))
        if isinstance(store.path, Path):
            for path, content in chunks:
                path.write_bytes(content)
        else:
            for_each(lambda chunk: chunk[0].write_bytes(chunk[1]), chunks)
        self.adopt(times)

    def adopt(self, times: Any) -> None:
        """Count times whose chunks are already written, as by a writer that was killed."""
        if (np.diff([*self._times[-1:], *times]) <= 0).any():
            raise ValueError(f"times must ascend in {self._store.path}")
        self._times.extend(map(int, times))

    def commit(self, **attrs: Any) -> None:
        """Show readers the appended times, and add `attrs` to the store's."""
        path, count = self._store.path, len(self._times)
        times = np.pad(np.array(self._times, "<i8"), (0, -count % _TIMES_PER_CHUNK))
        for index, chunk in enumerate(times.reshape(-1, _TIMES_PER_CHUNK)):
            write_whole(chunk_path(path, "time", index, 1), chunk.tobytes())
        consolidated = json.loads((path / ".zmetadata").read_text(encoding="utf-8"))
        records = consolidated["metadata"]
        records[".zattrs"].update(attrs)
        grown = [f"{name}/.zarray" for name in (*self._store.fields.variables, "time")]
        for key in grown:
            records[key]["shape"][0] = count
        # The consolidated record is what readers open, so replacing it is the commit.
        write_whole(path / ".zmetadata", json.dumps(consolidated).encode())
        for key in (*grown, ".zattrs"):
            write_whole(path / key, json.dumps(records[key]).encode())
