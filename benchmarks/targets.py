"""Ratios of two measurements from one run, as rows that say whether their target is met."""

from benchmarks.commands import Cost

Row = dict[str, object]

_MOST_TIME, _MOST_MEMORY = 11, 1.5
"""At ten times the size."""


def speed_up(what: str, first: float, second: float, target: float) -> Row:
    """The row of `first / second`, in seconds, which is to be at least `target`."""
    return _row(what, first, second, first / second, met=first / second >= target)


def growth(what: str, small: dict[str, Cost], large: dict[str, Cost]) -> list[Row]:
    """A row for each step, of its cost at ten times the size."""
    rows = []
    for step, before in small.items():
        after = large[step]
        time, memory = after.seconds / before.seconds, after.megabytes / before.megabytes
        met = time <= _MOST_TIME and memory <= _MOST_MEMORY
        row = _row(f"{step}, {what}", before.seconds, after.seconds, time, met)
        rows.append(row | {"MB": after.megabytes, "memory ratio": memory})
    return rows


def _row(what: str, first: float, second: float, ratio: float, met: bool) -> Row:
    return {"what": what, "first (s)": first, "second (s)": second, "ratio": ratio, "met": met}
