"""Settings that follow the store, for so many minutes of training on two cores."""

import dataclasses
import logging
import math
from typing import Any

import numpy as np

from pear_jax.errors import unknown_name
from pear_jax.runs.config import Config
from pear_jax.runs.settings import override
from pear_jax.training.losses import losses_of

_STEPPING_SHARE = 0.85
"""Of the time. Compiling and validating take the rest."""
_CELLS = tuple(12 * nside**2 for nside in (16, 32, 64))
_FEW_TIMES, _MANY_TIMES = 500, 4000

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class _Size:
    """A network for so many fields, and the time of a sample at each of `_CELLS`.

    Six times were measured on two AVX2 cores. The 85, 330 and 255 are estimated from those.
    """

    most_fields: float
    widths: tuple[int, ...]
    history: int
    """Few fields show little of the flow, which earlier times make up for."""
    milliseconds: tuple[float, float, float]


_SIZES = (
    _Size(4, (32, 48, 64), 6, (43, 44, 91)),
    _Size(32, (64, 96, 128), 3, (85, 128, 330)),
    _Size(math.inf, (96, 128, 160), 2, (146, 255, 690)),
)


def sized(config: Config, cells: int, fields: int, times: int) -> Config:
    """Fill in the keys of `config.from_store`, for so many training `times`."""
    if not config.from_store:
        return config
    size = next(size for size in _SIZES if fields <= size.most_fields)
    # What keeps a network from learning few times by heart only slows it down on many.
    scarcity = float(np.interp(math.log(times), np.log([_FEW_TIMES, _MANY_TIMES]), [1, 0]))
    values: dict[str, Any] = {
        "model.widths": size.widths,
        "model.dropout": round(0.3 * scarcity, 2),
        "forecast.history": size.history,
        "forecast.inflation": round(1 + 0.3 * scarcity, 2),
        "training.reversal": round(0.45 * scarcity, 2),
        "training.steps": _steps(config, size, cells),
    }
    for key in set(config.from_store) - values.keys():
        raise unknown_name("key for from_store", key, values)
    chosen = {key: values[key] for key in config.from_store}
    _log.info("For this store: %s.", ", ".join(f"{key}={value}" for key, value in chosen.items()))
    return override(config, chosen)


def _steps(config: Config, size: _Size, cells: int) -> int:
    recipe = config.training
    seconds = np.interp(cells, _CELLS, size.milliseconds) / 1000 * max(cells / _CELLS[-1], 1)
    members = recipe.members if any(loss.ensemble for loss in losses_of(recipe).values()) else 1
    samples = 60 * recipe.minutes * _STEPPING_SHARE / seconds
    return max(int(round(samples / (members * recipe.forecasts_per_step), -1)), 10)
