"""`--variables`, `--max-error` and `--rmse`: which fields to keep, and how closely."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pear_jax.compression.predictive.channels import Target
from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.variables import at_level, lookup, lookup_at_level
from pear_jax.errors import InputError, unknown_name
from pear_jax.progress import track

Errors = float | str | Mapping[str, float | str] | Sequence[float | str]
"""A share of each field's standard deviation, values by variable, or the command's words."""

_log = logging.getLogger(__name__)


class Allowance(NamedTuple):
    """One entry of `--max-error` or `--rmse`."""

    variable: str | None
    """None for all that no other entry names."""
    level: float | None
    value: float
    is_share: bool


def chosen_fields(names: Sequence[str], store: Store) -> Fields:
    """The variables of `store` with these names or short names, in its order."""
    wanted = set()
    for name in [names] if isinstance(names, str) else names:
        variable, level = _resolved(name, store)
        if level is not None:
            raise InputError(
                f"--variables takes whole variables, and not {name}.\nName {variable}."
            )
        wanted.add(variable)
    fields = store.fields
    surface, upper = (
        tuple(name for name in kind if name in wanted) for kind in (fields.surface, fields.upper)
    )
    return Fields(surface, upper, fields.levels if upper else ())


def allowances(errors: Errors | None, flag: str, store: Store) -> list[Allowance]:
    """Read `0.01`, `1%`, `msl=50`, `msl=1%` and `z500=10`."""
    if errors is None:
        return []
    if isinstance(errors, Mapping):
        errors = [f"{name}={value}" for name, value in errors.items()]
    found: dict[tuple[str | None, float | None], Allowance] = {}
    for word in map(str, np.atleast_1d(np.asarray(errors, object))):
        name, named, number = word.rpartition("=")
        try:
            value = float(number.removesuffix("%"))
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf:
            raise InputError(
                f"{flag} {word} is not a finite number from 0 up.\nWrite msl=50 for a variable in "
                "its own units, or 0.01 for a share of each field's standard deviation."
            )
        variable, level = key = _resolved(name, store) if named else (None, None)
        if key in found:
            raise InputError(f"{flag} has two values for {name or 'all variables'}.\nKeep one.")
        percent = number.endswith("%")
        if value >= 1 and not (named or percent):
            _log.warning(
                "%s %s means so many times each field's standard deviation. "
                "For a variable's own units, name it, as in msl=50.",
                flag,
                word,
            )
        value = value / 100 if percent else value
        found[key] = Allowance(variable, level, value, percent or not named)
    return list(found.values())


def channel_targets(
    largest: Sequence[Allowance],
    rmse: Sequence[Allowance],
    store: Store,
    fields: Fields,
    indices: Int[np.ndarray, "time"],
) -> list[Target]:
    """Each channel's target in its units. Shares take a pass through the times at `indices`."""
    for one in (*largest, *rmse):
        if one.variable not in (None, *fields.variables):
            raise InputError(
                f"{one.variable} has an error, but --variables leaves it out.\n"
                "Add it there, or remove its error."
            )
    shares = any(one.is_share for one in (*largest, *rmse))
    deviations = _deviations(store, fields, indices) if shares else np.ones(fields.size)

    def value(entries: Sequence[Allowance], channel: int) -> float | None:
        variable, level = fields.channels[channel]
        for key in ((variable, level), (variable, None), (None, None)):
            for one in entries:
                if (one.variable, one.level) == key:
                    return one.value * (float(deviations[channel]) if one.is_share else 1)
        return None

    return [Target(value(largest, number), value(rmse, number)) for number in range(fields.size)]


def _resolved(name: str, store: Store) -> tuple[str, float | None]:
    """The store's variable for a typed name, and the level if it names one of several."""
    fields = store.fields
    known = lookup(name)
    for candidate in (name, known.name if known else None):
        if candidate in fields.variables:
            return candidate, None
    if found := lookup_at_level(name):
        variable, level = found[0].name, found[1]
        if at_level(variable, level) in fields.variables:
            return at_level(variable, level), None
        if (variable, level) in fields.channels:
            return variable, level if len(fields.levels) > 1 else None
    raise unknown_name(f"variable in {store.path} called", name, fields.variables)


def _deviations(
    store: Store, fields: Fields, indices: Int[np.ndarray, "time"]
) -> Float[np.ndarray, "channel"]:
    """Each channel's standard deviation over its finite values, merged time by time (Chan)."""
    count, mean, squares = np.zeros((3, fields.size))
    for state in track(store.stream(indices, fields), "Measuring", indices.size):
        finite = np.isfinite(state)
        added, x = finite.sum(axis=1), np.where(finite, state, 0).astype(float)
        own_mean = x.sum(axis=1) / np.maximum(added, 1)
        x -= own_mean[:, None]
        x *= finite
        share = added / np.maximum(count + added, 1)
        squares += np.vecdot(x, x) + (own_mean - mean) ** 2 * count * share
        mean += (own_mean - mean) * share
        count += added
    return np.sqrt(squares / np.maximum(count, 1))
