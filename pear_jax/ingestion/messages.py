"""Wording that the messages about input files share."""

import logging
from collections.abc import Iterable

from pear_jax.ingestion.readers.series import Series, Unusable

_log = logging.getLogger(__name__)


def sources_of(series: Iterable[Series | Unusable]) -> str:
    first, *others = dict.fromkeys(one.source for one in series)
    return f"{first} (with {len(others)} more)" if others else first


def report_skipped(causes: Iterable[tuple[str, str]]) -> None:
    """From pairs of a name and a cause: one warning per cause, as there may be hundreds."""
    names: dict[str, dict[str, None]] = {}
    for name, cause in causes:
        names.setdefault(cause.replace("\n", " "), {})[name] = None
    for cause, group in names.items():
        _log.warning("skipped %s: %s", ", ".join(group), cause)
