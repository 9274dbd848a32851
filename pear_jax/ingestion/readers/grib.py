"""GRIB 1 and 2: messages gathered into series."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import eccodes
import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.times import parse_time
from pear_jax.data.variables import AT_HEIGHT, lookup
from pear_jax.grids import LatLonGrid, Order
from pear_jax.ingestion.readers import layouts
from pear_jax.ingestion.readers.formats import truncated
from pear_jax.ingestion.readers.grib_messages import Address, key, read_values, scan
from pear_jax.ingestion.readers.layouts import Layout, UnusableError
from pear_jax.ingestion.readers.open_files import ONE_THREAD
from pear_jax.ingestion.readers.renaming import renamed
from pear_jax.ingestion.readers.series import (
    MODEL_LEVELS,
    Contents,
    Series,
    Statistic,
    Unusable,
    shared,
)

_PRESSURE_LEVELS = {"isobaricInhPa": 1, "isobaricInPa": 0.01}
_PLAIN_LEVELS = ("surface", "meanSea", "entireAtmosphere", "atmosphereSingleLayer", "atmosphere")
_MODEL_LEVELS = ("hybrid", "hybridLayer", "generalVertical", "generalVerticalLayer")
_STATISTICS: dict[str, Statistic | None] = {"ins": None, "acc": "sum", "avg": "mean"}
"""By the first letters of `stepType`."""
_UNKNOWN = "unknown"
_PARAMETER_KEYS = {
    1: ("table2Version", "indicatorOfParameter"),
    2: ("discipline", "parameterCategory", "parameterNumber"),
}


class _Kind(NamedTuple):
    """What the messages of one series share."""

    own_name: str
    name: str
    long_name: str
    units: str | None
    level: float | None
    member: int | None
    preliminary: bool
    layout: Layout
    statistic: Statistic | None


def add_grib(contents: Contents, path: Path, source: str) -> None:
    """Add the messages of a GRIB file to `contents`, as series."""
    found: dict[_Kind, list[tuple[int, int, int, Address]]] = defaultdict(list)
    grids: dict[str, Layout] = {}
    unusable, place = {}, str(path.absolute())
    for address, handle in scan(path):
        own_name = _short_name(handle)
        try:
            section = key(handle, "md5GridSection")
            if section not in grids:
                grids[section] = _layout(handle)
            kind = _kind(handle, own_name, grids[section], contents.rename)
            start, valid = _time(handle, "data"), _time(handle, "validity")
            window = _window(handle) if kind.statistic else 0
        except UnusableError as error:
            known = lookup(own_name)
            unusable[own_name, str(error)] = Unusable(
                source, own_name, known.name if known else own_name, str(error)
            )
            continue
        except (eccodes.CodesInternalError, ValueError, TypeError) as error:
            raise truncated(path, f"at byte {address.offset}: {error}".splitlines()[0]) from error
        found[kind].append((valid, valid - start, window, address))

    contents.unusable += unusable.values()
    # Levels that come at the same times make one series, which keeps the index small.
    stacks: dict[tuple[Any, ...], dict[float | None, tuple[Address, ...]]] = defaultdict(dict)
    instant = {(kind.name, kind.level) for kind in found if not kind.statistic}
    for kind, messages in found.items():
        if kind.statistic and (kind.name, kind.level) in instant:
            # GFS gives rain rates and cloud both at an instant and as a mean, under one name.
            apart = f"{kind.own_name}_{kind.statistic}"
            kind = kind._replace(own_name=apart, name=contents.rename.get(apart, apart))
        times, steps, windows, addresses = zip(*messages, strict=True)
        stack = kind._replace(level=None), kind.level is None, times, steps, windows
        stacks[stack][kind.level] = addresses
    for (kind, _, times, steps, windows), by_level in stacks.items():
        described = shared(kind)._asdict()
        del described["level"]
        series = Series(
            source=source,
            read=_ReadMessage(place, np.array(list(by_level.values()))),
            times=np.array(times),
            levels=shared(tuple(level for level in by_level if level is not None)),
            steps=np.array(steps),
            windows=np.stack([np.subtract(times, windows), times], 1) if kind.statistic else None,
            **described,
        )
        contents.series.append(series)


@dataclass(frozen=True, slots=True)
class _ReadMessage:
    path: str
    addresses: Int[np.ndarray, "level time 3"]

    def __call__(self, time: int, level: int) -> Float[np.ndarray, "point"]:
        with ONE_THREAD:
            return read_values(Path(self.path), Address(*self.addresses[level, time].tolist()))


def _short_name(handle: int) -> str:
    """ecCodes' name, or else one made of the parameter's numbers."""
    if (name := key(handle, "shortName")) not in ("unknown", "~"):
        return name
    parts = _PARAMETER_KEYS[key(handle, "edition", int)]
    return "_".join([_UNKNOWN, *(str(key(handle, part, int)) for part in parts)])


def _kind(handle: int, own_name: str, layout: Layout, rename: Mapping[str, str]) -> _Kind:
    surface, height = key(handle, "typeOfLevel"), key(handle, "level", float)
    if surface in _MODEL_LEVELS:
        raise UnusableError(MODEL_LEVELS)
    if own_name.startswith(_UNKNOWN) and own_name not in rename:
        raise UnusableError(
            "has no name in ecCodes.\nInstall the provider's local tables, or pass --rename."
        )
    if lookup(own_name) and (statistic := _statistic(handle)):
        own_name = f"{own_name}_{statistic}"
    known, level = lookup(own_name), None
    if surface in _PRESSURE_LEVELS:
        level = round(_pressure(handle) or height * _PRESSURE_LEVELS[surface], 4)
        name = known.name if known and known.kind == "upper" else own_name
    elif known and known.kind != "upper":
        name = known.name
    elif (
        known and surface in ("heightAboveGround", "surface") and (known.name, height) in AT_HEIGHT
    ):
        name = AT_HEIGHT[known.name, height]
    elif not known and (
        surface in _PLAIN_LEVELS
        or own_name.startswith(_UNKNOWN)
        or re.match(rf"{height:g}\D", own_name)
    ):
        name = own_name
    else:
        # One short name serves many kinds of level, such as `t` at the tropopause.
        top, bottom = (key(handle, side, float) or 0 for side in ("topLevel", "bottomLevel"))
        heights = [f"{value:g}" for value in dict.fromkeys((top, bottom)) if top or bottom]
        name = own_name = "_".join([own_name, surface, *heights])
    if own_name in rename:
        name, level = _renamed(own_name, rename[own_name], level)
    units = key(handle, "units")
    return _Kind(
        own_name=own_name,
        name=name,
        long_name=key(handle, "name"),
        units=None if units in ("unknown", "~") else units,
        level=level,
        member=key(handle, "number", int),
        preliminary=key(handle, "experimentVersionNumber", str) == "0005",
        layout=layout,
        statistic=_STATISTICS.get(key(handle, "stepType")[:3], "other"),
    )


def _renamed(old: str, new: str, level: float | None) -> tuple[str, float | None]:
    name, known, stated = renamed(old, new)
    level = level or stated
    if known and (known.kind == "upper") != (level is not None):
        raise UnusableError(
            f"is {'on' if level else 'not on'} pressure levels, so it cannot be {name}.\n"
            "Change --rename."
        )
    return name, level


def _window(handle: int) -> int:
    """The seconds over which a field is summed or averaged."""
    eccodes.codes_set(handle, "stepUnits", "s")
    return key(handle, "endStep", int) - key(handle, "startStep", int)


def _statistic(handle: int) -> str | None:
    """Which statistic a field is, as a maximum or a spread keeps the quantity's short name."""
    if not (over_time := key(handle, "stepType")).startswith(("instant", "avg")):
        return over_time
    member_or_mean = key(handle, "derivedForecast", int) in (None, 0, 1, 6)
    spread = key(handle, "marsType") == "es" or not member_or_mean
    if key(handle, "probabilityType") is not None:
        return "probability"
    return "spread" if spread else None


