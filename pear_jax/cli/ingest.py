"""`pear ingest`."""

import logging
from typing import Any, Literal

from tyro.conf import UseAppendAction

from pear_jax.cli.reading import DEFAULT_READING, Reading
from pear_jax.errors import InputError

_MOST_NAMES = 12


def main(
    sources: tuple[str, ...] = (),
    /,
    *,
    out: UseAppendAction[tuple[str, ...]],
    nside: UseAppendAction[tuple[int, ...]] = (),
    grid: UseAppendAction[tuple[str, ...]] = (),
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
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Regrid GRIB, NetCDF or Zarr data into a store. The same command resumes after a kill.

    Args:
        sources: Files, folders, globs or URLs.
        out: The store, on a disk or in a bucket. Repeat it with --grid to write several at once.
        nside: The HEALPix grid; 64 by default.
        grid: Any grid instead: degrees (1.5), ROWSxCOLUMNS, Gaussian (F48) or HEALPix (H64).
        variables: Take these, under any of their names, or at one level like z500. By default all
            that can be used.
        levels: Take these pressure levels, in hPa.
        method: By default conservative from finer grids, and bilinear from coarser ones.
        period: START/END, both included.
        preset: The PEAR paper's data. With no file named, it is streamed from WeatherBench 2.
        every: Keep times this far apart, counted from midnight, such as 2h.
        daily_mean: Average each whole day.
        append: Add later times to the store at --out.
        overwrite: Replace what is at --out.
        workers: The most processes to use. By default one on each core, as far as memory allows.
        scheduler: Work on the Dask cluster at this address, such as tcp://HOST:8786.
    """
    from pear_jax.ingestion.ingest import ingest
    from pear_jax.wording import counted

    grids = [f"H{one}" for one in _repeated(nside)]
    if grids and _repeated(grid):
        raise InputError(
            "--nside and --grid both name the grid.\nPass one of them, like --grid H64."
        )
    if not (outs := _repeated(out)):
        raise InputError("no store is named.\nPass --out.")
    stores = ingest(
        sources, outs, grids or _repeated(grid), variables=variables, levels=levels, method=method,
        period=period, preset=preset, every=every, daily_mean=daily_mean, append=append,
        overwrite=overwrite, workers=workers, scheduler=scheduler, **reading.options(),
    )  # fmt: skip
    for place, store in zip(outs, stores, strict=True):
        names = store.fields.variables + store.statics
        what = ", ".join(names) if len(names) <= _MOST_NAMES else counted(len(names), "variable")
        when = f"at {counted(store.times.size, 'time')}" if store.times.size else "without times"
        logging.getLogger(__name__).info("%s holds %s %s.", place, what, when)


def _repeated(flag: object) -> tuple[Any, ...]:
    """A repeatable flag's values as a tuple. A caller in Python may give one value, or None."""
    if flag is None:
        return ()
    return flag if isinstance(flag, tuple) else (flag,)
