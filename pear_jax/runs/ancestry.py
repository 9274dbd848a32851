"""The runs whose weights a run inherited, and so whose training times it has seen."""

import dataclasses
import logging
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from pear_jax.errors import InputError
from pear_jax.runs.likeness import kind_of_states, trained_on_daily_means
from pear_jax.runs.run import Ancestor, Run
from pear_jax.storage import Location, locate

_log = logging.getLogger(__name__)


def descended_from(run: Run, parent: Run) -> Run:
    """`run`, with a record of `parent` and its ancestors that outlasts their folders."""
    before, now = trained_on_daily_means(parent), run.data.daily_mean
    if before is not None and now is not None and before != now:
        _log.warning(
            "%s was trained on %s, and its weights now learn from %s.",
            parent.path, kind_of_states(before), kind_of_states(now),
        )  # fmt: skip
    ancestors = Ancestor(parent.name, parent.data), *ancestors_of(parent)
    return dataclasses.replace(run, ancestors=ancestors)


def ancestors_of(run: Run) -> tuple[Ancestor, ...]:
    """The runs whose weights `run` inherited, the parent first.

    A run of format 1 only names its parent, which is then looked for.
    """
    found: list[Ancestor] = []
    visited = [run.path.resolve()]
    while (named := run.config.training.init_from) and not run.ancestors:
        parent = _find_parent(run, locate(named), visited)
        if parent is None:
            return (*found, Ancestor(named, None))
        found.append(Ancestor(parent.name, parent.data))
        visited.append(parent.path.resolve())
        run = parent
    return (*found, *run.ancestors)


def _find_parent(run: Run, named: Location, visited: Collection[Location]) -> Run | None:
    """Look for the parent where it was named, then beside `run`: both may have moved."""
    for place in (named, run.path.resolve().parent / named.name):
        with suppress(InputError, OSError):
            other = Run.open(place)
            # The statistics are inherited, which tells the parent from a run that replaced it.
            inherited = np.array_equal(other.statistics.centre, run.statistics.centre)
            if inherited and place.resolve() not in visited:
                return other
    return None
