"""What looks wrong in the times of some series: gaps, uneven steps, and fields that lack some."""

import functools
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Int

from pear_jax.data.fields import channel_name
from pear_jax.data.times import format_duration, format_time, usual_step
from pear_jax.ingestion.readers.series import Series
from pear_jax.ingestion.timelines import all_times

_MOST_NAMED = 5


def uneven_steps(group: list[Series]) -> tuple[str, ...]:
    """Sentences on the gaps in a variable's times, and on steps shorter than the usual one."""
    return _uneven_steps(all_times(group).tobytes(), group[0].calendar)


@functools.lru_cache(maxsize=2)
def _uneven_steps(content: bytes, calendar: str) -> tuple[str, ...]:
    """`uneven_steps` of times given as bytes, cached because most variables have the same."""
    times = np.frombuffer(content, np.int64)
    steps, usual = np.diff(times), usual_step(times) or 0
    gaps, short = np.flatnonzero(steps > usual), np.flatnonzero(steps < usual)

    def ends(index: int) -> str:
        return " and ".join(format_time(time, calendar) for time in times[index : index + 2])

    faults = [
        f"there is a gap in time between {ends(index)} ({gaps.size} in all)."
        for index in gaps[:_MOST_NAMED]
    ]
    return *faults, *(
        f"the times are uneven: {ends(index)} are {format_duration(int(steps[index]))} apart, and "
        f"most are {format_duration(usual)} ({short.size} such steps in all)."
        for index in short[:1]
    )


def lacking_times(groups: Mapping[str, list[Series]]) -> Iterator[str]:
    """For each variable, the first level that lacks times which other fields have."""
    every = all_times(series for group in groups.values() for series in group)
    for name, group in groups.items():
        for level, own in _times_by_level(group):
            if 0 < own.size < every.size:
                first = np.setdiff1d(every, own, assume_unique=True)[0]
                yield (
                    f"{channel_name((name, level))} lacks {every.size - own.size} of the "
                    f"{every.size} times, first {format_time(first, group[0].calendar)}."
                )
                break


def _times_by_level(group: list[Series]) -> Iterator[tuple[float | None, Int[np.ndarray, "time"]]]:
    """Each level with its times. Of levels that the same series have, only the first."""
    stacks, seen = dict.fromkeys(series.levels for series in group), set()
    for level in dict.fromkeys(level for stack in stacks for level in stack or [None]):
        having = frozenset(stack for stack in stacks if level in (stack or [None]))
        if having not in seen:
            seen.add(having)
            yield level, all_times(series for series in group if series.levels in having)
