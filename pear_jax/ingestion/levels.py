"""Choosing a store's one set of pressure levels, and the fields that lie outside it."""

from collections.abc import Mapping, Sequence

from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.variables import VARIABLES, at_level
from pear_jax.errors import InputError
from pear_jax.ingestion.messages import report_skipped
from pear_jax.wording import listed

_FEW_LEVELS = 3
"""A forecast file has dozens of minor variables on many levels, which would swamp the rest."""


def single_levels(
    held: Mapping[str, set[float]], levels: Sequence[float] | None, strict: bool
) -> dict[str, set[float]]:
    """The variables that lack some of the store's levels, and are kept level by level."""
    if not held or (levels and (strict or not set(levels) <= set.union(*held.values()))):
        return {}
    deciding = _deciding(held, strict)
    chosen = set(map(float, levels)) if levels else _shared(list(deciding.values()), strict)
    wanted = {name: own & chosen if levels else own for name, own in held.items()}
    apart = {
        name: own
        for name, own in wanted.items()
        if own and not own >= chosen and (name in deciding or len(own) <= _FEW_LEVELS)
    }
    if len(chosen) == 1 and not apart.keys().isdisjoint(VARIABLES):
        # Of Z500 and T850, neither has the better claim to the level axis.
        return apart | {name: chosen for name, own in held.items() if own >= chosen}
    return apart


def choose_levels(
    held: Mapping[str, set[float]],
    sources: Mapping[str, str],
    levels: Sequence[float] | None,
    strict: bool,
) -> tuple[float, ...]:
    """The store's pressure levels, from the ground up.

    If not `strict`, variables that lack a level are left out, and the least important first.
    """
    if not held:
        return ()
    deciding = list(_deciding(held, strict).values())
    chosen = set(map(float, levels)) if levels else _shared(deciding, strict)
    lacking = [name for name, own in held.items() if not own >= chosen]
    if lacking and (strict or len(lacking) == len(held)):
        name, usable = lacking[0], listed(set.intersection(*deciding)).replace(",", "")
        alone = f"take single levels, like --variables {at_level(name, max(held[name]))}"
        raise InputError(
            f"{lacks_levels(sources[name], name, chosen, held[name])}.\n"
            f"Add a file with that level, or {f'pass --levels {usable}' if usable else alone}."
        )
    advice = "Name single levels in --variables to keep them, like {}."
    if lacking:
        example = advice.format(at_level(lacking[0], max(held[lacking[0]])))
        report_skipped(
            (f"{n} (only at {_briefly(held[n])} hPa)", f"a store has one set of levels. {example}")
            for n in lacking
        )
    if not levels and (unused := set.union(*deciding) - chosen):
        example = advice.format(
            at_level(next(n for n in held if max(unused) in held[n]), max(unused))
        )
        report_skipped([(f"{listed(unused)} hPa", f"not all variables are given there. {example}")])
    return tuple(sorted(chosen, reverse=True))


def lacks_levels(source: str, name: str, wanted: set[float], held: set[float]) -> str:
    """The start of a message about a variable's missing levels."""
    return f"{source} has no {name} at {listed(wanted - held)} hPa (it has {listed(held)})"


def _deciding(held: Mapping[str, set[float]], strict: bool) -> dict[str, set[float]]:
    """The most important variables that there are."""
    if not strict:
        for important in (PEAR_FIELDS.upper, VARIABLES):
            if found := {name: own for name, own in held.items() if name in important}:
                return found
    return dict(held)


def _shared(deciding: list[set[float]], strict: bool) -> set[float]:
    def channels(chosen: set[float]) -> int:
        return len(chosen) * sum(own >= chosen for own in deciding)

    common, richest = set.intersection(*deciding), max(deciding, key=channels)
    return common if common and (strict or 2 * channels(common) >= channels(richest)) else richest


def _briefly(levels: set[float]) -> str:
    if len(levels) <= 6:
        return listed(levels)
    return f"{len(levels)} levels from {min(levels):g} to {max(levels):g}"
