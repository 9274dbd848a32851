"""What providers and converters call the variables of the table, beyond the table's own aliases."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

from pear_jax.data.variables import VARIABLES, Variable, lookup, lookup_at_level

Attributes = Mapping[Hashable, Any]


class Clue(NamedTuple):
    """A quantity, and where its name says that it lies."""

    variable: Variable
    level: float | None = None
    """In hPa."""
    height: float | None = None
    """In metres above the ground."""
    needs_height: bool = False
    """Whether it lies at a height that the name leaves to a coordinate."""


# NCEP's abbreviations and GRIB's long names, then MERRA-2, CAM, ICON, ECHAM, JRA-3Q and others.
# Some are short enough to mean other things, so all count only together with a fitting unit.
_NAMES = {
    "mean_sea_level_pressure": "pressure_reduced_to_msl pressure_reduced_to_mean_sea_level "
    "sea_level_pressure pmsl pres_msl",
    "10m_u_component_of_wind": "10_metre_u_wind_component 10_meter_eastward_wind u_10m wind_u_10m",
    "10m_v_component_of_wind": "10_metre_v_wind_component 10_meter_northward_wind v_10m wind_v_10m",
    "2m_temperature": "2_metre_temperature 2_meter_air_temperature trefht t_2m temp2 "
    "temperature_2m",
    "2m_dewpoint_temperature": "2_metre_dewpoint_temperature dpt2m t2mdew td_2m dew2",
    "surface_pressure": "pres_sfc pressure_surface aps",
    "geopotential": "h z3 fi geopoth gp",
    "specific_humidity": "qv",
    "temperature": "temp st",
    "u_component_of_wind": "zonal_wind",
    "v_component_of_wind": "meridional_wind",
    "vertical_velocity": "vertical_velocity_pressure vertical_pressure_velocity vvelprs",
    "relative_humidity": "r_h relhum rhumidity",
    "vorticity": "relv relative_vorticity vorticity_relative svo",
    "divergence": "reld relative_divergence",
    "geopotential_at_surface": "phis hsurf geosp",
    "land_sea_mask": "landsfc land_cover_0_sea_1_land land_cover_1_land_0_sea landfrac fr_land slm",
}
_BY_NAME = {name: VARIABLES[key] for key, names in _NAMES.items() for name in names.split()}
_ONLY_AT_HEIGHT = {
    ("pres", 0): "surface_pressure",
    ("pressure", 0): "surface_pressure",
    ("dpt", 2): "2m_dewpoint_temperature",
    ("dewpoint_temperature", 2): "2m_dewpoint_temperature",
    ("dew_point_temperature", 2): "2m_dewpoint_temperature",
}
_ECMWF_CODES = {
    129: "z", 130: "t", 131: "u", 132: "v", 133: "q", 134: "sp", 135: "w", 138: "vo", 151: "msl",
    155: "d", 156: "gh", 157: "r", 165: "10u", 166: "10v", 167: "2t", 168: "2d", 172: "lsm",
}  # fmt: skip
_WMO_CODES = {2: "msl", 7: "gh", 11: "t", 33: "u", 34: "v", 39: "w", 51: "q", 52: "r", 81: "lsm"}
_CODE_TABLES = {"128": _ECMWF_CODES} | dict.fromkeys(("1", "2", "3", "200"), _WMO_CODES)
"""GRIB 1's. JMA's table 200 follows the WMO's in these codes."""

