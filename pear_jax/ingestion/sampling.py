"""Which of the files' times go into a store."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from pear_jax.data.fields import Channel, channel_name
from pear_jax.data.times import (
    DAY,
    Period,
    format_duration,
    format_time,
    parse_duration,
    usual_step,
)
from pear_jax.errors import InputError
from pear_jax.ingestion.assembly import Assembly
from pear_jax.ingestion.messages import report_skipped, sources_of
from pear_jax.wording import counted

_NO_TIMES = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Sampling:
    """Which times to take, and whether to average each day."""

    periods: tuple[str, ...] = ()
    every: str | None = None
    """Counted from midnight."""
    daily_mean: bool = False

    def __post_init__(self) -> None:
        if self.every:
            parse_duration(self.every)

    def wanted(self, times: Int[np.ndarray, "time"], calendar: str) -> Int[np.ndarray, "time"]:
        """Those of `times` that lie in the periods and on the step."""
        if self.periods:
            inside = [Period.parse(period, calendar).contains(times) for period in self.periods]
            times = times[np.any(inside, axis=0)]
        return times[times % parse_duration(self.every) == 0] if self.every else times

    def stored_as(self, times: Int[np.ndarray, "time"]) -> Int[np.ndarray, "time"]:
        """The time in a store that each of a file's `times` goes into."""
        return times // DAY * DAY if self.daily_mean else times


def channel_times(assembly: Assembly, sampling: Sampling) -> dict[Channel, Int[np.ndarray, "time"]]:
    """Each channel's wanted times. Channels with equal times share one array."""
    distinct: dict[bytes, np.ndarray] = {}
    result = {}
    for channel in assembly.selection.fields.channels:
        times = sampling.wanted(assembly.times_of(*channel), assembly.calendar)
        result[channel] = distinct.setdefault(times.tobytes(), times)
    return result


def choose_times(
    assembly: Assembly, sampling: Sampling, settled: Int[np.ndarray, "time"] = _NO_TIMES
) -> tuple[Int[np.ndarray, "time"], Int[np.ndarray, "time part"]]:
    """The store's times, and for each the times in the files that it is the mean of.

    Times that are `settled` are in the store already. They are left out, and files may lack them.
    """
    held, calendar = channel_times(assembly, sampling), assembly.calendar
    times = functools.reduce(np.union1d, held.values(), _NO_TIMES)
    if not held or (not times.size and sampling.wanted(settled, calendar).size):
        return _NO_TIMES, _NO_TIMES[:, None]
    source = sources_of(one for group in assembly.selection.series.values() for one in group)
    if not times.size:
        first, last = assembly.times_of(*next(iter(held)))[[0, -1]]
        every = [f"every {sampling.every}"] if sampling.every else []
        asked = " and ".join([*sampling.periods, *every])
        raise InputError(
            f"{source} has no time that fits {asked} (it holds "
            f"{Period(first, last).format(calendar)}).\nChange --period or --every."
        )
    unsettled = times[~np.isin(sampling.stored_as(times), settled)]
    for channel, own in held.items():
        if (absent := np.setdiff1d(unsettled, own)).size:
            raise InputError(
                f"{source} has no {channel_name(channel)} at {absent.size} of {times.size} times, "
                f"first on {format_time(absent[0], calendar)}.\n"
                "Add the missing file, or narrow --period, --variables or --levels."
            )
    known = np.union1d(times, settled)
    step = usual_step(known)
    if sampling.every and step and np.diff(known).min() > parse_duration(sampling.every):
        raise InputError(
            f"{source} gives times {format_duration(step)} apart, so it cannot be sampled every "
            f"{sampling.every}.\nDownload more hours, or change --every."
        )
    if sampling.daily_mean and unsettled.size:
        return _whole_days(unsettled, usual_step(times) or DAY, source, bool(settled.size))
    return unsettled, unsettled[:, None]


def _whole_days(
    times: Int[np.ndarray, "time"], step: int, source: str, may_be_none: bool
) -> tuple[Int[np.ndarray, "day"], Int[np.ndarray, "day part"]]:
    """The whole days, with their times. A mean over part of one would carry the daily cycle."""
    days, firsts, counts = np.unique(times // DAY, return_index=True, return_counts=True)
    whole = counts * step == DAY
    if not (whole.any() or may_be_none):
        raise InputError(f"{source} covers no whole day evenly.\nAdd hours, or drop --daily-mean.")
    if not whole.all():
        report_skipped([(counted(int((~whole).sum()), "day"), "some hours are lacking.")])
    return days[whole] * DAY, times[firsts[whole, None] + np.arange(DAY // step)]
