"""Anemoi's training datasets, which hold every variable and level in one array, as CF variables."""

import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr

from pear_jax.data.variables import lookup
from pear_jax.ingestion.readers.blocks import SHARES_CHUNKS, FieldReader
from pear_jax.ingestion.readers.lazy import Window, lazy_array
from pear_jax.ingestion.readers.padding import ABSENT_TIMES, NEVER_PADDED
from pear_jax.ingestion.readers.zarr_fill import with_fill

_WITH_LEVEL = re.compile(r"(.+)_(\d+(?:\.\d+)?)")
_MOST_MODEL_LEVELS = 137
_HIGH_PRESSURE_LEVELS = {1, 2, 3, 5, 7, 10, 20, 30, 50, 70, 100, 125}

_Stack = dict[float | None, int]
"""The position in the array of each level of a variable."""


def is_anemoi(group: zarr.Group) -> bool:
    """Whether a Zarr group is laid out as an Anemoi dataset."""
    if not {"variables", "name_to_index"} & set(group.attrs):
        return False
    data = group.get("data")
    return isinstance(data, zarr.Array) and data.ndim in (4, 5)


def open_anemoi(group: zarr.Group, remote: bool) -> xr.Dataset:
    """Open an Anemoi dataset with a CF variable for each quantity.

    The array is (time, variable, member, cell), with a step before the cell in trajectories.
    """
    attrs: dict[str, Any] = dict(group.attrs)
    data = _array(group, "data")
    coordinates = _coordinates(group, trajectories=data.ndim == 5)
    fields = _Fields(with_fill(data, np.nan) if data.dtype.kind == "f" else data, remote)
    positions = {name: at for at, name in enumerate(attrs.get("variables", ()))}
    positions = positions or attrs["name_to_index"]
    if len(positions) != data.shape[1]:
        raise ValueError(f"it names {len(positions)} of its {data.shape[1]} variables")
    described = {at: attrs.get("variables_metadata", {}).get(n, {}) for n, at in positions.items()}
    absent = np.array(attrs.get("missing_dates", ()), "M8[s]")
    present = np.flatnonzero(~np.isin(coordinates["time"].values, absent))

    variables = {}
    for name, (kind, stack) in _stacks(positions, described).items():
        metadata = described[next(iter(stack.values()))]
        level = None if None in stack else f"level_of_{name}"
        variable = fields.variable(list(stack.values()), level, _attributes(name, metadata))
        constant = metadata.get("constant_in_time") or name in attrs.get("constant_fields", ())
        if level:
            meaning = {"units": "hPa"} if kind == "pl" else {"long_name": "model level"}
            coordinates[level] = xr.Variable(level, list(stack), meaning)
        elif constant and present.size > 1 and not lookup(name):
            first = {"time": present[0], "number": 0, "step": 0}
            variable = variable.isel(first, missing_dims="ignore")
        variables[name] = variable
    return xr.Dataset(
        variables, xr.Coordinates(coordinates, indexes={}), {ABSENT_TIMES: absent.astype(np.int64)}
    )


def _array(group: zarr.Group, *names: str) -> zarr.Array:
    for name in names:
        if isinstance(found := group.get(name), zarr.Array):
            return found
    raise ValueError(f"it has no {names[0]}")


def _lazily(array: zarr.Array) -> Any:
    return lazy_array(array.shape, array.dtype, lambda window: np.asarray(array[window]))


def _coordinates(group: zarr.Group, trajectories: bool) -> dict[str, xr.Variable]:
    def along(dim: str, *names: str) -> xr.Variable:
        array = _array(group, *names)
        return xr.Variable(dim, _lazily(array))

    found = {"time": along("time", "dates", "base_dates").compute()}
    found |= {axis: along("cell", f"{axis}s", axis) for axis in ("latitude", "longitude")}
    return found | ({"step": along("step", "steps")} if trajectories else {})


def _stacks(
    positions: Mapping[str, int], described: Mapping[int, Any]
) -> dict[str, tuple[str | None, _Stack]]:
    """Gather `t_500` and `t_850` under `t`, with MARS's name for their kind of level."""
    stacks: dict[tuple[str, str | None], _Stack] = defaultdict(dict)
    for name, at in positions.items():
        kind, match = described[at].get("mars", {}).get("levtype"), _WITH_LEVEL.fullmatch(name)
        known = lookup(match[1]) if match else None
        if match and (kind in ("pl", "ml") or (not kind and known and known.kind == "upper")):
            stacks[match[1], kind or "unstated"][float(match[2])] = at
        else:
            stacks[name, None][None] = at
    named: dict[str, tuple[str | None, _Stack]] = {}
    for name, kind in sorted(stacks, key=lambda key: (key[1] is None, key[1] == "ml")):
        stack = stacks[name, kind]
        if kind == "unstated":
            low = any(level and level > _MOST_MODEL_LEVELS for level in stack)
            kind = "pl" if low or set(stack) <= _HIGH_PRESSURE_LEVELS else "ml"
        if name in named:
            name = (
                "surface_geopotential" if (name, kind) == ("z", None) else f"{name}_{kind or 'sfc'}"
            )
        named[name] = kind, stack
    return named


def _attributes(name: str, metadata: Mapping[str, Any]) -> dict[str, str]:
    """A variable's CF attributes. Values are in SI units, but for relative humidity."""
    units = metadata.get("units") or ("%" if name == "r" else None)
    attrs = {"units": str(units)} if units else {}
    if metadata.get("process") in ("maximum", "minimum"):
        attrs["cell_methods"] = f"time: {metadata['process']}"
    return attrs


class _Fields:
    """Reads the array by whole chunks, which all variables then share."""

    def __init__(self, data: zarr.Array, remote: bool) -> None:
        step = ("step",) if data.ndim == 5 else ()
        dims = ("time", "variable", "number", *step, "cell")
        self._chunks = dict(zip(dims, data.chunks, strict=True))
        whole = xr.Variable(dims, _lazily(data), encoding={"preferred_chunks": self._chunks})
        self._sizes, times = {"step": 1, **whole.sizes}, ("time", *dims[3:-1])
        self._members = [
            FieldReader(None, "", whole, {"number": at}, times, ("variable",), ("cell",), remote)
            for at in range(whole.sizes["number"])
        ]

    def variable(self, stack: list[int], level: str | None, attrs: dict[str, str]) -> xr.Variable:
        sizes = self._sizes
        shape = sizes["time"], sizes["step"], sizes["number"], len(stack), sizes["cell"]
        dims = "time", "step", "number", level or "level", "cell"
        chunks = self._chunks | {dims[3]: len(stack)}
        encoding = {SHARES_CHUNKS: True, NEVER_PADDED: True, "preferred_chunks": chunks}
        values = lazy_array(shape, np.float32, functools.partial(self._read, stack))
        lacking = [] if level else ["level"]
        if "step" not in self._chunks:
            lacking.append("step")
        return xr.Variable(dims, values, attrs, encoding).isel(dict.fromkeys(lacking, 0))

    def _read(self, stack: list[int], window: Window) -> np.ndarray:
        spans = [range(at.start, at.stop, at.step) for at in window[:-1]]
        steps = self._sizes["step"]
        times = range(self._sizes["time"] * steps)
        fields = [
            self._members[member].read(times, time * steps + step, stack[level])[window[-1]]
            for time, step, member, level in itertools.product(*spans)
        ]
        return np.reshape(fields, (*map(len, spans), -1))
