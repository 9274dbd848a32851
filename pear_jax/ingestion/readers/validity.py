"""The values that CF counts as missing, and that xarray leaves in place."""

from dataclasses import dataclass

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Validity:
    """In decoded values."""

    bounds: tuple[float, float] | None
    marks: tuple[float, ...]
    slack: float

    def masked(self, values: np.ndarray) -> np.ndarray:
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
    return Validity(_bounds(variable), marks, abs(float(encoding.get("scale_factor", 0))) / 2)


def _bounds(variable: xr.Variable) -> tuple[float, float] | None:
    """Whole bounds are packed."""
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
