"""Forecasts streamed to a file, or returned as a dataset in WeatherBench 2's layout."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from pear_jax.data.datasets import to_dataset
from pear_jax.data.fields import Fields
from pear_jax.data.store import holds_daily_means
from pear_jax.data.times import GREGORIAN, format_duration, format_time, to_dates
from pear_jax.errors import InputError, unknown_name
from pear_jax.forecasting.cf_layout import as_cf, valid_times
from pear_jax.forecasting.files import GRIB_SUFFIXES, open_forecast_file
from pear_jax.forecasting.host_group import ALONE, HostGroup
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import Grid
from pear_jax.grids.regrid import regridder
from pear_jax.progress import track
from pear_jax.storage import Location, PathLike, locate, staged_output

FORMAT_VERSION = 1
Layout = Literal["weatherbench", "cf"]
_VERSION_KEY = "pear_jax_forecast_version"
_Write = Callable[[int, int, Float[np.ndarray, "member channel cell"]], None]
_Step = tuple[int, int, Float[np.ndarray, "member channel cell"]]
"""The position of a start, that of a lead, and the forecast."""

_log = logging.getLogger(__name__)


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
    written: Fields | None = None
    """The fields to keep, if not all."""
    windows: Mapping[str, int] = field(default_factory=dict)
    """The seconds over which variables are summed or averaged."""

    def __post_init__(self) -> None:
        if (self.members is not None and self.members < 1) or self.seed < 0:
            raise InputError("--members must be 1 or more, and --seed 0 or more.")

    @property
    def fields(self) -> Fields:
        return self.written or self.predictor.fields

    def to_dataset(self) -> xr.Dataset:
        """Make all forecasts, in memory."""
        shape = (len(self.times), self.steps, self.members or 1, self.fields.size)
        values = np.empty((*shape, self.grid.size), np.float32)
        for start, step, states in self._states(ALONE):
            values[start, step] = states
        return self._labelled(values, self._coordinates())

    def write(
        self,
        out: PathLike,
        overwrite: bool,
        inputs: list[PathLike],
        group: HostGroup = ALONE,
        layout: Layout = "weatherbench",
    ) -> Location:
        """Make all forecasts, and write each step to `out` as it comes.

        The hosts of `group` split the starts, and the first of them writes.
        """
        if layout not in get_args(Layout):
            raise unknown_name("layout", layout, get_args(Layout))
        if group.count > 1:
            group.check_same(
                runs=self.predictor.identity(),
                times=(self.times, self.steps),
                data=self.read(0),
                flags=(self.grid, self.members, self.seed, self.fields),
            )
        if group.is_first:
            steps, is_grib = self._states(group), locate(out).suffix.lower() in GRIB_SUFFIXES
            opened = self._messages if is_grib else self._arrays
            with opened(out, overwrite, inputs, layout) as write:
                for step in steps:
                    write(*step)
        else:
            for _ in self._states(group):
                pass
        return locate(out)

    @contextmanager
    def _arrays(
        self, out: PathLike, overwrite: bool, inputs: list[PathLike], layout: Layout
    ) -> Iterator[_Write]:
        """Open a Zarr or NetCDF file."""
        coordinates = self._coordinates()
        one = {name: values[:1] for name, values in coordinates.items() if name != "number"}
        one = coordinates | one
        shape = (1, 1, self.members or 1, self.fields.size, self.grid.size)
        chunk = self._labelled(np.zeros(shape, np.float32), one)
        if layout == "cf":
            self._check_cf()
            start = int(self.times[0])
            chunk = as_cf(chunk, start, self.predictor.step, self.calendar)
            del chunk.attrs[_VERSION_KEY]
            coordinates = {"time": valid_times(start, self._leads(), self.calendar)}

        def write(start: int, step: int, states: np.ndarray) -> None:
            place = (step,) if layout == "cf" else (start, step)
            for name, values in self._labelled(states[None, None], one).items():
                arrays[str(name)][place] = values.values[0, 0]

        with open_forecast_file(out, chunk, coordinates, overwrite, inputs) as arrays:
            yield write

    @contextmanager
    def _messages(
        self, out: PathLike, overwrite: bool, inputs: list[PathLike], layout: Layout
    ) -> Iterator[_Write]:
        """Open a GRIB file."""
        from pear_jax.forecasting.grib_file import open_grib_file  # ecCodes is slow to load.

        self._check_grib(layout)
        described = self.grid, self.fields, self.members, self.units, self.windows
        with (
            staged_output(out, overwrite, inputs) as path,
            open_grib_file(path, *described) as file,
        ):
            leads = self._leads().tolist()
            yield lambda start, step, states: file.write(
                int(self.times[start]), leads[step], states
            )

    def _check_cf(self) -> None:
        if len(self.times) > 1:
            raise InputError(
                f"--layout cf holds one start, and there are {len(self.times)}.\n"
                "Drop --end, or drop --layout."
            )
        if self.members:
            _log.warning("CDO reads no dimension of members. For CDO, write a .grib2 file.")

    def _check_grib(self, layout: Layout) -> None:
        if layout == "cf":
            raise InputError("--layout cf is for NetCDF and Zarr.\nDrop it, or write a .nc file.")
        if self.calendar != GREGORIAN or holds_daily_means(self.attrs):
            what = "daily means" if self.calendar == GREGORIAN else f"the {self.calendar} calendar"
            raise InputError(
                f"{self.predictor.name} forecasts {what}, whose times GRIB would misstate.\n"
                "Write a .nc file, with --layout cf for CDO."
            )
        if self.attrs.get("simulated"):
            _log.warning("This forecast is simulated, and GRIB has no mark that says so.")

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
        kept = self.fields.positions_in(self.predictor.fields, self.predictor.name)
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
            batch = batch[:, :, kept] if self.fields != self.predictor.fields else batch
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

    def _leads(self) -> Int[np.ndarray, "lead"]:
        return self.predictor.step * np.arange(1, self.steps + 1)

    def _coordinates(self) -> dict[str, Any]:
        return {
            "time": to_dates(self.times, self.calendar),
            "prediction_timedelta": self._leads().astype("timedelta64[s]"),
        } | ({"number": np.arange(self.members)} if self.members else {})

    def _labelled(
        self,
        values: Float[np.ndarray, "time lead member channel cell"],
        coordinates: dict[str, Any],
    ) -> xr.Dataset:
        values = values if self.members else values[:, :, 0]
        dataset = to_dataset(values, self.grid, self.fields, coords=coordinates)
        for name, units in self.units.items():
            if units and name in dataset:
                dataset[name].attrs["units"] = units
        return dataset.assign_attrs(self.attrs | {_VERSION_KEY: FORMAT_VERSION})
