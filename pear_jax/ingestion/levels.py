"""Choosing the one set of pressure levels that all variables of a store share."""

from collections.abc import Mapping, Sequence

from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.variables import VARIABLES
from pear_jax.errors import InputError
from pear_jax.ingestion.messages import report_skipped
from pear_jax.wording import listed


def choose_levels(
    held: Mapping[str, set[float]],
    sources: Mapping[str, str],
    levels: Sequence[float] | None,
    strict: bool,
) -> tuple[float, ...]:
    """If not `strict`, variables that lack a level are left out, and the least important first."""
    if not held:
        return ()
    ranks = [held] if strict else [PEAR_FIELDS.upper, VARIABLES, held]
    deciding = next(filter(None, ([held[n] for n in held if n in rank] for rank in ranks)))

    def channels(chosen: set[float]) -> int:
        return len(chosen) * sum(own >= chosen for own in deciding)

    common, richest = set.intersection(*deciding), max(deciding, key=channels)
    chosen = common if common and (strict or 2 * channels(common) >= channels(richest)) else richest
    chosen = set(map(float, levels)) if levels else chosen
    lacking = [name for name, own in held.items() if not own >= chosen]
    if lacking and (strict or len(lacking) == len(held)):
        name, usable = lacking[0], listed(common).replace(",", "")
        other = f"pass --levels {usable}" if common else "ingest the variables apart"
        raise InputError(
            f"{sources[name]} has no {name} at {listed(chosen - held[name])} hPa (it has "
            f"{listed(held[name])}).\nAdd a file with that level, or {other}."
        )
    report_skipped(
        (f"{name} (only at {_briefly(held[name])} hPa)", "a store has one set of levels.")
        for name in lacking
    )
    if not levels and (unused := set.union(*deciding) - chosen):
        report_skipped([(f"{listed(unused)} hPa", "not all variables are given there.")])
    return tuple(sorted(chosen, reverse=True))


def _briefly(levels: set[float]) -> str:
    if len(levels) <= 6:
        return listed(levels)
    return f"{len(levels)} levels from {min(levels):g} to {max(levels):g}"
