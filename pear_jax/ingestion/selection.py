"""Choosing the variables and levels of a store from what the files hold."""

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from pear_jax.data.fields import Fields
from pear_jax.data.times import format_duration, parse_duration
from pear_jax.data.variables import VARIABLES, in_table_order, lookup
from pear_jax.errors import InputError, unknown_name
from pear_jax.grids import Order
from pear_jax.ingestion.levels import choose_levels
from pear_jax.ingestion.messages import report_skipped, sources_of
from pear_jax.ingestion.readers.series import Contents, Series
from pear_jax.wording import listed

HUMIDITY, HUMIDITY_SOURCES = "specific_humidity", ("relative_humidity", "temperature")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reading:
    """What a file leaves open, and only the user can settle."""

    member: int | None = None
    order: Order | None = None
    fill: str | float | None = None
    """`nearest`, `mean`, or a number."""
    time: str | None = None
    """Of fields that state none."""
    forecast_step: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    """By variable, in place of what the file states."""
    credentials: bool = field(default=False, repr=False)
    """Read buckets with the provider's usual credentials. It has no bearing on the values."""

    def __post_init__(self) -> None:
        if self.order not in (None, *Order):
            raise unknown_name("order", str(self.order), Order)
        if self.fill not in (None, "nearest", "mean"):
            try:
                number = float(str(self.fill))
            except ValueError:
                number = math.nan
            if not math.isfinite(number):
                raise InputError(f"--fill is {self.fill}.\nUse nearest, mean or a number.")
            object.__setattr__(self, "fill", number)


