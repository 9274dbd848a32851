"""Grids as users name them and as files record them."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pear_jax.errors import InputError
from pear_jax.grids.healpix import HealpixGrid
from pear_jax.grids.latlon import LatLonGrid

Grid = HealpixGrid | LatLonGrid

MAX_CELLS = 12 * 1024**2
"""The largest grid that can be asked for: nside 1024, or about 0.075 degrees."""


def parse_grid(name: str | float | Grid) -> Grid:
    """Read `H64` (HEALPix), `1.5` (degrees, poles included), `157x314`, or `F48` (Gaussian)."""
    if isinstance(name, Grid):
        return name
    text = str(name).strip().lower()
    if match := re.fullmatch(r"h(\d+)", text):
        _check_size(name, 12 * int(match[1]) ** 2)
        return HealpixGrid(int(match[1]))
    if match := re.fullmatch(r"f([1-9]\d*)", text):
        _check_size(name, 8 * int(match[1]) ** 2)
        return LatLonGrid.gaussian(2 * int(match[1]))
    if (match := re.fullmatch(r"(\d+)x(\d+)", text)) and min(map(int, match.groups())) > 1:
        _check_size(name, int(match[1]) * int(match[2]))
        return LatLonGrid.equiangular(int(match[1]), int(match[2]))
    if re.fullmatch(r"\d*\.?\d+(e-?\d+)?", text) and 0 < float(text) <= 90:
        bands = round(180 / float(text))
        _check_size(name, (bands + 1) * 2 * bands)
        if not math.isclose(bands * float(text), 180, rel_tol=1e-6):
            raise InputError(
                f"a spacing of {name} degrees does not reach from pole to pole.\n"
                f"Use one that divides 180, such as {180 / bands:.8g}."
            )
        return LatLonGrid(tuple(np.linspace(-90, 90, bands + 1).tolist()), 2 * bands)
    raise InputError(
        f"{name!r} is not a grid.\n"
        "Use a spacing in degrees (1.5), rows x columns (157x314), Gaussian (F48) or HEALPix (H64)."
    )


def _check_size(name: object, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"the grid {name} has {cells:,} cells, past the limit of {MAX_CELLS:,} (nside 1024).\n"
            "Ask for a coarser one."
        )


def grid_to_dict(grid: Grid) -> dict[str, Any]:
    """Describe a grid in values that JSON can hold."""
    if isinstance(grid, HealpixGrid):
        return {"nside": grid.nside}
    return {"latitudes": list(grid.latitudes), "columns": grid.columns}


def grid_from_dict(record: Mapping[str, Any]) -> Grid:
    """Undo `grid_to_dict`."""
    if "nside" in record:
        return HealpixGrid(record["nside"])
    return LatLonGrid(tuple(record["latitudes"]), record["columns"])
