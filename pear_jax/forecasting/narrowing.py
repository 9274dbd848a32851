"""`--variables` and `--levels`: which of a run's fields are written."""

from collections.abc import Sequence

from pear_jax.data.fields import Fields
from pear_jax.data.variables import at_level, lookup, lookup_at_level, split_level
from pear_jax.errors import InputError
from pear_jax.wording import listed


def narrowed(
    fields: Fields, variables: Sequence[str] | None, levels: Sequence[float] | None, run: str
) -> Fields:
    """Those of `fields` that are named, in their own order. Aliases such as `msl` and `z` count."""
    names = [name for text in variables or () for name in _named(text, fields, run)]
    names = names or list(fields.variables)
    held = {name: _levels_of(name, fields) for name in names}
    if levels:
        available = set().union(*held.values())
        if absent := set(levels) - available:
            raise InputError(
                f"{run} forecasts no {' or '.join(variables or ['field'])} at {listed(absent)} hPa "
                f"(it has {listed(available) or 'no levels'}).\nChange --levels."
            )
        names = [name for name in names if not held[name] or held[name] & set(levels)]
    upper = tuple(name for name in fields.upper if name in names)
    return Fields(
        tuple(name for name in fields.surface if name in names),
        upper,
        tuple(level for level in fields.levels if upper and (not levels or level in levels)),
    )


def _levels_of(name: str, fields: Fields) -> set[float]:
    if name in fields.upper:
        return set(fields.levels)
    level = split_level(name)[1]
    return {level} if level else set()


def _named(text: str, fields: Fields, run: str) -> list[str]:
    """A variable's name also stands for its single levels, such as `geopotential_500hPa`."""
    if text in fields.variables:
        return [text]
    known, single = lookup(text), lookup_at_level(text)
    wanted = known.name if known else at_level(single[0].name, single[1]) if single else text
    if found := [name for name in fields.variables if wanted in (name, split_level(name)[0])]:
        return found
    if single and single[0].name in fields.upper:
        raise InputError(
            f"{text} names a variable and a level at once.\n"
            f"Pass --variables {single[0].name} --levels {single[1]:g}."
        )
    raise InputError(
        f"{run} forecasts no {text} (it has {', '.join(fields.variables)}).\nChange --variables."
    )
