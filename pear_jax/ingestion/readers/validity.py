"""The values that CF counts as missing, and that xarray leaves in place."""

from dataclasses import dataclass

import netCDF4
import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Validity:
    """The range of a variable's valid values, and its marks of gaps, both as decoded."""

    bounds: tuple[float, float] | None
    marks: tuple[float, ...]
    slack: float
    unwritten: float | None
    """NetCDF's default for integers. Packing may use it too, so only a whole field of it counts."""

    def is_unwritten(self, values: np.ndarray) -> bool:
        if self.unwritten is None:
            return False
        first = values.flat[0]
        near = np.isclose(first, self.unwritten, rtol=2e-7, atol=self.slack)
        return bool(near and (values == first).all())

    def masked(self, values: np.ndarray) -> np.ndarray:
        """`values` with NaN for the invalid ones."""
        if self.is_unwritten(values):
            return np.full(values.shape, np.nan)
        for mark in self.marks:
            values = np.where(np.abs(values - mark) <= self.slack, np.nan, values)
        if self.bounds is None:
            return values
        inside = (self.bounds[0] - self.slack <= values) & (values <= self.bounds[1] + self.slack)
        # A range that no value meets is left over from before a change of units.
        return np.where(inside, values, np.nan) if inside.any() else values


def validity_of(variable: xr.Variable) -> Validity:
    """Read `valid_range`, `valid_min` and `valid_max`, and `missing_value` under `_Unsigned`."""
    encoding = variable.encoding
    stated = np.ravel(encoding.get("missing_value", ())) if "_Unsigned" in encoding else ()
    marks = tuple(_unpacked(float(mark), variable) for mark in stated)
    slack = abs(float(encoding.get("scale_factor", 0))) / 2
    return Validity(_bounds(variable), marks, slack, _default_fill(variable))


def _default_fill(variable: xr.Variable) -> float | None:
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    if stored.kind not in "iu" or stored.itemsize < 2 or "_FillValue" in variable.encoding:
        return None
    return _unpacked(float(netCDF4.default_fillvals[stored.str[1:]]), variable)


def _bounds(variable: xr.Variable) -> tuple[float, float] | None:
    """The stated range of valid values, decoded. Bounds given as integers count as packed."""
    attrs = variable.attrs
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
    if given.dtype.kind in "iu":
        low, high = sorted(_unpacked(bound, variable) for bound in (low, high))
    return low, high


def _unpacked(number: float, variable: xr.Variable) -> float:
    """Decode an attribute's number as the variable's own are, their sign included."""
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if stored.kind in "iu" and np.isfinite(number):
        count = 2 ** (8 * stored.itemsize)
        if encoding.get("_Unsigned") == "true" and number < 0:
            number += count
        elif encoding.get("_Unsigned") == "false" and number >= count // 2:
            number -= count
    return number * float(encoding.get("scale_factor", 1)) + float(encoding.get("add_offset", 0))
