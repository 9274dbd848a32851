"""`--rename OLD=NEW`: the user's word on what a variable is."""

import re
from collections.abc import Collection, Mapping

from pear_jax.data.variables import VARIABLES, Variable, lookup, lookup_at_level, split_level
from pear_jax.errors import InputError
from pear_jax.ingestion.readers.series import Contents

_COORDINATES = ("time", "level", "cell", "cell_ids", "crs", "latitude", "longitude")
_MOST_NAMES = 20


def renamed(old: str, new: str) -> tuple[str, Variable | None, float | None]:
    """The name, table variable and level that `new` gives. OLD=OLD passes a variable through."""
    if new == old and new not in VARIABLES:
        return new, None, None
    known, level = lookup_at_level(new) or (lookup(new), None)
    return known.name if known else new, known, level


def check_names(rename: Mapping[str, str]) -> None:
    """Refuse a new name that a variable cannot have in a store."""
    for old, new in rename.items():
        storable = re.fullmatch(r"\w[\w.+-]*", new) and new not in _COORDINATES
        if not (storable or lookup_at_level(new)):
            raise InputError(
                f"--rename {old}={new} gives no name that a variable can have.\n"
                "Use letters, digits and underscores, and not the name of a coordinate."
            )


def check_found(contents: Contents, rename: Mapping[str, str]) -> None:
    """Refuse to rename a variable that the files lack, as a misspelt name would do nothing."""
    held = dict.fromkeys(one.own_name for one in contents.variables)
    for old in rename:
        if old not in held:
            raise InputError(
                f"{', '.join(list(contents.formats)[:3])} has no {old} to rename (it has "
                f"{', '.join(list(held)[:_MOST_NAMES])}).\nChange --rename."
            )


def passed_through(variables: Collection[str]) -> dict[str, str]:
    """Keep the meaning of names that a store or a run holds as their files had them."""
    return {name: name for name in variables if not lookup(name) and not split_level(name)[1]}
