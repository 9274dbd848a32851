"""Times as whole seconds since 1970 in a named calendar, so that one arithmetic serves all.

Dates appear only at the edges: in what users type, and in the coordinates of files.
"""

import datetime
import re
import warnings
from dataclasses import dataclass
from typing import Any, Self

import cftime
import numpy as np
from jaxtyping import Bool, Float, Int

from pear_jax.errors import InputError

HOUR = 3600
DAY = 24 * HOUR
GREGORIAN = "proleptic_gregorian"
TIME_UNITS = "seconds since 1970-01-01"

_SECONDS = {"d": DAY, "h": HOUR, "min": 60, "s": 1}
_CF_UNITS = _SECONDS | {
    "week": 7 * DAY, "day": DAY, "hour": HOUR, "hr": HOUR, "minute": 60, "second": 1, "sec": 1,
    "millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9,
    "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "ns": 1e-9,
}  # fmt: skip
_LONGEST = 10_000 * 365 * DAY
_ZONE = r"(?: ?(?:Z|UTC|GMT))?(?: ?([+-])(\d\d)(?::?(\d\d))?)?"
_FRACTION = r"(?:\.\d+)?"
_TIME_FORMS = [
    re.compile(pattern, re.ASCII | re.IGNORECASE)
    for pattern in (
        r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?)"
        rf"(?:[T _](\d\d?)(?::(\d\d)(?::(\d\d){_FRACTION})?)?{_ZONE})?)?)?",
        rf"(\d{{4}})(\d\d)(\d\d)(?:[T _]?(\d\d)(?::?(\d\d)(?::?(\d\d){_FRACTION})?)?{_ZONE})?",
    )
]
"""With and without separators. The groups are year to second, then the zone's sign and size."""


def parse_duration(text: str) -> int:
    """Seconds in `10d`, `6h`, `30min` or `2 days`."""
    match = re.fullmatch(r"(\d{1,25}(?:\.\d+)?) ?([a-z]+)", _plain(text).lower(), re.ASCII)
    seconds = round(float(match[1]) * (unit_seconds(match[2]) or 0)) if match else 0
    if not 0 < seconds <= _LONGEST:
        raise InputError(f"{text!r} is not a length of time.\nWrite it like 10d, 6h or 30min.")
    return seconds


def format_duration(seconds: int) -> str:
    """Seconds in the largest unit that divides them, like `10d` or `36h`."""
    return next(f"{seconds // size}{unit}" for unit, size in _SECONDS.items() if not seconds % size)


def parse_time(text: str, calendar: str = GREGORIAN, *, end: bool = False) -> int:
    """Read a time that begins with its year, as UTC unless it names a zone.

    With `end`, a bare year, month or date means its last second.
    """
    if not (match := _match_time(text)):
        raise InputError(f"{text!r} is not a time.\nWrite it like 2019-01-31 or 2019-01-31T06:00.")
    *parts, sign, zone_hours, zone_minutes = match.groups()
    given = [int(part) for part in parts if part is not None]
    year, month, day, hour, minute, second = given + [1, 1, 1, 0, 0, 0][len(given) :]
    try:
        with warnings.catch_warnings(action="error", category=cftime.CFWarning):
            date = cftime.datetime(year, month, day, hour, minute, second, calendar=calendar)
    except (ValueError, cftime.CFWarning):
        raise InputError(f"the {calendar} calendar has no {text}.\nCheck the date.") from None
    if not end or len(given) > 3:
        zone = HOUR * int(zone_hours or 0) + 60 * int(zone_minutes or 0)
        return int(cftime.date2num(date, TIME_UNITS, calendar)) + (zone if sign == "-" else -zone)
    if len(given) == 3:
        following = date + datetime.timedelta(days=1)
    elif len(given) == 2 and month < 12:
        following = date.replace(month=month + 1)
    else:
        following = date.replace(year=year + 1, month=1)
    return int(cftime.date2num(following, TIME_UNITS, calendar)) - 1