@dataclass(frozen=True)
class Selection:
    fields: Fields
    statics: tuple[str, ...]
    series: Mapping[str, list[Series]]
    """By variable. Specific humidity is absent where it has to be derived."""

    def without(self, names: Collection[str]) -> "Selection":
        def kept(group: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(name for name in group if name not in names)

        upper = kept(self.fields.upper)
        fields = Fields(kept(self.fields.surface), upper, self.fields.levels if upper else ())
        series = {name: group for name, group in self.series.items() if name not in names}
        return Selection(fields, kept(self.statics), series)


def select(
    contents: Contents,
    variables: Sequence[str] | None,
    levels: Sequence[float] | None,
    reading: Reading,
) -> Selection:
    """With `variables`, all of them or an error. Without, all that can be used, and a notice."""
    by_name: dict[str, list[Series]] = defaultdict(list)
    for one in contents.series:
        by_name[one.name].append(one)
    for name, group in by_name.items():
        # A name outside the table may serve both on pressure levels and at the surface.
        by_name[name] = [series for series in group if series.levels] or group
    held = {name: {level for s in group for level in s.levels} for name, group in by_name.items()}
    derived = HUMIDITY not in held and all(name in held for name in HUMIDITY_SOURCES)
    if derived and (shared := set.intersection(*(held[name] for name in HUMIDITY_SOURCES))):
        held[HUMIDITY] = shared

    names = [_resolve(name, held, contents) for name in variables or ()] or list(held)
    if not variables:
        _report_unusable(contents, fatal=not names)
    upper = {name: held[name] for name in in_table_order(names) if held[name]}
    sources = {
        name: sources_of(by_name.get(name) or by_name[HUMIDITY_SOURCES[0]]) for name in upper
    }
    chosen = choose_levels(upper, sources, levels, bool(variables))
    names = [name for name in names if not held[name] or held[name] >= set(chosen)]
    needed = {*names, *(HUMIDITY_SOURCES if derived and HUMIDITY in names else ())} & set(by_name)
    if derived and HUMIDITY in names:
        _log.info("specific_humidity is derived from relative_humidity and temperature.")
    series = _one_forecast({name: by_name[name] for name in in_table_order(needed)}, reading)

    statics = in_table_order(name for name in names if name in series and _is_static(series[name]))
    surface = in_table_order(name for name in names if not held[name] and name not in statics)
    aloft = in_table_order(name for name in names if held[name])
    return Selection(Fields(surface, aloft, chosen if aloft else ()), statics, series)


def _is_static(group: list[Series]) -> bool:
    if group[0].name in VARIABLES:
        return VARIABLES[group[0].name].kind == "static"
    return not group[0].levels and all(series.times is None for series in group)


def _resolve(wanted: str, held: Mapping[str, set[float]], contents: Contents) -> str:
    known = lookup(wanted)
    spellings = {wanted.lower(), known.name if known else ""}
    matches = [name for name in held if name == wanted] + [
        n for n in held if n.lower() in spellings
    ]
    matches += [s.name for s in contents.series if s.own_name.lower() == wanted.lower()]
    matching = set(matches)
    usable_in = {series.source for series in contents.series if series.name in matching}
    for refused in contents.unusable:
        # Another file of the same variable would otherwise be lost without a word.
        if spellings & {refused.own_name.lower(), refused.name} and refused.source not in usable_in:
            raise InputError(f"in {refused.source}, {refused.own_name} {refused.reason}")
    if not matches:
        sources, names = ", ".join(list(contents.formats)[:3]), in_table_order(held)[:20]
        raise InputError(
            f"{sources} has no {known.name if known else wanted} (it has "
            f"{', '.join(names) or 'nothing usable'}).\n"
            "Add a file with that variable, or change --variables."
        )
    return matches[0]


def _report_unusable(contents: Contents, fatal: bool) -> None:
    if fatal:
        first = contents.unusable[0]
        raise InputError(f"in {first.source}, {first.own_name} {first.reason}")
    sources = defaultdict(list)
    for refused in contents.unusable:
        sources[refused.reason].append(refused)
    for reason, group in sources.items():
        cause = f"in {sources_of(group)}, {'it' if len(group) == 1 else 'each'} {reason}"
        report_skipped((one.own_name, cause) for one in group)


def _one_forecast(series: Mapping[str, list[Series]], reading: Reading) -> dict[str, list[Series]]:
    """Keep the chosen member and forecast step."""
    result, seen = {}, set()
    for name, group in series.items():
        members = sorted({one.member for one in group if one.member is not None})
        seen |= set() if _is_static(group) else set(members)
        ambiguous = reading.member is None and len(members) > 1
        if ambiguous or (reading.member not in (None, *members) and any(members)):
            raise InputError(
                f"{sources_of(group)} holds {name} for the ensemble members {listed(members)}.\n"
                f"Choose one of them, like --member {members[0]}."
            )
        kept = [one for one in group if len(members) < 2 or one.member in (None, reading.member)]
        if reading.forecast_step is not None and not _is_static(group):
            kept = _at_step(kept, reading.forecast_step)
        result[name] = kept
        if name not in VARIABLES and len(units := {one.units: one.source for one in kept}) > 1:
            found = " and ".join(f"{unit!r} ({source})" for unit, source in units.items())
            raise InputError(
                f"{name} is given in {found}, and only variables of the table are converted.\n"
                "Bring the files to one unit, or leave it out with --variables."
            )
    if reading.member is None and len(seen) > 1:
        raise InputError(
            f"the variables in {sources_of(s for g in series.values() for s in g)} come from the "
            f"different ensemble members {listed(seen)}.\nGive all of one, and pass --member."
        )
    return result


def _at_step(group: list[Series], text: str) -> list[Series]:
    step = parse_duration(text) if str(text).rstrip("dhmins") != "0" else 0
    kept = []
    for series in group:
        if series.steps is None or series.times is None:
            kept.append(series)
        elif (at := (series.steps == step).nonzero()[0]).size:
            kept.append(series.subset(at))
    if not kept:
        steps = sorted({int(s) for one in group if one.steps is not None for s in one.steps})
        raise InputError(
            f"{sources_of(group)} has no forecast step {text} (it has "
            f"{', '.join(map(format_duration, steps))}).\nChange --forecast-step."
        )
    return kept
