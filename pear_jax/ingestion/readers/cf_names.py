"""Which quantity a NetCDF or Zarr variable holds, by its name and its attributes."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from pear_jax.data.units import SPEED, find_unit
from pear_jax.data.variables import AT_HEIGHT, VARIABLES, Variable, lookup
from pear_jax.ingestion.readers import providers
from pear_jax.ingestion.readers.cf_windows import statistic_of
from pear_jax.ingestion.readers.layouts import UnusableError
from pear_jax.ingestion.readers.providers import Attributes, Clue
from pear_jax.ingestion.readers.renaming import renamed

_OVER_MEMBERS = re.compile(r"realization: (?:max|min|sum|range|standard_dev|variance|sd|rms)")
_HEIGHT_DIMENSION = re.compile(r"lv_htgl\d*|height_?above_?ground\d*", re.IGNORECASE)
_DERIVED = re.compile(
    r"\b(anom\w*|bias|errors?|spread|std\w*|deviation|variance|diff|difference|increment|flux|"
    r"perturbation|max|maximum|(?<!\d )min|minimum|probability)\b"
)
_WIND = r"gust|stress|shear|magnitude|sea water|ocean|current|geostrophic|neutral"
_EASTWARD, _NORTHWARD = r"\b(eastward|zonal|u|x)\b", r"\b(northward|meridional|v|y)\b"
_LOOKALIKES = {
    "u_component": rf"{_WIND}|^(?!.*{_EASTWARD}).*(speed|direction|{_NORTHWARD})",
    "v_component": rf"{_WIND}|^(?!.*{_NORTHWARD}).*(speed|direction|{_EASTWARD})",
    "^(2m_)?temperature": r"potential|virtual|dew ?point|wet bulb|brightness|apparent|"
    r"^(?!.*\bair\b).*(skin|soil|sea water|sea surface|ocean)",
    "^geopotential$": r"geometric|thickness|depth|roughness|boundary layer",
    "specific_humidity": r"^(?!.*specific).*(mixing ratio|relative humidity)|cloud|saturation",
    "relative_humidity": r"mixing ratio|specific humidity",
    "vorticity": r"absolute|potential",
    "^surface_pressure": r"^(?!.*surface).*sea level|vapou?r",
    "sea_level_pressure": r"^surface (air )?pressure$",
    "^(?!vertical_velocity)": r"tendency",
}
"""For table variables, what the description of another quantity of that name and unit says."""
_SUBJECTS = {"geopotential": "height|altitude|orograph", "component": "velocity"}


class Meaning(NamedTuple):
    """A variable, or its part at one of several heights."""

    name: str
    """What it is stored as unless it is `known`."""
    known: Variable | None = None
    level: float | None = None
    """In hPa, where the name states it."""
    fixed: tuple[tuple[Hashable, int], ...] = ()
    """Its place among the heights."""


def meanings(dataset: xr.Dataset, rename: Mapping[str, str]) -> dict[str, list[Meaning]]:
    """What each variable holds. Derived ones inherit attributes, so names outrank those."""
    variables = {str(key): dataset.variables[key] for key in dataset.data_vars}
    found: dict[str, list[Meaning]] = {}
    for name in variables.keys() & rename.keys():
        stored, known, level = renamed(name, rename[name])
        found[name] = [Meaning(stored, known, level)]
    for judge in (_by_table_name, _by_provider_name, _by_standard_name, _by_attributes):
        taken = {_claim(one, variables[name]) for name, group in found.items() for one in group}
        new = {
            name: [
                meaning._replace(fixed=fixed)
                for fixed, height in _heights(dataset, variable)
                if (meaning := judge(name, variable, height))
            ]
            for name, variable in variables.items()
            if name not in found and not _is_statistic(variable.attrs)
        }
        claims = Counter(_claim(one, variables[n]) for n, group in new.items() for one in group)
        if judge is _by_attributes:
            taken |= {claim for claim, count in claims.items() if count > 1}
        for name, group in new.items():
            free = [m for m in group if not m.known or _claim(m, variables[name]) not in taken]
            found |= {name: _with_other_heights(dataset, name, free)} if free else {}
    return {name: found.get(name, [Meaning(name)]) for name in variables}


def stored_name(
    own_name: str, meaning: Meaning, variable: xr.Variable, aloft: bool, height: float | None
) -> str:
    """A variable's name in a store. It is the table's only at the right kind of level."""
    name, known = meaning.name, meaning.known
    if known is None and name.lower() in VARIABLES:
        raise UnusableError(
            "is a statistic or another quantity than its name says.\n"
            f"Give it a name of its own, like --rename {own_name}={name}_other."
        )
    if known is None or aloft == (known.kind == "upper"):
        return known.name if known else name
    surely = lookup(name) or lookup(str(variable.attrs.get("standard_name")))
    if aloft:
        if not surely:
            return name
        raise UnusableError(
            "is a surface field, yet has pressure levels.\n"
            f"Select one, or pass it through with --rename {own_name}={own_name}_aloft."
        )
    described = (
        f"{variable.attrs.get('level_desc')} {variable.attrs.get('GRIB_typeOfLevel')}".lower()
    )
    if known.name == "geopotential" and (surely or "table" in variable.attrs):
        height = 0  # The plausibility check catches an upper level that lost its coordinate.
    elif height is None and (metres := described.partition(" m ")[0]).isdecimal():
        height = int(metres)
    if (known.name, height) in AT_HEIGHT:
        return AT_HEIGHT[known.name, int(height or 0)]
    if lookup(name) is None:
        return name
    raise UnusableError(
        "states no pressure level.\n"
        f"Add a `level` coordinate in hPa, or state it like --rename {own_name}={known.name}@500."
    )


def _by_table_name(name: str, variable: xr.Variable, height: float | None) -> Meaning | None:
    if (named := lookup(name)) is None:
        return None
    attrs = variable.attrs
    standard = lookup(str(attrs.get("standard_name")))
    aloft_too = standard and named.kind == "upper" and _has_unit_of(standard, attrs)
    if standard and standard is not named and (standard.kind != "upper" or aloft_too):
        return Meaning(name, standard)
    if _describes_another(named, attrs) or _measures_another(named, attrs):
        return Meaning(name)
    return _at_height(name, named, height) if _has_heights(variable) else Meaning(name, named)


def _by_provider_name(name: str, variable: xr.Variable, height: float | None) -> Meaning | None:
    clues = providers.clues_in_name(name, variable.attrs, height)
    return _first_believed(name, variable, clues)


def _by_standard_name(name: str, variable: xr.Variable, height: float | None) -> Meaning | None:
    standard = lookup(str(variable.attrs.get("standard_name")))
    if standard is None or _DERIVED.search(_words(name)):
        return None
    return _at_height(name, standard, height) if _has_heights(variable) else Meaning(name, standard)


def _by_attributes(name: str, variable: xr.Variable, height: float | None) -> Meaning | None:
    clues = providers.clues_in_attributes(name, variable.attrs, height)
    likely = (clue for clue in clues if not _describes_another(clue.variable, {"long_name": name}))
    return _first_believed(name, variable, likely)


def _first_believed(name: str, variable: xr.Variable, clues: Iterable[Clue]) -> Meaning | None:
    for clue in clues:
        if meaning := _believed(name, variable, clue):
            return meaning
    return None


def _believed(name: str, variable: xr.Variable, clue: Clue) -> Meaning | None:
    """A clue's meaning, if the unit, the description and the kind of level all bear it out."""
    known, attrs = clue.variable, variable.attrs
    if not _has_unit_of(known, attrs) or _describes_another(known, attrs):
        return None
    if known.kind != "upper":
        return None if clue.level else Meaning(name, known)
    if clue.height is not None or clue.needs_height:
        return _at_height(name, known, clue.height)
    return Meaning(name, known, clue.level)


