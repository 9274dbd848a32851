"""Forecasts in WeatherBench 2's layout: streamed to a file, or returned as a dataset."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from pear_jax.data.datasets import to_dataset
from pear_jax.data.times import format_duration, format_time, to_dates
from pear_jax.errors import InputError
from pear_jax.forecasting.files import open_forecast_file
from pear_jax.forecasting.host_group import ALONE, HostGroup
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import Grid
from pear_jax.grids.regrid import regridder
from pear_jax.progress import track
from pear_jax.storage import Location, PathLike, locate

FORMAT_VERSION = 1
_Step = tuple[int, int, Float[np.ndarray, "member channel cell"]]
"""The position of a start, that of a lead, and the forecast."""


@dataclass(frozen=True, eq=False)
class ForecastJob:
    """Forecasts of `steps` steps from each of `times`."""

    predictor: Predictor
    read: Callable[[int], Float[np.ndarray, "history channel cell"]]
    """The states behind a start, by its position in `times`."""
    times: Int[np.ndarray, "start"]
    calendar: str
    steps: int
    grid: Grid
    members: int | None
    seed: int
    units: dict[str, str]
    attrs: dict[str, Any]

    def __post_init__(self) -> None:
        if (self.members is not None and self.members < 1) or self.seed < 0:
            raise InputError("--members must be 1 or more, and --seed 0 or more.")

    def to_dataset(self) -> xr.Dataset:
        """Make all forecasts, in memory."""
        shape = (len(self.times), self.steps, self.members or 1, self.predictor.fields.size)
        values = np.empty((*shape, self.grid.size), np.float32)
        for start, step, states in self._states(ALONE):
            values[start, step] = states
        return self._labelled(values, self._coordinates())

    def write(
        self, out: PathLike, overwrite: bool, inputs: list[PathLike], group: HostGroup = ALONE
    ) -> Location:
        """Make all forecasts, and write each step to `out` as it comes.

        The hosts of `group` split the starts, and the first of them writes.
        """
        if group.count > 1:
            group.check_same(
                runs=self.predictor.identity(),
                times=(self.times, self.steps),
                data=self.read(0),
                flags=(self.grid, self.members, self.seed),
            )
        if group.is_first:
            self._write(self._states(group), out, overwrite, inputs)
        else:
            for _ in self._states(group):
                pass
        return locate(out)

    def _write(
        self, steps: Iterator[_Step], out: PathLike, overwrite: bool, inputs: list[PathLike]
    ) -> None:
        coordinates = self._coordinates()
        one = {name: values[:1] for name, values in coordinates.items() if name != "number"}
        one = coordinates | one
        shape = (1, 1, self.members or 1, self.predictor.fields.size, self.grid.size)
        layout = self._labelled(np.zeros(shape, np.float32), one)
        with open_forecast_file(out, layout, coordinates, overwrite, inputs) as arrays:
            for start, step, states in steps:
                for name, values in self._labelled(states[None, None], one).items():
                    arrays[str(name)][start, step] = values.values[0, 0]

    def _states(self, group: HostGroup) -> Iterator[_Step]:
        """Every host's forecasts on the first host, and none on the others."""
        own, together = group.share(len(self.times)), jax.local_device_count()
        batches = max(group.from_all(math.ceil(len(own) / together)))
        made = (
            step
            for first in range(0, len(own), together)
            for step in self._rollout(own[first : first + together])
        )
        # Hosts step in time with each other, so none holds more than a step of each.
        turns = (group.to_first(next(made, [])) for _ in range(batches * self.steps))
        arrived = (step for turn in turns for steps in turn for step in steps)
        total = len(self.times) * self.steps
        return track(arrived, "Forecasting", total) if group.is_first else arrived

    def _rollout(self, starts: range) -> Iterator[list[_Step]]:
        own_grid = self.predictor.grid
        regrid = None if self.grid == own_grid else regridder(own_grid, self.grid)
        rollout = self.predictor.rollout(
            np.stack([self.read(start) for start in starts]),
            self.times[starts],
            self.steps,
            members=self.members or 1,
            seed=self.seed,
        )
        for step, batch in enumerate(rollout):
            for start, states in zip(starts, batch, strict=True):
                self._check_finite(start, step, states)
            batch = regrid(batch) if regrid else batch
            yield [(start, step, states) for start, states in zip(starts, batch, strict=True)]

    def _check_finite(self, start: int, step: int, states: np.ndarray) -> None:
        if not np.isfinite(states).all():
            when = format_time(self.times[start], self.calendar)
            lead = format_duration((step + 1) * self.predictor.step)
            raise FloatingPointError(
                f"the forecast from {when} is no longer finite after {lead}, so nothing was "
                "written.\nShorten --lead, or train on longer rollouts."
            )

    def _coordinates(self) -> dict[str, np.ndarray]:
        leads = self.predictor.step * np.arange(1, self.steps + 1)
        return {
            "time": to_dates(self.times, self.calendar),
            "prediction_timedelta": leads.astype("timedelta64[s]"),
        } | ({"number": np.arange(self.members)} if self.members else {})

    def _labelled(
        self,
        values: Float[np.ndarray, "time lead member channel cell"],
        coordinates: dict[str, Any],
    ) -> xr.Dataset:
        values = values if self.members else values[:, :, 0]
        dataset = to_dataset(values, self.grid, self.predictor.fields, coords=coordinates)
        for name, units in self.units.items():
            if units:
                dataset[name].attrs["units"] = units
        return dataset.assign_attrs(self.attrs, pear_jax_forecast_version=FORMAT_VERSION)
