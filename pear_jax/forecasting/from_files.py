"""`forecast`: from a store or a raw analysis to a forecast file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Unpack

from pear_jax.forecasting.host_group import host_group
from pear_jax.forecasting.narrowing import narrowed
from pear_jax.forecasting.trained import load
from pear_jax.grids import Grid
from pear_jax.ingestion.initial import open_states
from pear_jax.ingestion.readers.sources import as_list
from pear_jax.ingestion.reading import Reading, ReadingOptions, lists_reading_options
from pear_jax.runs.checkpoints import Which
from pear_jax.storage import Location, PathLike, check_output


@lists_reading_options
def forecast(
    run: PathLike,
    init: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    start: str | None = None,
    end: str | None = None,
    lead: str = "10d",
    grid: str | float | Grid | None = None,
    members: int | None = None,
    seed: int = 0,
    variables: Sequence[str] | None = None,
    levels: Sequence[float] | None = None,
    layout: Literal["weatherbench", "cf"] = "weatherbench",
    checkpoint: Which = "latest",
    overwrite: bool = False,
    across_hosts: bool = False,
    **reading: Unpack[ReadingOptions],
) -> Location:
    """Write forecasts from every time between `start` and `end` to Zarr, NetCDF or GRIB 2.

    `init` is regridded to the model's grid if it is on another. `variables` and `levels` narrow
    what is written, and the `cf` layout gives one start by its valid times. With `across_hosts`,
    every joined host must make this call: they split the starts, and host 0 writes the file.
    """
    sources = as_list(init)
    with host_group(across_hosts) as group:
        if group.is_first:
            check_output(out, overwrite, [run, *sources])
        predictor = load(run, checkpoint)
        data, options = predictor.run.data, Reading(**reading)
        windows, written = dict(data.windows), narrowed(data.fields, variables, levels, str(run))
        with open_states(sources, data.grid, data.fields, data.method, options, windows) as states:
            job = predictor.job(states, start, end, lead, grid, members, seed)
            job = replace(job, written=written, windows=windows)
            return job.write(out, overwrite, [run, *sources], group, layout)
