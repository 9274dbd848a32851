"""What each variable is multiplied by when north and south swap, or time is reversed."""

import re

from pear_jax.data.units import SPEED, Unit, find_unit
from pear_jax.data.variables import lookup, split_level

# WeatherBench 2's, ECMWF's and CMIP's names for variables that the table lacks.
_REVERSED = re.compile(
    r"v\d+[mn]?|\d+v|pv|absv|strf|vstr|tauv|nsss|inss|mntss|viwvn|vortpot"
    r"|(potential|absolute|relative)_vorticity|(atmosphere_horizontal_)?streamfunction"
    r"|(atmosphere_(upward_)?absolute|ertel_potential)_vorticity"
)
_KEPT = re.compile(
    r"u\d+[mn]?|\d+u|uo|vp|vpot|ustr|tauu|ewss|iews|metss|viwve|vpd|vis|uvb|wa|wz|zust"
    r"|si\d+|\d+si|ws\d*|wspd|sfcwind|i?10fg|fg10|cape|cin"
)
_COMPONENT = re.compile(r"northward|southward|eastward|westward|(?<![a-z])[uv]_component")
_NORTH_SOUTH = ("northward", "southward", "v_component")
_ROTATION = re.compile(r"vorticity|streamfunction")
_ANY_ROTATION = re.compile(r"vort|stream_?f|^(pv|absv|strf)$")
_ACROSS_LEVELS = re.compile(r"divergence|vertical_velocity|upward_air_velocity")
_DERIVED = re.compile(
    r"square|variance|deviation|magnitude|absolute_value|product|times|derivative|gradient|shear"
    r"|(?<![a-z])(std|var|sq|abs|min|max|minimum|maximum)(?![a-z])"
)
_SCALAR = re.compile(r"speed|gust|upward|downward|vertical|divergence|precipitation|potential$")
_DIRECTED = re.compile(
    r"^[uv]([a-z]{0,2}\d*$|[_\d])|_[uvxy]\d*$|(^|_)[xy]_|north|merid|vort|curl|helicity|psi$"
    r"|stream_?f|wind|wnd|velocity|stress|direction"
)
_VECTOR_UNITS = (*SPEED, *map(Unit, ("s-1", "m s-2", "m2 s-1", "N m-2", "kg m-1 s-1", "W m-1")))


def mirror_sign(name: str, units: str = "") -> int | None:
    """A variable's sign under the mirror: -1 for northward components and rotations, else 1.

    None if the name or the units suggest a vector, and neither the table nor a name in the manner
    of CF or WeatherBench 2 says which way it points.
    """
    name = split_level(name)[0].lower()
    if variable := lookup(name):
        return variable.mirror_sign
    if _REVERSED.fullmatch(name):
        return -1
    if _KEPT.fullmatch(name):
        return 1
    if words := _COMPONENT.findall(name) + _ROTATION.findall(name):
        if len(words) > 1 or _DERIVED.search(name):
            return None
        return -1 if words[0] in _NORTH_SOUTH or _ROTATION.match(words[0]) else 1
    if _SCALAR.search(name):
        return 1
    return None if _DIRECTED.search(name) or find_unit(units, _VECTOR_UNITS) else 1


def assumed_mirror_sign(name: str) -> int:
    """The sign; where it is unknown, the one that runs of format 1 were trained with."""
    odd = ("v_component", "northward", "vorticity", "streamfunction")
    return mirror_sign(name) or (-1 if any(word in name for word in odd) else 1)


def reversal_sign(name: str) -> int:
    """A variable's sign when time is reversed and east and west swap.

    Eastward components and rotations are reversed twice, and so keep theirs.
    """
    plain = split_level(name)[0].lower()
    plain = variable.name if (variable := lookup(plain)) else plain
    if _ACROSS_LEVELS.search(plain):
        return -1
    return 1 if _ANY_ROTATION.search(plain) else assumed_mirror_sign(name)
