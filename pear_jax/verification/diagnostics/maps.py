"""Maps of one example forecast, and of the error over all starts."""

from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr

from pear_jax.data.fields import Channel, Fields, channel_name
from pear_jax.errors import unknown_name
from pear_jax.verification.cases import Case, Evaluation, RunningMean
from pear_jax.verification.scores.metrics import ensemble_mean

_USUAL_LEVELS = {"geopotential": 500, "specific_humidity": 700}


def headline_channels(
    fields: Fields, names: Sequence[str] | None = None, among: Collection[Channel] | None = None
) -> list[int]:
    """The channels of `names`, each `variable` or `variable@level`; by default every variable.

    Without a level, a variable stands for the one that forecasters usually look at. With
    `among`, only those channels count.
    """
    known = {
        name if level is None else f"{name}@{level:g}": index
        for index, (name, level) in enumerate(fields.channels)
        if among is None or (name, level) in among
    }
    for name in fields.upper:
        levels = np.array([level for level in fields.levels if f"{name}@{level:g}" in known])
        nearest = levels[np.abs(levels - _USUAL_LEVELS.get(name, 850)).argmin()]
        known[name] = known[f"{name}@{nearest:g}"]
    for name in names or ():
        if name not in known:
            raise unknown_name("field", name, known)
    return sorted({known[name] for name in (fields.variables if names is None else names)})


class Maps:
    """Keeps one example forecast of `channels`, and their RMSE and bias in each cell."""

    def __init__(self, evaluation: Evaluation, channels: list[int]) -> None:
        self._evaluation, self._channels = evaluation, channels
        slots = (len(evaluation.sources), len(evaluation.schedule.detail_leads))
        shape = (len(channels), evaluation.truth.grid.size)
        self._errors = RunningMean(slots, (2, *shape))
        self._example = RunningMean(slots, shape)

    def add(self, case: Case) -> None:
        if (detail := self._evaluation.detail(case)) is None:
            return
        truth, last = case.truth[self._channels], len(self._evaluation.sources) - 1
        is_example = case.start == self._evaluation.schedule.example
        if is_example:
            self._example.add((last, detail), truth)
        for source in case.forecasts.keys() & range(last):
            forecast = ensemble_mean(case.forecasts[source][:, self._channels])
            error = forecast - truth
            self._errors.add((source, detail), np.stack([error, np.square(error)]))
            if is_example:
                self._example.add((source, detail), forecast)

    def sums(self) -> list[np.ndarray]:
        return self._errors.sums() + self._example.sums()

    def result(self) -> xr.Dataset:
        grid, channels = self._evaluation.truth.grid, self._evaluation.truth.fields.channels
        bias, squared = np.moveaxis(self._errors.mean().astype(np.float32), 2, 0)
        example = self._example.mean().astype(np.float32)
        dims = ("source", "detail_hours", "map_field", "cell")
        return xr.Dataset(
            {
                "example_map": (dims, example, {"long_name": "state from the example start"}),
                "rmse_map": (dims, np.sqrt(squared), {"long_name": "RMSE over all starts"}),
                "bias_map": (dims, bias, {"long_name": "mean error over all starts"}),
            },
            {
                "map_field": [channel_name(channels[index]) for index in self._channels],
                "latitude": ("cell", grid.cell_latitudes, {"units": "degrees_north"}),
                "longitude": ("cell", grid.cell_longitudes, {"units": "degrees_east"}),
            },
        )
