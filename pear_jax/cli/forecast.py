"""`pear forecast`."""

import logging
from typing import Literal

from pear_jax.cli.hosts import ONE_HOST, HostFlags
from pear_jax.cli.reading import DEFAULT_READING, Reading


def main(
    run: str,
    /,
    init: tuple[str, ...],
    out: str,
    start: str | None = None,
    end: str | None = None,
    lead: str = "10d",
    grid: str | None = None,
    members: int | None = None,
    seed: int = 0,
    checkpoint: Literal["latest", "best"] = "latest",
    overwrite: bool = False,
    reading: Reading = DEFAULT_READING,
    hosts: HostFlags = ONE_HOST,
    variables: tuple[str, ...] = (),
    levels: tuple[float, ...] = (),
    layout: Literal["weatherbench", "cf"] = "weatherbench",
) -> None:
    """Write a forecast in physical units.

    Args:
        run: A folder from `pear train` or `pear import`.
        init: A store, or raw analysis files, which are regridded on the way.
        out: A file that ends in .zarr, .nc or .grib2.
        start: The time to start from; by default the newest one.
        end: Start from every time up to this one.
        lead: How far to forecast, such as 10d or 36h.
        grid: Write on this grid: a spacing in degrees (1.5), ROWSxCOLUMNS, or H32.
        members: Forecast an ensemble of this size.
        seed: Seeds the ensemble's noise.
        checkpoint: The last weights, or those of the lowest validation loss.
        overwrite: Replace what is at --out.
        variables: Write only these, like msl geopotential.
        levels: Write only these pressure levels, in hPa.
        layout: For .nc and .zarr: by start and lead, or one start by valid time, as CDO needs.
    """
    with hosts.joined():
        from pear_jax.forecasting.from_files import forecast

        forecast(
            run, init, out, start=start, end=end, lead=lead, grid=grid, members=members, seed=seed,
            variables=variables, levels=levels, layout=layout, checkpoint=checkpoint,
            overwrite=overwrite, across_hosts=True, **reading.options(),
        )  # fmt: skip
    logging.getLogger(__name__).info("The forecast is in %s.", out)
