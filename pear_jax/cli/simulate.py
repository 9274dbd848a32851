"""`pear simulate`."""

import logging
from typing import Literal

from pear_jax.errors import InputError


def main(
    out: str,
    nside: int | None = None,
    grid: str | None = None,
    days: float = 200,
    step: str = "6h",
    seed: int = 0,
    truncation: int = 31,
    layers: int = 8,
    overwrite: bool = False,
    atmosphere: Literal["held-suarez", "earth"] = "held-suarez",
) -> None:
    """Write a simulated atmosphere, with PEAR's 69 fields, to a store.

    Args:
        out: The store to write. One that the same settings made is kept; a stopped one goes on.
        nside: The HEALPix resolution; 32 unless this or --grid is given.
        grid: Another grid: degrees (1.5), rows x columns (32x64) or Gaussian (F24).
        days: The length of the record, which starts on 2001-01-01.
        step: The time between stored states.
        seed: Picks the weather.
        truncation: The highest wavenumber that the atmosphere resolves.
        layers: Its layers in the vertical.
        overwrite: Replace what is at --out.
        atmosphere: An idealised, flat planet, or one with mountains, rain and seasons (needs the
            `earth` extra).
    """
    from pear_jax.grids import HealpixGrid
    from pear_jax.runs.compilation import enable_compilation_cache
    from pear_jax.simulation.simulator import simulate

    if nside is not None and grid is not None:
        raise InputError("--nside and --grid both choose the grid.\nPass only one.")
    enable_compilation_cache()
    name = grid or f"H{HealpixGrid(32 if nside is None else nside).nside}"
    store = simulate(
        out, name, days, step, seed,
        atmosphere=atmosphere, truncation=truncation, layers=layers, overwrite=overwrite,
    )  # fmt: skip
    logging.getLogger(__name__).info(
        "%d simulated times on %s are in %s.", store.times.size, store.grid, out
    )
