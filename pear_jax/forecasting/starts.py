"""Which initial states a forecast starts from, and how far it goes."""

import logging

import numpy as np
from jaxtyping import Int

from pear_jax.data.times import (
    Period,
    find_sequences,
    format_duration,
    format_time,
    parse_duration,
    parse_time,
)
from pear_jax.errors import InputError

MAX_STEPS = 1_000_000

_log = logging.getLogger(__name__)


def lead_steps(lead: str, step: int) -> int:
    """How many steps of `step` seconds reach a lead like `10d`."""
    steps, rest = divmod(parse_duration(lead), step)
    if rest:
        raise InputError(
            f"the model steps {format_duration(step)} at a time, so it cannot stop at {lead}.\n"
            f"Use --lead {format_duration((steps + 1) * step)}."
        )
    if steps > MAX_STEPS:
        raise InputError(f"{lead} is past the limit of {MAX_STEPS:,} steps.\nShorten --lead.")
    return steps


def choose_starts(
    times: Int[np.ndarray, "time"],
    calendar: str,
    start: str | None,
    end: str | None,
    history: int,
    step: int,
    source: object,
) -> Int[np.ndarray, "start history"]:
    """Indices of the states behind each start: every time up to `end`, else only the first.

    With neither `start` nor `end`, the forecast starts from the newest time.
    """
    if not times.size:
        raise InputError(f"{source} holds no times.\nStart from a file that has one.")
    if start is None and end is None:
        wanted = times[-1:]
    else:
        earliest = parse_time(start, calendar) if start else int(times[0])
        period = Period(earliest, parse_time(end or start or "", calendar, end=True))
        if period.end < period.start:
            raise InputError(f"--end {end} is before --start {start}.\nSwap them.")
        wanted = times[period.contains(times)][: None if end else 1]
    if not wanted.size:
        held = Period(int(times[0]), int(times[-1])).format(calendar)
        asked = f"between {start} and {end}" if start and end else f"at {start or end}"
        raise InputError(f"{source} has no state {asked} (it holds {held}).\nChange --start.")

    sequences = find_sequences(times, step, history)
    sequences = sequences[np.isin(times[sequences[:, -1]], wanted)]
    if not len(sequences):
        raise InputError(
            f"the model starts from {history} states {format_duration(step)} apart, and {source} "
            f"lacks those before {format_time(wanted[0], calendar)}.\nStart later, or add them."
        )
    if len(sequences) < wanted.size:
        _log.warning("%d starts lack earlier states and are skipped.", wanted.size - len(sequences))
    first, last = (format_time(time, calendar) for time in times[sequences[[0, -1], -1]])
    if len(sequences) > 1:
        _log.info("Starting from %d times, %s to %s.", len(sequences), first, last)
    elif start is None and end is None and times.size > 1:
        _log.info("Starting from %s, the newest of %d times in %s.", first, times.size, source)
    else:
        _log.info("Starting from %s.", first)
    return sequences
