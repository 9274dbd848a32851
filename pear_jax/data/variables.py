"""The one table of variables: names, aliases, units and plausible values."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from pear_jax.data import units
from pear_jax.data.units import GRAVITY, Unit

Kind = Literal["surface", "upper", "static"]
Range = tuple[float, float]


@dataclass(frozen=True)
class Variable:
    """One row of the table."""

    name: str
    """WeatherBench 2's."""
    kind: Kind
    units: tuple[Unit, ...]
    values: Range
    """Where any single value lies, in SI units."""
    means: Range | None
    """Where the global mean lies, if that can tell one unit from another."""
    aliases: str
    """ECMWF, CMIP and NCEP names, and CF standard names."""
    mirror_sign: Literal[1, -1] = 1
    """When north and south swap, northward components and the sense of rotation reverse."""

    def mean_range(self, level: float | None) -> Range | None:
        """Where the global mean at a level lies, if that can tell one unit from another."""
        if self.name == "geopotential" and level:
            standard = GRAVITY * _standard_height(level)
            return 0.75 * standard - 600, 1.25 * standard + 1500
        if self.name == "specific_humidity" and level:
            return (1e-4, 0.04) if level >= 700 else (1e-7, 0.01 if level > 150 else 5e-4)
        if self.name == "relative_humidity" and level and level >= 700:
            return 0.05, 1.2
        return self.means


def _standard_height(level: float) -> float:
    """Metres in the standard atmosphere, taken as isothermal above its tropopause."""
    if level > 226.32:
        return 44331 * (1 - (level / 1013.25) ** 0.190263)
    return 11000 + 6342 * math.log(226.32 / level)


_WIND, _WARMTH = (-200, 200), (140, 345)
# fmt: off
TABLE = (
    Variable("mean_sea_level_pressure", "surface", units.PRESSURE, (85e3, 112e3), (95e3, 106e3),
             "msl mslp slp psl prmsl prmslmsl air_pressure_at_mean_sea_level "
             "air_pressure_at_sea_level"),
    Variable("10m_u_component_of_wind", "surface", units.SPEED, (-90, 90), None,
             "10u u10 u10m uas ugrd10m"),
    Variable("10m_v_component_of_wind", "surface", units.SPEED, (-90, 90), None,
             "10v v10 v10m vas vgrd10m", mirror_sign=-1),
    Variable("2m_temperature", "surface", units.TEMPERATURE, (170, 340), (240, 320),
             "2t t2m tas tmp2m"),
    Variable("2m_dewpoint_temperature", "surface", units.TEMPERATURE, _WARMTH, (230, 310),
             "2d d2m tdps"),
    Variable("surface_pressure", "surface", units.PRESSURE, (40e3, 112e3), (85e3, 106e3),
             "sp ps pressfc surface_air_pressure"),
    Variable("geopotential", "upper", units.GEOPOTENTIAL, (-15e3, 1.2e6), None,
             "z gh zg hgt hgtprs geopotential_height"),
    Variable("specific_humidity", "upper", units.MASS_RATIO, (-1e-3, 0.05), None,
             "q hus shum spfh spfhprs"),
    Variable("temperature", "upper", units.TEMPERATURE, _WARMTH, (170, 320),
             "t ta air tmp tmpprs air_temperature"),
    Variable("u_component_of_wind", "upper", units.SPEED, _WIND, None,
             "u ua uwnd ugrd ugrdprs eastward_wind"),
    Variable("v_component_of_wind", "upper", units.SPEED, _WIND, None,
             "v va vwnd vgrd vgrdprs northward_wind", mirror_sign=-1),
    Variable("vertical_velocity", "upper", units.PRESSURE_RATE, (-50, 50), None,
             "w wap omega vvel lagrangian_tendency_of_air_pressure"),
    Variable("relative_humidity", "upper", units.FRACTION, (-0.2, 2), (0, 1.2),
             "r rh hur rhum rhprs"),
    Variable("vorticity", "upper", units.RATE, (-0.02, 0.02), None,
             "vo atmosphere_relative_vorticity atmosphere_upward_relative_vorticity",
             mirror_sign=-1),
    Variable("divergence", "upper", units.RATE, (-0.02, 0.02), None, "d divergence_of_wind"),
    Variable("geopotential_at_surface", "static", units.GEOPOTENTIAL, (-6e3, 90e3), (1000, 6000),
             "orog orography hgtsfc surface_altitude surface_geopotential"),
    Variable("land_sea_mask", "static", units.FRACTION, (-0.01, 1.01), (0.1, 0.9),
             "lsm land sftlf land_binary_mask land_area_fraction"),
)
# fmt: on

VARIABLES = {variable.name: variable for variable in TABLE}
_BY_ALIAS = {alias: v for v in TABLE for alias in (v.name, *v.aliases.split())}
HEIGHT_NAMES = frozenset(
    (
        "gh",
        "zg",
        "hgt",
        "hgtprs",
        "hgtsfc",
        "geopotential_height",
        "orog",
        "orography",
        "surface_altitude",
    )
)
"""Aliases that mean metres where a file states no unit."""
AT_HEIGHT = {
    ("temperature", 2): "2m_temperature",
    ("u_component_of_wind", 10): "10m_u_component_of_wind",
    ("v_component_of_wind", 10): "10m_v_component_of_wind",
    ("geopotential", 0): "geopotential_at_surface",
}
"""What an upper-air name means at so many metres above the ground."""


def lookup(name: str) -> Variable | None:
    """The variable that has `name` as its name or an alias, in any case."""
    return _BY_ALIAS.get(name.lower())


def at_level(name: str, level: float) -> str:
    """The name of a variable at one pressure level, as a field of its own."""
    return f"{name}_{level:.10g}hPa"


def split_level(name: str) -> tuple[str, float | None]:
    """Undo `at_level`. Any other name comes back as it is, without a level."""
    match = re.fullmatch(r"(.+)_(\d+(?:\.\d+)?)hPa", name)
    return (match[1], float(match[2])) if match else (name, None)


def table_variable(name: str) -> Variable | None:
    """The row for a name in a store, also for one with a level in it."""
    return VARIABLES.get(split_level(name)[0])


def typed_level(text: str) -> tuple[str, float | None]:
    """Split `z500`, `z@500` or `geopotential_500hPa` into a name and a level in hPa."""
    match = re.fullmatch(r"(.*?[^\d_@])[_@]?(\d+(?:\.\d+)?)(?:hPa|mb)?", text, re.IGNORECASE)
    return (match[1], float(match[2])) if match and not lookup(text) else (text, None)


def lookup_at_level(text: str) -> tuple[Variable, float] | None:
    """An upper-air variable and its level. A bare `u100` is ECMWF's wind at 100 m."""
    name, level = typed_level(text)
    known = lookup(name)
    wind_at_height = re.fullmatch("[uv][12]00", text.lower())
    if known and known.kind == "upper" and level and not wind_at_height:
        return known, level
    return None


def in_table_order(names: Iterable[str]) -> tuple[str, ...]:
    """Sort names as the table does. Variables outside it follow, alphabetically."""
    given = set(names)
    return (*(name for name in VARIABLES if name in given), *sorted(given - set(VARIABLES)))
