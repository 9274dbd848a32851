"""`pear ingest`."""

import logging
from pathlib import Path
from typing import Literal

from pear_jax.cli.reading import DEFAULT_READING, Reading
from pear_jax.errors import InputError

_MOST_NAMES = 12


def main(
    sources: tuple[str, ...] = (),
    /,
    *,
    out: Path,
    nside: int | None = None,
    grid: str | None = None,
    variables: tuple[str, ...] = (),
    levels: tuple[float, ...] = (),
    method: Literal["auto", "conservative", "bilinear"] | None = None,
    period: str | None = None,
    preset: Literal["era5-lite"] | None = None,
    every: str | None = None,
    daily_mean: bool = False,
    append: bool = False,
    overwrite: bool = False,
    reading: Reading = DEFAULT_READING,
) -> None:
    """Regrid GRIB, NetCDF or Zarr data into a store. The same command resumes after a kill.

    Args:
        sources: Files, folders, globs or URLs.
        out: The store.
        nside: The HEALPix grid; 64 by default.
        grid: A latitude-longitude grid instead: degrees (1.5), ROWSxCOLUMNS, or Gaussian (F48).
        variables: Take these, under any of their names. By default all that can be used.
        levels: Take these pressure levels, in hPa.
        method: By default conservative from finer grids, and bilinear from coarser ones.
        period: START/END, both included.
        preset: The PEAR paper's data. With no file named, it is streamed from WeatherBench 2.
        every: Keep times this far apart, counted from midnight, such as 2h.
        daily_mean: Average each whole day.
        append: Add later times to the store at --out.
        overwrite: Replace what is at --out.
    """
    from pear_jax.ingestion.ingest import ingest
    from pear_jax.wording import counted

    if nside is not None and grid is not None:
        raise InputError("--nside and --grid both name the grid.\nPass one of them.")
    store = ingest(
        sources, out, grid if nside is None else f"H{nside}", variables=variables, levels=levels,
        method=method, period=period, preset=preset, every=every, daily_mean=daily_mean,
        append=append, overwrite=overwrite, **reading.options(),
    )  # fmt: skip
    names = store.fields.variables + store.statics
    what = ", ".join(names) if len(names) <= _MOST_NAMES else counted(len(names), "variable")
    when = f"at {counted(store.times.size, 'time')}" if store.times.size else "without times"
    logging.getLogger(__name__).info("%s holds %s %s.", out, what, when)
