"""What files or a store hold, and what looks wrong in them."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Unpack

from pear_jax.data.times import Period, format_duration, format_time, usual_step
from pear_jax.data.variables import in_table_order
from pear_jax.errors import InputError
from pear_jax.ingestion.cleaning import Cleaner
from pear_jax.ingestion.filled_times import trim
from pear_jax.ingestion.messages import collecting_skips, report_passed_over
from pear_jax.ingestion.readers.renaming import check_found
from pear_jax.ingestion.readers.series import Contents, Series
from pear_jax.ingestion.readers.sources import as_list, open_sources
from pear_jax.ingestion.reading import Reading, ReadingOptions, lists_reading_options
from pear_jax.ingestion.scanning import Scan, times_or_zero
from pear_jax.ingestion.selection import at_step, select
from pear_jax.ingestion.time_faults import lacking_times, uneven_steps
from pear_jax.ingestion.timelines import all_times, common_calendar, time_of_undated
from pear_jax.ingestion.windows import Windowing, describe_windows, inspect_windows
from pear_jax.progress import track
from pear_jax.storage import PathLike
from pear_jax.wording import listed

_SCAN_BYTES = 4e9
_MOST_PER_VARIABLE = 5
_CHOOSING_FIELDS = re.compile(r"(, or|(?<=\.)) [^.,]*--(variables|levels)\b.*?(\.(?= |$))")
"""A clause or a sentence that offers a flag which only an ingest has."""


@dataclass(frozen=True)
class Inspection:
    """A description of files or a store, and what looks wrong in them. Print it."""

    summary: list[str]
    problems: list[str]
    whole: bool = True
    """Whether all values were read."""

    def __str__(self) -> str:
        verdict = "Nothing looks wrong." if self.whole else "The part that was read shows no fault."
        flags = [f"warning: {problem}" for problem in self.problems] or [verdict]
        return "\n".join([*self.summary, "", *flags])


@lists_reading_options
def inspect(
    sources: PathLike | Sequence[PathLike],
    everything: bool = False,
    **options: Unpack[ReadingOptions],
) -> Inspection:
    """Describe raw files or a store, and flag what looks wrong.

    Values are read for the first 4 GB of times, or with `everything` for all.
    """
    reading = Reading(**options)
    if not as_list(sources):
        raise InputError("no file is named.\nName files or a store.")
    with ExitStack() as stack:
        contents = open_sources(
            as_list(sources),
            reading.cell_order,
            stack,
            credentials=reading.credentials,
            rename=reading.rename,
        )
        check_found(contents, reading.rename)
        summary = [f"{source}: {kind}" for source, kind in contents.formats.items()]
        if contents.simulated:
            summary.append("The data is simulated.")
        problems = list(_refused(contents))
        with collecting_skips(problems):
            report_passed_over(contents)
            groups = trim(_by_name(contents.series))
            problems += _faults_of_the_whole(contents, groups, reading)
        if (share := 1.0 if everything else _share_to_read(groups)) < 1:
            summary.append(
                f"Values are checked in the first {share:.1%} of times; --all reads all."
            )
        for name, doubts, scan in _scans(groups, reading, share):
            summary += ["", *_described(groups[name]), f"  values  {scan.range()}"]
            problems += [*doubts, *uneven_steps(groups[name]), *scan.problems[:_MOST_PER_VARIABLE]]
            if scan.faults > _MOST_PER_VARIABLE:
                problems.append(f"{name} has {scan.faults - _MOST_PER_VARIABLE} more such faults.")
    return Inspection(summary, list(dict.fromkeys(map(_for_info, problems))), share == 1)


def _by_name(series: Sequence[Series]) -> dict[str, list[Series]]:
    groups = defaultdict(list)
    for one in series:
        groups[one.name].append(one)
    return {name: groups[name] for name in in_table_order(groups)}


def _refused(contents: Contents) -> Iterator[str]:
    refused = defaultdict(list)
    for one in contents.unusable:
        refused[one.source, one.reason].append(one.own_name)
    for (source, reason), names in refused.items():
        subject = names[0] if len(names) == 1 else f"each of {', '.join(names)}"
        yield f"in {source}, {subject} {reason}"


def _faults_of_the_whole(
    contents: Contents, groups: Mapping[str, list[Series]], reading: Reading
) -> list[str]:
    """Choose fields as an ingest would, which reports what it skips, and compare their times."""
    if not groups:
        return []
    series = [one for group in groups.values() for one in group]
    usable = dataclasses.replace(contents, series=series, unusable=[])
    try:
        selection = select(usable, None, None, reading, Windowing(say=lambda *_: None))
        changing = {n: g for n, g in selection.series.items() if n not in selection.statics}
        series = [one for group in changing.values() for one in group]
        time_of_undated(series, reading.time, common_calendar(series))
    except InputError as error:
        return [str(error)]
    return list(lacking_times(changing))


def _share_to_read(groups: Mapping[str, list[Series]]) -> float:
    series = [one for group in groups.values() for one in group]
    size = sum(4 * s.layout.size * len(times_or_zero(s)) * max(len(s.levels), 1) for s in series)
    budget = _SCAN_BYTES / (100 if any(one.remote for one in series) else 1)
    return min(budget / max(size, 1), 1)


def _scans(
    groups: Mapping[str, list[Series]], reading: Reading, share: float
) -> Iterator[tuple[str, list[str], Scan]]:
    """Each variable, with the doubts about its windows of time, and its scan."""
    cleaner = Cleaner(dict(reading.units))
    even = {name: inspect_windows(_of_member(g, reading.member)) for name, g in groups.items()}
    for name, (group, doubts) in even.items():
        with suppress(InputError):  # Choosing the fields has reported a lacking step.
            even[name] = at_step(group, reading.forecast_seconds), doubts
    sharing = {n: group for n, (group, _) in even.items() if any(s.shares_chunks for s in group)}
    done = Scan.together(sharing, cleaner, share)
    for name, (group, doubts) in track(even.items(), "Checking", len(even)):
        yield name, doubts, done.get(name) or Scan(group, cleaner, share)


def _of_member(group: list[Series], member: int | None) -> list[Series]:
    chosen = [series for series in group if series.member in (None, member)]
    return chosen if member is not None and chosen else group


def _described(group: list[Series]) -> Iterator[str]:
    first, times = group[0], all_times(group)
    yield first.name + (f" (as {first.own_name})" if first.own_name != first.name else "")
    yield f"  grid    {'; '.join(dict.fromkeys(str(series.layout.grid) for series in group))}"
    if levels := {level for series in group for level in series.levels}:
        yield f"  levels  {listed(levels)} hPa"
    if times.size > 1:
        span = Period(times[0], times[-1]).format(first.calendar)
        step = format_duration(usual_step(times) or 0)
        yield f"  times   {times.size}, {span}, every {step}, {first.calendar}"
    else:
        yield f"  times   {format_time(times[0], first.calendar) if times.size else 'none'}"
    if windows := describe_windows(group):
        yield f"  window  {windows}"
    if len(members := {series.member for series in group if series.member is not None}) > 1:
        yield f"  members {listed(members)}"


def _for_info(problem: str) -> str:
    """A problem on one line, and without the advice that only an ingest can follow."""
    return _CHOOSING_FIELDS.sub(lambda m: "." if m[1] else "", problem.replace("\n", " "))
