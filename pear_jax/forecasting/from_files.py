"""`forecast`: from a store or a raw analysis to a forecast file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pear_jax.forecasting.trained import load
from pear_jax.grids import Grid
from pear_jax.ingestion.initial import open_states
from pear_jax.ingestion.readers.sources import as_list
from pear_jax.ingestion.selection import Reading
from pear_jax.runs.checkpoints import Which
from pear_jax.storage.outputs import PathLike, check_output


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
    checkpoint: Which = "latest",
    overwrite: bool = False,
    **reading: Any,
) -> Path:
    """Write forecasts from every time between `start` and `end` to a `.zarr` or `.nc` file.

    `init` is regridded to the model's grid if it is on another. `reading` takes the options of
    `ingest` for raw files, such as `member`.
    """
    sources = as_list(init)
    check_output(out, overwrite, [run, *sources])
    predictor = load(run, checkpoint)
    data = predictor.run.data
    with open_states(sources, data.grid, data.fields, data.method, Reading(**reading)) as states:
        job = predictor.job(states, start, end, lead, grid, members, seed)
        return job.write(out, overwrite, [run, *sources])