def _at_height(name: str, known: Variable, height: float | None) -> Meaning | None:
    if known.kind != "upper":
        return Meaning(name, known)
    surface = AT_HEIGHT.get((known.name, height))  # type: ignore[arg-type]
    return Meaning(name, VARIABLES[surface]) if surface else None


def _describes_another(known: Variable, attrs: Attributes) -> bool:
    """Whether the standard or long name is that of a lookalike, or of something derived."""
    lookalikes = [words for name, words in _LOOKALIKES.items() if re.search(name, known.name)]
    if lookup(str(attrs.get("standard_name"))) is known and known.name == "specific_humidity":
        lookalikes = []  # Models often call it a mixing ratio.
    own_height = re.match(r"(\d+)m_", known.name)
    for text in (_words(str(attrs.get(key, ""))) for key in ("standard_name", "long_name")):
        if _DERIVED.search(text) or any(re.search(words, text) for words in lookalikes):
            return True
        height = re.search(r"(?<![\d.])(\d+) ?(m|meters?|metres?)\b(?! ?s)", text)
        if own_height and height and int(height[1]) > 2 * int(own_height[1]):
            return True
    return False


def _measures_another(known: Variable, attrs: Attributes) -> bool:
    """Whether the unit is another quantity's, and nothing suggests that it is merely misstated."""
    units = str(attrs.get("units", ""))
    if units in ("", "~", "unknown") or find_unit(units, known.units):
        return False
    if known.name == "vertical_velocity" and find_unit(units, SPEED):
        return True
    if (standard_name := str(attrs.get("standard_name", "unknown"))) != "unknown":
        return lookup(standard_name) is None
    subjects = [word[:5] for word in known.name.split("_") if len(word) > 3 and word != "surface"]
    subjects += [words for part, words in _SUBJECTS.items() if part in known.name]
    described = _words(str(attrs.get("long_name", "")))
    return (
        bool(described) and not lookup(described) and not re.search("|".join(subjects), described)
    )


