"""The PEAR authors' checkpoint and statistics, as a run."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.statistics import Statistics
from pear_jax.data.times import DAY, GREGORIAN, Period
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.models.pear import PearConfig
from pear_jax.models.torch_weights import from_torch_state_dict
from pear_jax.runs.checkpoints import Progress
from pear_jax.runs.config import Config, Forecast
from pear_jax.runs.pickled_arrays import read_arrays
from pear_jax.runs.run import Run, TrainingData
from pear_jax.runs.weights import weights_of
from pear_jax.storage import PathLike, check_output, local_copy, locate, staged_output


def import_checkpoint(
    checkpoint: PathLike,
    statistics: PathLike,
    out: PathLike,
    *,
    nside: int = 64,
    overwrite: bool = False,
) -> Run:
    """Make a run of a PyTorch state dict and its pickled statistics, running code from neither."""
    check_output(out, overwrite, [checkpoint, statistics])
    arrays = _arrays_in(checkpoint)
    # Training scripts often wrap the state dict together with the optimiser's.
    arrays = arrays.get("state_dict", arrays.get("model", arrays))
    try:
        model = from_torch_state_dict(arrays, nside)
    except InputError as error:
        raise InputError(f"in {checkpoint}, {error}") from error
    centre, scale = _read_statistics(statistics)

    grid = HealpixGrid(nside)
    config = Config(PearConfig(), Forecast(step="24h"), description="Imported from PyTorch")
    years = Period.parse("2007/2017"), Period.parse("2019")
    data = TrainingData(
        grid, PEAR_FIELDS, DAY, GREGORIAN, *years, method="bilinear", daily_mean=False
    )
    nothing = np.zeros((0, grid.size), np.float32)
    with staged_output(out, overwrite, [checkpoint, statistics]) as path:
        run = Run(path, config, data, Statistics(centre, scale, scale / scale), nothing, nothing)
        run.save()
        run.checkpoints.write(Progress(), {"model": weights_of(model)})
    return dataclasses.replace(run, path=locate(out))


def _arrays_in(file: PathLike) -> dict[str, Any]:
    with local_copy(file) as path:
        return read_arrays(path)


def _read_statistics(path: PathLike) -> tuple[Float[np.ndarray, "69"], Float[np.ndarray, "69"]]:
    arrays = _arrays_in(path)

    def half(name: str, shape: tuple[int, ...]) -> np.ndarray:
        found = np.squeeze(arrays.get(name, ())).astype(np.float32)
        if found.shape != shape or not np.isfinite(found).all():
            raise InputError(
                f"{path} has no finite {name} of shape {(*shape, 1)}.\n"
                "Pass the file with mean_surface, std_surface, mean_upper and std_upper."
            )
        return found.ravel()

    centre, scale = (
        np.concatenate([half(f"{kind}_surface", (4,)), half(f"{kind}_upper", (5, 13))])
        for kind in ("mean", "std")
    )
    if (scale <= 0).any():
        raise InputError(f"{path} has a standard deviation that is not positive.\nCheck the file.")
    return centre, scale
