"""Time coordinates as CF and UDUNITS allow them, as whole seconds since 1970."""

import re

import cftime
import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.times import DAY, HOUR, from_dates, unit_seconds

_RELATIVE = re.compile(r"\s*(\w+)(?:\s+(?:since|after|from|ref)\s+|\s*@\s*)(.+)", re.I | re.S)
_ZONE = r"""(?:\s*(?:Z|UTC|GMT))?
    (?:(?:\s*(?P<sign>[+-])|\s+)(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?"""
_REFERENCE = re.compile(
    rf"""(?:(?P<packed_date>\d{{8}})|(?P<year>[+-]?\d{{1,4}})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?)
    (?:(?:[T_]|\s+)
       (?:(?P<packed_clock>\d{{4}}(?:\d\d(?:\.\d*)?)?)
         |(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?))?
    {_ZONE}""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_ROUND_STEPS = (HOUR, 1800, 900, 600, 300, 60)
_FARTHEST = 200_000 * 365 * DAY
"""Seconds from the reference time. Beyond it, a number is a fill value."""


def is_relative(units: str) -> bool:
    """Whether `units` count from a reference time, like `hours since 1900-01-01`."""
    if " since " in units:
        return True
    match = _RELATIVE.fullmatch(units)
    return bool(match and re.match(r"[+-]?\d", match[2]))


def decode_times(
    numbers: np.ndarray, units: str, calendar: str
) -> tuple[Int[np.ndarray, "*time"], str]:
    """The seconds and the calendar of CF times, such as `hours since 1900-01-01`.

    Floats that miss a round time only by their own rounding become that time.
    """
    match, numbers, calendar = _RELATIVE.fullmatch(units), np.asarray(numbers), calendar.lower()
    if not match:
        raise ValueError(f"{units!r} names no reference time")
    thirty_days = match[1].lower() in ("month", "months") and calendar == "360_day"
    size = 30 * DAY if thirty_days else unit_seconds(match[1])
    if size is None:
        raise ValueError(f"times in {match[1]!r} have no fixed length")
    offsets = numbers.astype(float) * size
    if not (np.abs(offsets) < _FARTHEST).all():
        raise ValueError("some are missing")
    origin, calendar = _reference_time(match[2].strip(), calendar)
    return _rounded(origin + offsets, size * _rounding_error(numbers, size)), calendar


def decode_spelled_dates(
    numbers: np.ndarray, calendar: str
) -> tuple[Int[np.ndarray, "*time"], str]:
    """The seconds and the calendar of numbers that spell a date.

    Such are 20200131, 2020013106, and 20200131.25 with a fraction of a day.
    """
    if numbers.dtype.kind == "f" and numbers.dtype.itemsize < 8:
        raise ValueError("single precision cannot hold a date's eight digits")
    decoded = []
    for number in numbers.ravel():
        digits = str(int(number))
        if len(digits) not in (8, 10, 12, 14):
            raise ValueError(f"{number} spells no date")
        date, clock = digits[:8], digits[8:].ljust(6, "0")
        unit = {8: "days", 10: "hours", 12: "minutes", 14: "seconds"}[len(digits)]
        # The large whole part has cost the fraction its last digits.
        fraction = np.array(round(float(number % 1), 7))
        decoded.append(decode_times(fraction, f"{unit} since {date}T{clock}", calendar))
    return np.reshape([seconds for seconds, _ in decoded], numbers.shape), decoded[0][1]


def _reference_time(text: str, calendar: str) -> tuple[float, str]:
    """The seconds and the calendar of a reference time, of which every part must be understood.

    cftime drops what it does not know, like a bare hour.
    """
    if not (match := _REFERENCE.fullmatch(text)):
        raise ValueError(f"the reference time {text!r} is not understood")
    part = match.groupdict("")
    date = [part["year"], part["month"] or 1, part["day"] or 1]
    clock = [part["hour"], part["minute"], part["second"]]
    if packed := part["packed_date"]:
        date = [packed[:4], packed[4:6], packed[6:]]
    if packed := part["packed_clock"]:
        clock = [packed[:2], packed[2:4], packed[4:]]
    hour, minute, second = (float(number or 0) for number in clock)
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError(f"the reference time {text!r} has no such time of day")
    zone = HOUR * int(part["zone_hours"] or 0) + 60 * int(part["zone_minutes"] or 0)
    zone *= -1 if part["sign"] == "-" else 1
    year, month, day = map(int, date)
    midnight = cftime.num2date(0, f"days since {year:04}-{month:02}-{day:02}", calendar)
    (seconds,), calendar = from_dates(midnight)
    return int(seconds) + HOUR * hour + 60 * minute + second - zone, calendar


def _rounding_error(numbers: np.ndarray, unit: float) -> float:
    """How far the numbers may lie from what was meant: by single precision, or by few decimals."""
    if numbers.dtype.kind != "f" or not numbers.size:
        return 0.0
    single, whole = numbers.astype(np.float32), (numbers == np.rint(numbers)).all()
    error = 0.0
    # Tools often widen single precision, which does not bring its digits back.
    if numbers.dtype.itemsize < 8 or (not whole and (single == numbers).all()):
        error = float(np.spacing(np.abs(single).max()))
    if unit >= DAY and (np.round(numbers, 1) != numbers).any():
        decimals = next((d for d in range(2, 6) if (np.round(numbers, d) == numbers).all()), None)
        error += 0.501 * 10.0**-decimals if decimals else 0
    return error


def _rounded(seconds: Float[np.ndarray, "*time"], error: float) -> Int[np.ndarray, "*time"]:
    """The roundest times that lie within `error` of all `seconds`, and that keep them apart."""
    for step in _ROUND_STEPS if error else ():
        nearest = step * np.rint(seconds / step)
        if (np.abs(nearest - seconds) <= error).all() and (
            np.unique(nearest).size == np.unique(seconds).size
        ):
            return nearest.astype(np.int64)
    return np.rint(seconds).astype(np.int64)
