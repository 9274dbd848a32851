"""Counts, lists and sizes as messages spell them."""

from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    """A count with its noun, like `1 time` or `1,200 times`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(numbers: Iterable[float]) -> str:
    """Numbers in ascending order, with commas between them."""
    return ", ".join(f"{number:g}" for number in sorted(numbers))


def in_bytes(size: float) -> str:
    """A size in the largest unit that it fills, like `1.5 GB`."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def in_time(seconds: float) -> str:
    """A duration, rounded to suit its length."""
    for unit, scale in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * scale:
            return f"{seconds / scale:.1f} {unit}"
    return f"{seconds:.0f} s"


def first_line(error: Exception) -> str:
    """What an error says first, without a full stop."""
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