def _has_unit_of(known: Variable, attrs: Attributes) -> bool:
    return "units" in attrs and find_unit(str(attrs["units"]), known.units) is not None


def _is_statistic(attrs: Attributes) -> bool:
    """Whether it is, say, a daily maximum, which has the standard name of the quantity itself."""
    over_members = _OVER_MEMBERS.search(str(attrs.get("cell_methods")))
    return bool(over_members) or statistic_of("", attrs) not in (None, "mean")


def _claim(meaning: Meaning, variable: xr.Variable) -> tuple[object, ...]:
    return meaning.known, meaning.level, variable.dims


def _has_heights(variable: xr.Variable) -> bool:
    return any(_HEIGHT_DIMENSION.fullmatch(str(d)) and n > 1 for d, n in variable.sizes.items())


def _heights(
    dataset: xr.Dataset, variable: xr.Variable
) -> list[tuple[tuple[tuple[Hashable, int], ...], float | None]]:
    """Each height above the ground at which `variable` is given, and where it lies in it."""
    for dim in variable.dims:
        if _HEIGHT_DIMENSION.fullmatch(str(dim)) and dim in dataset.variables:
            heights = dataset.variables[dim].values.tolist()
            return [(((dim, index),), height) for index, height in enumerate(heights)]
    with suppress(KeyError, ValueError):  # NCL writes a single level as an attribute.
        return [((), float(np.asarray(variable.attrs["level"]).item()))]
    return [((), None)]


def _with_other_heights(dataset: xr.Dataset, name: str, known: list[Meaning]) -> list[Meaning]:
    """Add the variable's remaining heights, such as the wind at 100 m, under names of their own."""
    used = {meaning.fixed for meaning in known}
    heights = _heights(dataset, dataset.variables[name])
    return known + [Meaning(f"{name}_{h:g}m", fixed=at) for at, h in heights if at not in used]


def _words(text: str) -> str:
    return re.sub(r"[^a-z\d.]+", " ", text.lower()).strip()
