"""`pear forecast`."""

import logging
from pathlib import Path
from typing import Literal

from pear_jax.cli.reading import DEFAULT_READING, Reading


def main(
    run: Path,
    /,
    init: tuple[str, ...],
    out: Path,
    start: str | None = None,
    end: str | None = None,
    lead: str = "10d",
    grid: str | None = None,
    members: int | None = None,
    seed: int = 0,
    checkpoint: Literal["latest", "best"] = "latest",
    overwrite: bool = False,
    reading: Reading = DEFAULT_READING,
) -> None:
    """Write a forecast in physical units.

    Args:
        run: A folder from `pear train` or `pear import`.
        init: A store, or raw analysis files, which are regridded on the way.
        out: A file that ends in .zarr or .nc.
        start: The time to start from; by default the newest one.
        end: Start from every time up to this one.
        lead: How far to forecast, such as 10d or 36h.
        grid: Write on this grid: a spacing in degrees (1.5), ROWSxCOLUMNS, or H32.
        members: Forecast an ensemble of this size.
        seed: Seeds the ensemble's noise.
        checkpoint: The last weights, or those of the lowest validation loss.
        overwrite: Replace what is at --out.
    """
    from pear_jax.forecasting.from_files import forecast

    forecast(
        run, init, out, start=start, end=end, lead=lead, grid=grid, members=members, seed=seed,
        checkpoint=checkpoint, overwrite=overwrite, **reading.options(),
    )  # fmt: skip
    logging.getLogger(__name__).info("The forecast is in %s.", out)
