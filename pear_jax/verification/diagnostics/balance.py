"""How much of the wind follows from the geopotential."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from pear_jax.grids import Grid
from pear_jax.grids.harmonics import spherical_harmonics
from pear_jax.verification.cases import Case, Evaluation, RunningMean

EARTH_RADIUS = 6.37122e6
EARTH_ROTATION = 7.292e-5
WIND = ("u_component_of_wind", "v_component_of_wind")
NEEDED = ("geopotential", *WIND)
_LOWEST_LATITUDE = 20
"""Nearer to the equator, the Coriolis force is too weak for balance to mean anything."""

Field = Float[np.ndarray, "*batch cell"]


def geostrophic_wind(geopotential: Field, grid: Grid) -> tuple[Field, Field]:
    """The eastward and northward components in m/s; NaN in the tropics."""
    east, north = map(np.asarray, spherical_harmonics(grid).gradient(geopotential))
    coriolis = 2 * EARTH_ROTATION * np.sin(np.radians(grid.cell_latitudes))
    scale = EARTH_RADIUS * np.where(_extratropics(grid), coriolis, np.nan).astype(np.float32)
    return -north / scale, east / scale


def mean_speeds(
    geopotential: Field, u: Field, v: Field, grid: Grid
) -> Float[np.ndarray, "2 *batch"]:
    """The geostrophic and the ageostrophic speed, averaged by area outside the tropics."""
    balanced_u, balanced_v = geostrophic_wind(geopotential, grid)
    speeds = np.stack([np.hypot(balanced_u, balanced_v), np.hypot(u - balanced_u, v - balanced_v)])
    cells = _extratropics(grid)
    return np.average(speeds[..., cells], axis=-1, weights=grid.area_weights[cells])


def _extratropics(grid: Grid) -> np.ndarray:
    return np.abs(grid.cell_latitudes) >= _LOWEST_LATITUDE - 1e-9


class Balance:
    """Averages the geostrophic and the ageostrophic wind speed, by level and lead."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation, fields = evaluation, evaluation.truth.fields
        self._spans = [fields.span(name) for name in NEEDED]
        slots = (len(evaluation.sources), len(evaluation.schedule.detail_leads))
        self._speeds = RunningMean(slots, (2, len(fields.levels)))

    def add(self, case: Case) -> None:
        for slot, state in self._evaluation.sampled_states(case).items():
            geopotential, u, v = (state[span] for span in self._spans)
            self._speeds.add(slot, mean_speeds(geopotential, u, v, self._evaluation.truth.grid))

    def sums(self) -> list[np.ndarray]:
        return self._speeds.sums()

    def result(self) -> xr.Dataset:
        balanced, rest = np.moveaxis(self._speeds.mean(), 2, 0)
        dims, speed = ("source", "detail_hours", "wind_level"), {"units": "m s-1"}
        ratio = rest / np.where(balanced > 0, balanced, np.nan)
        return xr.Dataset(
            {
                "geostrophic_wind": (dims, balanced, speed),
                "ageostrophic_wind": (dims, rest, speed),
                "wind_ratio": (dims, ratio, {"long_name": "ageostrophic over geostrophic speed"}),
            },
            {"wind_level": np.array(self._evaluation.truth.fields.levels, float)},
        )
