"""Immutable, hashable grids, and the index tables and linear maps between them.

Arrays hold either grid along one flat `cell` axis: nested order on HEALPix, and row by row from
the south on latitude-longitude grids.
"""

from pear_jax.grids.healpix import HealpixGrid, Order
from pear_jax.grids.latlon import LatLonGrid
from pear_jax.grids.names import Grid, grid_from_dict, grid_to_dict, parse_grid

__all__ = [
    "Grid",
    "HealpixGrid",
    "LatLonGrid",
    "Order",
    "grid_from_dict",
    "grid_to_dict",
    "parse_grid",
]