def _pressure(handle: int) -> float | None:
    """A level in hPa. GRIB 2 holds pascals, and the `level` key drops fractions of a hPa."""
    value, scale = (
        key(handle, f"{part}OfFirstFixedSurface", int) for part in ("scaledValue", "scaleFactor")
    )
    return value / 10**scale / 100 if value and abs(scale) < 10 else None


def _time(handle: int, which: str) -> int:
    date, clock = f"{key(handle, which + 'Date', int):08}", f"{key(handle, which + 'Time', int):04}"
    return parse_time(f"{date[:4]}-{date[4:6]}-{date[6:]}T{clock[:2]}:{clock[2:]}")


def _layout(handle: int) -> Layout:
    kind = key(handle, "gridType")
    if kind.endswith("sh"):
        raise UnusableError(
            "holds spectral coefficients, not values on a grid.\n"
            "Ask the provider for a grid, such as `grid: 0.25/0.25`."
        )
    points = key(handle, "numberOfDataPoints", int)
    layouts.check_size(points)
    if kind == "healpix":
        grid = layouts.healpix_grid(points)
        if grid and key(handle, "longitudeOfFirstGridPointInDegrees", float) == 45:
            return layouts.healpix_layout(grid, Order(key(handle, "orderingConvention", str)))
    if kind not in ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg", "healpix"):
        raise UnusableError(
            f"is on a {kind} grid, which is regional or projected.\n"
            "Ask the provider for a global latitude-longitude, Gaussian or HEALPix grid."
        )
    if kind.startswith("regular"):
        return _regular_layout(handle)
    axes = (eccodes.codes_get_array(handle, axis) for axis in ("latitudes", "longitudes"))
    return layouts.points_layout(*axes)


def _regular_layout(handle: int) -> Layout:
    """The layout by the corners and scanning flags, which ecCodes follows only in part."""
    rows, columns = key(handle, "Nj", int), key(handle, "Ni", int)
    north, east = (
        [key(handle, f"{axis}Of{end}GridPointInDegrees", float) for end in ("First", "Last")]
        for axis in ("latitude", "longitude")
    )
    latitudes = np.linspace(north[0], north[1], rows)
    if key(handle, "gridType") == "regular_gg":
        exact = np.array(LatLonGrid.gaussian(2 * key(handle, "N", int)).latitudes)
        first, last = (np.abs(exact - end).argmin() for end in north)
        latitudes = exact[np.linspace(first, last, rows).round().astype(int)]
    direction = -1 if key(handle, "iScansNegatively") else 1
    span = (direction * (east[1] - east[0])) % 360
    if not span and columns > 1:  # The last column repeats the first.
        span = 360
    layout = layouts.axes_layout(latitudes, east[0] + direction * np.linspace(0, span, columns))
    if not key(handle, "jPointsAreConsecutive"):
        return layout
    row, column = np.divmod(layout.points, columns)
    return Layout(layout.grid, column * rows + row, layout.size)
