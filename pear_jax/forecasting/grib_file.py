"""Forecasts as GRIB 2: a message for each start, lead, member and field."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import eccodes
import numpy as np
from jaxtyping import Float

from pear_jax.data.fields import Channel, Fields, with_level
from pear_jax.data.times import HOUR
from pear_jax.data.units import Unit, find_unit
from pear_jax.data.variables import split_level
from pear_jax.errors import InputError
from pear_jax.grids import Grid, HealpixGrid, LatLonGrid
from pear_jax.ingestion.readers.open_files import ONE_THREAD

Keys = dict[str, Any]

_GROUND, _ISOBARIC, _SEA_LEVEL, _ABOVE_GROUND = 1, 100, 101, 103
_PARAMETERS = {
    "mean_sea_level_pressure": (3, 0, _SEA_LEVEL, 0),
    "10m_u_component_of_wind": (2, 2, _ABOVE_GROUND, 10),
    "10m_v_component_of_wind": (2, 3, _ABOVE_GROUND, 10),
    "2m_temperature": (0, 0, _ABOVE_GROUND, 2),
    "2m_dewpoint_temperature": (0, 6, _ABOVE_GROUND, 2),
    "surface_pressure": (3, 0, _GROUND, 0),
    "geopotential": (3, 4, _ISOBARIC, 0),
    "specific_humidity": (1, 0, _ISOBARIC, 0),
    "temperature": (0, 0, _ISOBARIC, 0),
    "u_component_of_wind": (2, 2, _ISOBARIC, 0),
    "v_component_of_wind": (2, 3, _ISOBARIC, 0),
    "vertical_velocity": (2, 8, _ISOBARIC, 0),
    "relative_humidity": (1, 1, _ISOBARIC, 0),
    "vorticity": (2, 12, _ISOBARIC, 0),
    "divergence": (2, 13, _ISOBARIC, 0),
}
"""The category and number in WMO's code table 4.2, the kind of surface, and its height."""
_FACTORS = {"relative_humidity": 100}
_BITS = 24
"""As many as float32 has, spread over each field's own range."""
_MOST_MEMBERS = 254
_STEP_UNITS = {"h": HOUR, "m": 60, "s": 1}
_NO_CENTRE, _RESEARCH, _FIRST_TABLES_WITH_HEALPIX = 255, 2, 32


class GribWriter:
    """Appends forecasts to an open file. See `open_grib_file`."""

    def __init__(
        self,
        file: BinaryIO,
        grid: Grid,
        templates: Mapping[Channel, int],
        windows: Mapping[str, int],
    ) -> None:
        self._file, self._grid, self._templates, self._windows = file, grid, templates, windows

    def write(
        self, start: int, lead: int, states: Float[np.ndarray, "member channel cell"]
    ) -> None:
        """`start` counts seconds since 1970, and `lead` those after it."""
        date = np.datetime64(start, "s").item()
        when = {part: getattr(date, part) for part in ("year", "month", "day", "hour", "minute")}
        for member, state in enumerate(states):
            for ((name, _), template), values in zip(self._templates.items(), state, strict=True):
                keys = when | {"second": date.second} | _step_keys(lead, self._windows.get(name))
                with ONE_THREAD, _released(eccodes.codes_clone(template)) as handle:
                    if eccodes.codes_is_defined(handle, "perturbationNumber"):
                        keys["perturbationNumber"] = member
                    _set(handle, keys)
                    factor = _FACTORS.get(split_level(name)[0], 1)
                    eccodes.codes_set_values(handle, factor * self._scanned(values))
                    self._file.write(eccodes.codes_get_message(handle))

    def _scanned(self, values: Float[np.ndarray, "cell"]) -> Float[np.ndarray, "point"]:
        """Rows go from north to south, as is the custom."""
        if isinstance(self._grid, LatLonGrid):
            values = values.reshape(self._grid.shape)[::-1]
        return values.astype(np.float64).ravel()


@contextmanager
def open_grib_file(
    path: Path,
    grid: Grid,
    fields: Fields,
    members: int | None,
    units: Mapping[str, str],
    windows: Mapping[str, int],
) -> Iterator[GribWriter]:
    """Yield a writer, or refuse at once what GRIB cannot describe.

    `units` and `windows` are by variable, and serve for those outside the table.
    """
    if (members or 1) > _MOST_MEMBERS:
        raise InputError(
            f"GRIB counts up to {_MOST_MEMBERS} members.\nPass fewer --members, or write .nc."
        )
    with ExitStack() as stack:
        templates = {}
        with ONE_THREAD:
            base = stack.enter_context(_released(eccodes.codes_grib_new_from_samples("GRIB2")))
            _set(base, _product_keys(members) | _grid_keys(grid))
            eccodes.codes_set_values(base, np.zeros(grid.size))
            for channel in fields.channels:
                handle = stack.enter_context(_released(eccodes.codes_clone(base)))
                _describe(handle, channel, units.get(channel[0], ""), channel[0] in windows)
                _set(handle, {"packingType": "grid_simple", "bitsPerValue": _BITS})
                templates[channel] = handle
        yield GribWriter(stack.enter_context(path.open("wb")), grid, templates, windows)


