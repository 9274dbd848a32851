"""Immutable, hashable grids, and the index tables and linear maps between them.

Fields hold either grid along one flat, last `cell` axis: nested order on HEALPix, and row by row
from the south on latitude-longitude grids. The names in `__all__` are public.
"""

import importlib
from typing import TYPE_CHECKING

from pear_jax.grids.healpix import HealpixGrid, Order
from pear_jax.grids.latlon import LatLonGrid
from pear_jax.grids.names import Grid, grid_from_dict, grid_to_dict, parse_grid
from pear_jax.grids.orders import nested_to_ring, ring_to_nested

__all__ = [
    "Grid",
    "Harmonics",
    "HealpixGrid",
    "LatLonGrid",
    "Order",
    "Regridder",
    "grid_from_dict",
    "grid_to_dict",
    "nested_to_ring",
    "parse_grid",
    "regridder",
    "ring_to_nested",
    "rotate",
    "spherical_harmonics",
]

# These load JAX or SciPy, so they are imported on first use: an ingest worker never loads JAX.
if TYPE_CHECKING:
    from pear_jax.grids.harmonics import Harmonics, spherical_harmonics
    from pear_jax.grids.regrid import Regridder, regridder
    from pear_jax.grids.rotation import rotate
else:
    _MODULES = {
        "Harmonics": "harmonics",
        "Regridder": "regrid",
        "regridder": "regrid",
        "rotate": "rotation",
        "spherical_harmonics": "harmonics",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
