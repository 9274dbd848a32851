"""Wording that the messages about input files share."""

import logging
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pear_jax.ingestion.readers.series import Contents, Series, Unusable

_log = logging.getLogger(__name__)
_collected: ContextVar[list[str] | None] = ContextVar("skipped", default=None)


class Notices:
    """Says each thing once. A worker only collects them, for the parent to say."""

    def __init__(self, silent: bool = False) -> None:
        self._silent = silent
        self.said: dict[Hashable, tuple[int, str]] = {}

    def once(self, subject: Hashable, level: int, text: str) -> None:
        """Log `text` at `level`, unless something has been said on `subject`."""
        if subject not in self.said:
            self.said[subject] = level, text
            if not self._silent:
                _log.log(level, "%s", text)


def sources_of(series: Iterable[Series | Unusable]) -> str:
    """The first source's name, and how many more there are."""
    first, *others = dict.fromkeys(one.source for one in series)
    return f"{first} (with {len(others)} more)" if others else first


def skipped_lines(contents: Contents) -> Iterator[str]:
    """For each reason, the first thing that the readers passed over, and how many more."""
    for reason, (first, *others) in contents.skipped.items():
        more = f" (with {len(others):,} more)" if others else ""
        yield f"{first}{more}: {reason}"


def report_passed_over(contents: Contents) -> None:
    """Warn of what the readers skipped."""
    for line in skipped_lines(contents):
        _warn(f"skipped {line}")


def report_skipped(causes: Iterable[tuple[str, str]]) -> None:
    """Warn of skipped names, given with their causes: once a cause, as there may be hundreds."""
    names: dict[str, dict[str, None]] = {}
    for name, cause in causes:
        names.setdefault(cause.replace("\n", " "), {})[name] = None
    for cause, group in names.items():
        _warn(f"skipped {', '.join(group)}: {cause}")


@contextmanager
def collecting_skips(warnings: list[str]) -> Iterator[None]:
    """Add what is reported as skipped to `warnings`, and log none of it."""
    token = _collected.set(warnings)
    try:
        yield
    finally:
        _collected.reset(token)


def _warn(text: str) -> None:
    if (warnings := _collected.get()) is None:
        _log.warning("%s", text)
    else:
        warnings.append(text)