def _product_keys(members: int | None) -> Keys:
    keys = {
        "centre": _NO_CENTRE,
        "significanceOfReferenceTime": 1,  # The start of the forecast.
        "productionStatusOfProcessedData": _RESEARCH,
        "typeOfProcessedData": 4 if members else 1,  # Perturbed forecasts, or a forecast.
        "productDefinitionTemplateNumber": 1 if members else 0,
        "typeOfGeneratingProcess": 4 if members else 2,
        "generatingProcessIdentifier": 255,
    }
    return keys | ({"numberOfForecastsInEnsemble": members} if members else {})


def _grid_keys(grid: Grid) -> Keys:
    if isinstance(grid, HealpixGrid):
        return {
            "tablesVersion": _FIRST_TABLES_WITH_HEALPIX,
            "gridType": "healpix",
            "shapeOfTheEarth": 6,
            "Nside": grid.nside,
            "orderingConvention": "nested",
            "longitudeOfFirstGridPointInDegrees": 45.0,
            "numberOfDataPoints": grid.size,
        }
    south, north = grid.latitudes[0], grid.latitudes[-1]
    if np.allclose(grid.latitudes, np.linspace(south, north, grid.rows), rtol=0, atol=1e-4):
        kind, rows = (
            "regular_ll",
            {"jDirectionIncrementInDegrees": (north - south) / (grid.rows - 1)},
        )
    elif np.allclose(grid.latitudes, LatLonGrid.gaussian(grid.rows).latitudes, rtol=0, atol=1e-3):
        kind, rows = "regular_gg", {"N": grid.rows // 2}
    else:
        raise InputError(
            f"GRIB cannot describe the uneven rows of the {grid} grid.\nPass a --grid, like 1.5."
        )
    return {
        "gridType": kind,
        "shapeOfTheEarth": 6,
        "Ni": grid.columns,
        "Nj": grid.rows,
        "numberOfDataPoints": grid.size,
        "latitudeOfFirstGridPointInDegrees": float(north),
        "latitudeOfLastGridPointInDegrees": float(south),
        "longitudeOfFirstGridPointInDegrees": 0.0,
        "longitudeOfLastGridPointInDegrees": float(grid.longitudes[-1]),
        "iDirectionIncrementInDegrees": 360 / grid.columns,
    } | rows


def _describe(handle: int, channel: Channel, units: str, windowed: bool) -> None:
    """Set a message's parameter and level. Outside the table, the name must be ecCodes' own."""
    name, level = with_level(channel)
    if name in _PARAMETERS:
        category, number, surface, height = _PARAMETERS[name]
        _set(handle, {"discipline": 0, "parameterCategory": category, "parameterNumber": number})
        _set(handle, _surface_keys(surface, 100 * level if level else height))
        matches = not windowed
    else:
        matches = _set_short_name(handle, name, units)
        matches = matches and windowed == (eccodes.codes_get(handle, "stepType") != "instant")
        if level:
            _set(handle, _surface_keys(_ISOBARIC, 100 * level))
    if not matches:
        raise InputError(
            f"GRIB has no code for {name}{f' in {units}' * bool(units)}"
            f"{' over a window of time' * windowed}.\n"
            "Leave it out with --variables, or write .nc or .zarr."
        )


def _set_short_name(handle: int, name: str, units: str) -> bool:
    """Whether ecCodes knows the name, and in this unit."""
    try:
        eccodes.codes_set(handle, "shortName", name)
    except eccodes.CodesInternalError:
        return False
    kept = eccodes.codes_get(handle, "shortName") == name
    return kept and find_unit(units, (Unit(eccodes.codes_get(handle, "units")),)) is not None


def _surface_keys(surface: int, value: float) -> Keys:
    """`value` is in pascals or metres."""
    keys = {"typeOfFirstFixedSurface": surface}
    if not value:
        return keys
    decimals = next((n for n in range(4) if abs(round(value, n) - value) < 1e-6), 4)
    return keys | {
        "scaleFactorOfFirstFixedSurface": decimals,
        "scaledValueOfFirstFixedSurface": round(value * 10**decimals),
    }


def _step_keys(lead: int, window: int | None) -> Keys:
    unit, size = next(
        (unit, size)
        for unit, size in _STEP_UNITS.items()
        if not (lead % size or (window or 0) % size)
    )
    if window:
        return {"stepUnits": unit, "startStep": (lead - window) // size, "endStep": lead // size}
    return {"indicatorOfUnitOfTimeRange": unit, "forecastTime": lead // size}


def _set(handle: int, keys: Keys) -> None:
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)


@contextmanager
def _released(handle: int) -> Iterator[int]:
    try:
        yield handle
    finally:
        eccodes.codes_release(handle)
