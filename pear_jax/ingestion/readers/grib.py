"""GRIB 1 and 2: messages gathered into series."""

import re
from collections import defaultdict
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
from pear_jax.ingestion.readers.series import MODEL_LEVELS, Contents, Series, Unusable, shared

_PRESSURE_LEVELS = {"isobaricInhPa": 1, "isobaricInPa": 0.01}
_PLAIN_LEVELS = ("surface", "meanSea", "entireAtmosphere", "atmosphereSingleLayer", "atmosphere")
_MODEL_LEVELS = ("hybrid", "hybridLayer", "generalVertical", "generalVerticalLayer")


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


def add_grib(contents: Contents, path: Path, source: str) -> None:
    found: dict[_Kind, list[tuple[int, int, Address]]] = defaultdict(list)
    grids: dict[str, Layout] = {}
    unusable, place = {}, str(path.absolute())
    for address, handle in scan(path):
        own_name = key(handle, "shortName")
        try:
            section = key(handle, "md5GridSection")
            if section not in grids:
                grids[section] = _layout(handle)
            kind = _kind(handle, own_name, grids[section])
            start, valid = _time(handle, "data"), _time(handle, "validity")
        except UnusableError as error:
            known = lookup(own_name)
            unusable[own_name, str(error)] = Unusable(
                source, own_name, known.name if known else own_name, str(error)
            )
            continue
        except (eccodes.CodesInternalError, ValueError, TypeError) as error:
            raise truncated(path, f"at byte {address.offset}: {error}".splitlines()[0]) from error
        found[kind].append((valid, valid - start, address))

    contents.unusable += unusable.values()
    # Levels that come at the same times make one series, which keeps the index small.
    stacks: dict[tuple[Any, ...], dict[float | None, tuple[Address, ...]]] = defaultdict(dict)
    for kind, messages in found.items():
        times, steps, addresses = zip(*messages, strict=True)
        stacks[kind._replace(level=None), kind.level is None, times, steps][kind.level] = addresses
    for (kind, _, times, steps), by_level in stacks.items():
        described = shared(kind)._asdict()
        del described["level"]
        series = Series(
            source=source,
            read=_ReadMessage(place, np.array(list(by_level.values()))),
            times=np.array(times),
            levels=shared(tuple(level for level in by_level if level is not None)),
            steps=np.array(steps),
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


def _kind(handle: int, own_name: str, layout: Layout) -> _Kind:
    surface, height = key(handle, "typeOfLevel"), key(handle, "level", float)
    if surface in _MODEL_LEVELS:
        raise UnusableError(MODEL_LEVELS)
    if own_name in ("unknown", "~"):
        raise UnusableError("has no name in ecCodes.\nInstall the provider's local tables.")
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
    elif not known and (surface in _PLAIN_LEVELS or re.match(rf"{height:g}\D", own_name)):
        name = own_name
    else:
        # One short name serves many kinds of level, such as `t` at the tropopause.
        top, bottom = (key(handle, side, float) or 0 for side in ("topLevel", "bottomLevel"))
        heights = [f"{value:g}" for value in dict.fromkeys((top, bottom)) if top or bottom]
        name = own_name = "_".join([own_name, surface, *heights])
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
    )


def _statistic(handle: int) -> str | None:
    """A maximum or an ensemble's spread keeps the short name of the quantity itself."""
    if not (over_time := key(handle, "stepType")).startswith(("instant", "avg")):
        return over_time
    spread = key(handle, "marsType") == "es" or key(handle, "derivedForecast", int) not in (
        None,
        0,
        1,
        6,
    )
    if key(handle, "probabilityType") is not None:
        return "probability"
    return "spread" if spread else None


def _pressure(handle: int) -> float | None:
    """In hPa. GRIB 2 holds pascals, and the `level` key drops their fraction of a hectopascal."""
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
    """From the corners and the scanning flags, which ecCodes' own iterators follow only in part."""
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
    span = (direction * (east[1] - east[0])) % 360 or 360 * (columns > 1)
    layout = layouts.axes_layout(latitudes, east[0] + direction * np.linspace(0, span, columns))
    if not key(handle, "jPointsAreConsecutive"):
        return layout
    row, column = np.divmod(layout.points, columns)
    return Layout(layout.grid, column * rows + row, layout.size)