_MEAN = r"(_(ave|avg)\w*|_1[03]|_s?1[12]3)?"
_CONVERTERS = [
    re.compile(pattern)
    for pattern in (
        # wgrib2: TMP_2maboveground, HGT_0D4mb
        r"(?P<what>.+)_(?P<where>(?P<height>\d+)maboveground|meansealevel|surface)",
        r"(?P<what>.+)_(?P<level>\d+(d\d+)?)_?(mb|hpa)",
        # NCL: TMP_P0_L103_GLL0 from GRIB 2, and TMP_GDS0_ISBL or TMP_3_ISBL from GRIB 1
        r"(?P<what>.+)_p[01]_(?P<where>l(1|100|101|103))_g[a-z]+\d+",
        rf"(?P<what>.+)_(gds)?\d+_(?P<where>isbl|htgl|msl|sfc){_MEAN}",
        # THREDDS: Temperature_isobaric
        r"(?P<what>.+)_(?P<where>isobaric|height_above_ground|msl|surface)(_ens)?",
        # JRA-3Q: tmp2m-hgt-an-gauss
        r"(?P<what>.+?)((?P<height>\d+)m)?_(?P<where>pres|hgt|msl|sfc)_(an|fc|cn)_[a-z]+\d*(_mn)?",
        # NCAR's ERA5: VAR_2T
        r"var_(?P<what>\d+[a-z])",
    )
]
_GROUND = ("surface", "l1", "sfc")
_HEIGHTS = ("l103", "htgl", "height_above_ground", "hgt")
_USUAL_LEVELS = (50, 70, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000)
_HIGHEST_MAST = 200
"""ECMWF's `u100` and `u200` are at so many metres."""
_NAMING_ATTRIBUTES = ("GRIB_shortName", "short_name", "shortName", "abbreviation", "long_name")


def clues_in_name(name: str, attrs: Attributes, height: float | None) -> Iterator[Clue]:
    """What `name` may stand for, the likeliest first. `height` is that of its coordinate."""
    word = _plain(name)
    if (at_level := lookup_at_level(name)) and name.endswith("hPa"):
        yield Clue(*at_level)
    if variable := _quantity(word):
        yield Clue(variable)
    for pattern in _CONVERTERS:
        if match := pattern.fullmatch(word):
            yield from _converted(match.groupdict(), height)
    if (match := re.fullmatch(r"(\D+?)_?(\d+)", word)) and (variable := _quantity(match[1])):
        level, described = int(match[2]), str(attrs.get("long_name")).lower()
        on_mast = "wind" in variable.name and level <= _HIGHEST_MAST
        if level in _USUAL_LEVELS and (not on_mast or re.search("hpa|mb", described)):
            yield Clue(variable, level)
    if match := re.fullmatch(r"(?:var|code)(\d+)", word):  # CDO
        codes = _CODE_TABLES.get(str(attrs.get("table")), {})
        if variable := lookup(codes.get(int(match[1]), "")):
            yield Clue(variable)


def clues_in_attributes(name: str, attrs: Attributes, height: float | None) -> Iterator[Clue]:
    """What a variable was called before a converter or a user renamed it."""
    if re.search(r"_(P\d+_L|GDS)\d", name):
        return  # NCL's attributes leave out the kind of level and the statistic.
    for key in _NAMING_ATTRIBUTES:
        if key in attrs:
            yield from clues_in_name(str(attrs[key]), attrs, height)
    keys = ["GRIB_paramId", "paramId"]
    if str(attrs.get("table")) == "128":
        keys.append("code")
    for key in keys:
        code = str(attrs.get(key))
        if code.isdecimal() and (variable := lookup(_ECMWF_CODES.get(int(code), ""))):
            yield Clue(variable)


def _converted(parts: Mapping[str, str | None], height: float | None) -> Iterator[Clue]:
    what, where = str(parts["what"]), parts.get("where")
    level = float(text.replace("d", ".")) if (text := parts.get("level")) else None
    if height and where in ("l100", "isbl"):  # NCL's `level` attribute, in Pa or in hPa.
        level = height / 100 if where == "l100" else height
    if stated := parts.get("height"):
        height = float(stated)
    elif where not in _HEIGHTS:
        height = 0 if where in _GROUND else None
    if name := _ONLY_AT_HEIGHT.get((what, height)):  # type: ignore[arg-type]
        yield Clue(VARIABLES[name])
    elif variable := _quantity(what):
        yield Clue(variable, level, height, where in _HEIGHTS)


def _quantity(word: str) -> Variable | None:
    return lookup(word) or _BY_NAME.get(word)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")
