"""Choosing the variables and levels of a store from what the files hold."""

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from pear_jax.data.fields import Channel, Fields
from pear_jax.data.times import format_duration
from pear_jax.data.variables import (
    VARIABLES,
    at_level,
    in_table_order,
    lookup,
    lookup_at_level,
    split_level,
    typed_level,
)
from pear_jax.errors import InputError
from pear_jax.ingestion.levels import choose_levels, lacks_levels, single_levels
from pear_jax.ingestion.messages import report_skipped, sources_of
from pear_jax.ingestion.readers.series import Contents, Series
from pear_jax.ingestion.reading import Reading
from pear_jax.ingestion.windows import UnevenWindowsError, Windowing, with_even_windows
from pear_jax.wording import listed

HUMIDITY, HUMIDITY_SOURCES = "specific_humidity", ("relative_humidity", "temperature")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """A store's fields and static fields, and the series that they are read from."""

    fields: Fields
    statics: tuple[str, ...]
    series: Mapping[str, list[Series]]
    """By variable. Specific humidity is absent where it has to be derived."""

    def series_of(self, name: str) -> list[Series]:
        """Those that a variable of the store is read from; none if it is derived."""
        return self.series.get(source_channel((name, None), self.series)[0], [])

    def without(self, names: Collection[str]) -> "Selection":
        """The selection without the variables `names`."""

        def kept(group: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(name for name in group if name not in names)

        upper = kept(self.fields.upper)
        fields = Fields(kept(self.fields.surface), upper, self.fields.levels if upper else ())
        in_use = {source_channel(channel, self.series)[0] for channel in fields.channels}
        gone = {source_channel((name, None), self.series)[0] for name in names} - in_use
        series = {name: group for name, group in self.series.items() if name not in gone}
        return Selection(fields, kept(self.statics), series)


def source_channel(channel: Channel, read: Collection[str]) -> Channel:
    """Where a store's channel lies among the variables `read`, if its name holds its level."""
    name, level = channel
    return channel if level is not None or name in read else split_level(name)


def select(
    contents: Contents,
    variables: Sequence[str] | None,
    levels: Sequence[float] | None,
    reading: Reading,
    windowing: Windowing | None = None,
) -> Selection:
    """Choose a store's fields.

    With `variables`, all of them or an error. Without, all that can be used, and a notice.
    """
    holdings, strict = _Holdings(contents, ", or change --variables"), bool(variables)
    held = holdings.levels
    asked = [holdings.resolve(name) for name in variables or ()] or [(n, None) for n in held]
    if not variables:
        _report_unusable(contents, fatal=not asked)
    names = in_table_order(name for name, level in asked if level is None)
    upper = {name: held[name] for name in names if held[name]}
    apart = single_levels(upper, levels, strict)
    upper = {name: own for name, own in upper.items() if name not in apart}
    if apart and not any(own >= set(levels or ()) for own in upper.values()):
        upper = {}
    chosen = choose_levels(upper, {n: holdings.source(n) for n in upper}, levels, strict)
    aloft = in_table_order(name for name in upper if held[name] >= set(chosen))

    singles = {(name, level) for name, own in apart.items() for level in own}
    singles |= {(name, level) for name, level in asked if level is not None}
    singles -= {(name, level) for name in aloft for level in chosen}
    flat = [name for name in names if not held[name]]
    for name in names:
        if name not in VARIABLES and (known := lookup(name)):
            _log.info("%s is kept under that name, and not taken for %s.", name, known.name)
    surface = in_table_order([*flat, *(at_level(*single) for single in singles)])
    fields = Fields(surface, aloft, chosen if aloft else ())
    selection = holdings.selection(fields, reading, windowing or Windowing(), strict)
    statics = in_table_order(
        name for name in flat if name in selection.series and _is_static(selection.series[name])
    )
    return Selection(selection.without(statics).fields, statics, selection.series)


def select_fields(
    contents: Contents, fields: Fields, reading: Reading, windowing: Windowing | None = None
) -> Selection:
    """Select exactly `fields`, as a model needs them. No message suggests choosing others."""
    holdings = _Holdings(contents, "")
    for name in fields.variables:
        found, level = holdings.resolve(name)
        own = holdings.levels[found]
        if name not in (found, level and at_level(found, level)) or (
            bool(own) != (name in fields.upper or level is not None)
        ):
            raise holdings.absent(name)
        if name in fields.upper:
            holdings.check_levels(name, set(fields.levels))
    return holdings.selection(fields, reading, windowing or Windowing(), strict=True)


class _Holdings:
    """The variables in the files. `other_fix` ends the advice to add a file."""

    def __init__(self, contents: Contents, other_fix: str) -> None:
        self._contents, self._other_fix = contents, other_fix
        groups: dict[str, list[Series]] = defaultdict(list)
        for one in contents.series:
            groups[one.name].append(one)
        # A name outside the table may serve both on pressure levels and at the surface.
        self._series = {n: [s for s in group if s.levels] or group for n, group in groups.items()}
        self.levels = {
            name: {level for series in group for level in series.levels}
            for name, group in self._series.items()
        }
        shared = set.intersection(*(self.levels.get(name, set()) for name in HUMIDITY_SOURCES))
        if shared:
            self.levels.setdefault(HUMIDITY, shared)

    def source(self, name: str) -> str:
        return sources_of(self._series.get(name) or self._series[HUMIDITY_SOURCES[0]])

    def resolve(self, wanted: str) -> Channel:
        """The variable that `wanted` names, and the level if it names one, as `z500` does."""
        name, level = typed_level(wanted)
        if found := self._find(wanted):
            # A converter's `HGT_500mb` is one level of the geopotential.
            own = {s.levels for s in self._series.get(found, []) if s.own_name == wanted}
            return found, level if found != wanted and own == {(level,)} else None
        if level and (lookup_at_level(wanted) or not lookup(name)):
            found = self._find(name)
            if found and self.levels[found]:
                self.check_levels(found, {level})
                return found, level
        raise self.absent(wanted)

    def check_levels(self, name: str, wanted: set[float]) -> None:
        if not wanted <= self.levels[name]:
            problem = lacks_levels(self.source(name), name, wanted, self.levels[name])
            raise InputError(f"{problem}.\nAdd a file with that level{self._other_fix}.")

    def absent(self, wanted: str) -> InputError:
        known, sources = lookup(wanted), ", ".join(list(self._contents.formats)[:3])
        names = in_table_order(self.levels)[:20]
        rename = ""
        if any(name not in VARIABLES for name in self.levels):
            rename = f" If it is there under another name, pass --rename OLD={wanted}."
        return InputError(
            f"{sources} has no {known.name if known else wanted} (it has "
            f"{', '.join(names) or 'nothing usable'}).\n"
            f"Add a file with that variable{self._other_fix}.{rename}"
        )

    def selection(
        self, fields: Fields, reading: Reading, windowing: Windowing, strict: bool
    ) -> Selection:
        """Gather the series of `fields`. Unless `strict`, those with uneven windows are dropped."""
        names = {source_channel(channel, self._series)[0] for channel in fields.channels}
        if HUMIDITY in names and HUMIDITY not in self._series:
            _log.info("specific_humidity is derived from relative_humidity and temperature.")
            names = names - {HUMIDITY} | set(HUMIDITY_SOURCES)
        series = _one_member({name: self._series[name] for name in in_table_order(names)}, reading)
        step = reading.forecast_seconds
        uneven: set[str] = set()
        for name, group in series.items():
            try:
                if not _is_static(group):
                    group = with_even_windows(group, windowing, step)
                    series[name] = at_step(group, step)
            except UnevenWindowsError as error:
                if strict or len(uneven) + 1 == len(series):
                    raise
                report_skipped([(name, str(error))])
                uneven.add(name)
            _check_one_unit(series[name], self._other_fix)
        lost = [n for n in fields.variables if source_channel((n, None), series)[0] in uneven]
        return Selection(fields, (), series).without(lost)

    def _find(self, wanted: str) -> str | None:
        contents, known = self._contents, lookup(wanted)
        spellings = {wanted.lower(), known.name if known else ""}
        matches = [name for name in self.levels if name in (wanted, known and known.name)]
        matches.sort(key=lambda name: name != wanted)
        matches += [name for name in self.levels if name.lower() in spellings]
        matches += [s.name for s in contents.series if s.own_name.lower() == wanted.lower()]
        matching = set(matches)
        usable_in = {series.source for series in contents.series if series.name in matching}
        for refused in contents.unusable:
            # Another file of the same variable would otherwise be lost without a word.
            named = spellings & {refused.own_name.lower(), refused.name}
            if named and refused.source not in usable_in:
                raise InputError(f"in {refused.source}, {refused.own_name} {refused.reason}")
        return next(iter(matches), None)


def _is_static(group: list[Series]) -> bool:
    if group[0].name in VARIABLES:
        return VARIABLES[group[0].name].kind == "static"
    return not group[0].levels and all(series.times is None for series in group)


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


def _one_member(series: Mapping[str, list[Series]], reading: Reading) -> dict[str, list[Series]]:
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
        result[name] = [s for s in group if len(members) < 2 or s.member in (None, reading.member)]
    if reading.member is None and len(seen) > 1:
        raise InputError(
            f"the variables in {sources_of(s for g in series.values() for s in g)} come from the "
            f"different ensemble members {listed(seen)}.\nGive all of one, and pass --member."
        )
    return result


def _check_one_unit(group: list[Series], other_fix: str) -> None:
    name = group[0].name
    if name not in VARIABLES and len(units := {one.units: one.source for one in group}) > 1:
        found = " and ".join(f"{unit!r} ({source})" for unit, source in units.items())
        raise InputError(
            f"{name} is given in {found}, and only variables of the table are converted.\n"
            f"Bring the files to one unit{other_fix}."
        )


def at_step(group: list[Series], step: int | None) -> list[Series]:
    """The times that are `step` seconds into a forecast, or all if that is None."""
    if step is None:
        return group
    kept = []
    for series in group:
        if series.steps is None or series.times is None:
            kept.append(series)
        elif (at := (series.steps == step).nonzero()[0]).size:
            kept.append(series.subset(at))
    if not kept:
        steps = sorted({int(s) for one in group if one.steps is not None for s in one.steps})
        raise InputError(
            f"{sources_of(group)} has no forecast step {step / 3600:g}h (it has "
            f"{', '.join(map(format_duration, steps))}).\nChange --forecast-step."
        )
    return kept