def _match_time(text: str) -> re.Match[str] | None:
    for form in _TIME_FORMS:
        if match := form.fullmatch(_plain(text)):
            return match
    return None


def _plain(text: object) -> str:
    """Text with any white space as single spaces. Dates of Python and NumPy come as they print."""
    return " ".join(str(text).split())


def format_time(seconds: int, calendar: str = GREGORIAN) -> str:
    """A time like `2019-01-31T06:00`, with seconds only if it has some."""
    date = cftime.num2date(int(seconds), TIME_UNITS, calendar)
    return date.isoformat(timespec="seconds" if date.second else "minutes")


def to_dates(seconds: Int[np.ndarray, "time"], calendar: str) -> np.ndarray:
    """A time coordinate for xarray: datetime64 if Gregorian, else cftime objects."""
    if calendar == GREGORIAN:
        return np.asarray(seconds, np.int64).astype("datetime64[s]")
    return cftime.num2date(seconds, TIME_UNITS, calendar)


def from_dates(dates: Any) -> tuple[Int[np.ndarray, "time"], str]:
    """The seconds and the calendar of an xarray time coordinate."""
    dates = np.atleast_1d(dates)
    if dates.dtype.kind == "M":
        return dates.astype("datetime64[s]").astype(np.int64), GREGORIAN
    calendar = dates.flat[0].calendar
    seconds = np.round(cftime.date2num(dates, TIME_UNITS, calendar)).astype(np.int64)
    return seconds, GREGORIAN if calendar in ("standard", "gregorian") else calendar


def unit_seconds(unit: str) -> float | None:
    """The length of a CF unit of time."""
    name = unit.strip().lower()
    return _CF_UNITS.get(name) or _CF_UNITS.get(name.removesuffix("s"))


def year_fraction(seconds: Int[np.ndarray, "*time"], calendar: str) -> Float[np.ndarray, "*time"]:
    """How far the mean year of the calendar has gone, in [0, 1)."""
    lengths = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
    days = lengths.get(calendar, 365.2425)
    return np.asarray(seconds) / (days * DAY) % 1


@dataclass(frozen=True)
class Period:
    """A span of time that includes both ends."""

    start: int
    end: int

    @classmethod
    def parse(cls, text: str, calendar: str = GREGORIAN) -> Self:
        """Read `START/END`, or one time. A bare date means that whole day."""
        # Dates may have slashes too, but only a year has four digits or more.
        first, *rest = re.split(r"/(?=\s*\d{4})", str(text), maxsplit=1)
        last = rest[0] if rest else first
        period = cls(parse_time(first, calendar), parse_time(last, calendar, end=True))
        if period.end < period.start:
            raise InputError(f"the period {text} ends before it starts.\nWrite it as START/END.")
        return period

    def contains(self, seconds: Int[np.ndarray, "*time"]) -> Bool[np.ndarray, "*time"]:
        """Whether each time lies in the period."""
        return (self.start <= seconds) & (seconds <= self.end)

    def format(self, calendar: str = GREGORIAN) -> str:
        """The period as `START/END`."""
        return f"{format_time(self.start, calendar)}/{format_time(self.end, calendar)}"


def usual_step(times: Int[np.ndarray, "time"]) -> int | None:
    """The commonest spacing of ascending times, or None for a single time."""
    steps, counts = np.unique(np.diff(times), return_counts=True)
    return int(steps[counts.argmax()]) if steps.size else None


def find_sequences(
    times: Int[np.ndarray, "time"], step: int, length: int
) -> Int[np.ndarray, "sequence length"]:
    """Indices of every run of `length` times that lie `step` apart; none spans a gap."""
    wanted = times[:, None] + step * np.arange(length)
    found = np.searchsorted(times, wanted).clip(max=max(times.size - 1, 0))
    return found[(times[found] == wanted).all(axis=1)]
