"""What files or a store hold, and what looks wrong in them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int

from pear_jax.data.times import Period, format_duration, format_time, usual_step
from pear_jax.data.variables import in_table_order
from pear_jax.errors import InputError
from pear_jax.ingestion.cleaning import Cleaner
from pear_jax.ingestion.readers.renaming import check_found
from pear_jax.ingestion.readers.series import Series
from pear_jax.ingestion.readers.sources import as_list, open_sources
from pear_jax.ingestion.scanning import Scan, times_or_zero
from pear_jax.ingestion.selection import Reading
from pear_jax.ingestion.windows import describe_windows, inspect_windows
from pear_jax.progress import track
from pear_jax.storage import PathLike
from pear_jax.wording import listed

_SCAN_BYTES = 4e9
_MOST_PER_VARIABLE = 5


@dataclass(frozen=True)
class Inspection:
    summary: list[str]
    problems: list[str]

    def __str__(self) -> str:
        flags = [f"warning: {problem}" for problem in self.problems] or ["Nothing looks wrong."]
        return "\n".join([*self.summary, "", *flags])


def inspect(
    sources: PathLike | Sequence[PathLike], everything: bool = False, **options: Any
) -> Inspection:
    """Values are read for the first 4 GB of times, or with `everything` for all.

    `options` are those of `ingest` for raw files, such as `order`.
    """
    reading = Reading(**options)
    if not as_list(sources):
        raise InputError("no file is named.\nName files, a store or a run.")
    with ExitStack() as stack:
        contents = open_sources(
            as_list(sources),
            reading.order,
            stack,
            credentials=reading.credentials,
            rename=reading.rename,
        )
        check_found(contents, reading.rename)
        summary = [f"{source}: {kind}" for source, kind in contents.formats.items()]
        summary += ["The data is simulated."] * contents.simulated
        refused = defaultdict(list)
        for one in contents.unusable:
            refused[one.source, one.reason.replace("\n", " ")].append(one.own_name)
        problems = [
            f"in {source}, {'each of ' * (len(names) > 1)}{', '.join(names)} {reason}"
            for (source, reason), names in refused.items()
        ]
        groups = defaultdict(list)
        for series in contents.series:
            groups[series.name].append(series)
        size = sum(
            4 * s.layout.size * len(times_or_zero(s)) * max(len(s.levels), 1)
            for s in contents.series
        )
        budget = _SCAN_BYTES / (100 if any(series.remote for series in contents.series) else 1)
        share = 1.0 if everything else min(budget / max(size, 1), 1)
        if share < 1:
            summary.append(
                f"Values are checked in the first {share:.1%} of times; --all reads all."
            )
        for name in track(in_table_order(groups), "Checking", len(groups)):
            even, doubts = inspect_windows(groups[name])
            problems += doubts
            scan = Scan(even, Cleaner(dict(reading.units)), share)
            summary += ["", *_described(groups[name]), f"  values  {scan.range()}"]
            problems += [*_gaps(groups[name]), *scan.problems[:_MOST_PER_VARIABLE]]
            if scan.faults > _MOST_PER_VARIABLE:
                problems.append(f"{name} has {scan.faults - _MOST_PER_VARIABLE} more such faults.")
    return Inspection(summary, list(dict.fromkeys(problems)))


def _all_times(group: list[Series]) -> Int[np.ndarray, "time"]:
    return np.unique(
        np.concatenate([np.zeros(0, np.int64), *(s.times for s in group if s.times is not None)])
    )


def _described(group: list[Series]) -> Iterator[str]:
    first, times = group[0], _all_times(group)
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
        yield f"  members {listed(members)}; choose one with --member"


def _gaps(group: list[Series]) -> Iterator[str]:
    times = _all_times(group)
    gaps = np.flatnonzero(np.diff(times) > (usual_step(times) or 0))
    for index in gaps[:_MOST_PER_VARIABLE]:
        before, after = (format_time(time, group[0].calendar) for time in times[index : index + 2])
        yield f"there is a gap in time between {before} and {after} ({gaps.size} in all)."
