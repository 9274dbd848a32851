"""The stream of forecasts and truths that every score and diagnostic watches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr
from jaxtyping import Float

from pear_jax.data.fields import channel_name
from pear_jax.data.times import HOUR, usual_step
from pear_jax.progress import progress_bar
from pear_jax.verification.entrants import TRUTH, Entrant
from pear_jax.verification.schedule import Schedule
from pear_jax.verification.states import States


@dataclass(frozen=True, eq=False)
class Case:
    """What all models said from one start at one lead, and what happened."""

    start: int
    lead: int
    """Both index the schedule."""
    time: int
    initial: Float[np.ndarray, "channel cell"]
    truth: Float[np.ndarray, "channel cell"]
    forecasts: dict[int, Float[np.ndarray, "member channel cell"]]
    """By the index of the entrant; those that step over this lead are absent."""


class Observer(Protocol):
    """Reduces the stream to a result whose size does not depend on its length."""

    def add(self, case: Case) -> None: ...

    def result(self) -> xr.Dataset: ...


@dataclass(frozen=True, eq=False)
class Contest:
    """Who is scored, when, and against what. References come last among the entrants."""

    entrants: Sequence[Entrant]
    truth: States
    schedule: Schedule

    @cached_property
    def sources(self) -> list[str]:
        """Whose states are diagnosed: the entrants but for the references, and then the truth."""
        return [*(each.name for each in self.entrants if each.role != "reference"), TRUTH]

    def states(self, case: Case) -> dict[int, Float[np.ndarray, "channel cell"]]:
        """By source. An ensemble gives its first member, as its mean is no possible weather."""
        last = len(self.sources) - 1
        first = {index: members[0] for index, members in case.forecasts.items() if index < last}
        return first | {last: case.truth}

    def detail(self, case: Case) -> int | None:
        """The case's place among the detail leads, if it has one."""
        lead, details = self.schedule.leads[case.lead], self.schedule.detail_leads
        return details.index(lead) if lead in details else None

    def sampled_states(
        self, case: Case
    ) -> dict[tuple[int, int], Float[np.ndarray, "channel cell"]]:
        """By source and detail lead, for the few cases that costly diagnostics look at."""
        detail = self.detail(case)
        if detail is None or case.start not in self.schedule.sampled_starts(case.lead):
            return {}
        return {(source, detail): state for source, state in self.states(case).items()}

    def coords(self) -> dict[str, Any]:
        channels, store = self.truth.fields.channels, self.truth.store
        levels = [np.nan if level is None else float(level) for _, level in channels]
        return {
            "model": [entrant.name for entrant in self.entrants],
            "role": ("model", [entrant.role for entrant in self.entrants]),
            "members": ("model", [entrant.members for entrant in self.entrants]),
            "model_grid": ("model", [str(entrant.predictor.grid) for entrant in self.entrants]),
            "step_hours": ("model", [entrant.predictor.step / HOUR for entrant in self.entrants]),
            "trained": ("model", list(map(_training_period, self.entrants))),
            "source": self.sources,
            "field": list(map(channel_name, channels)),
            "variable": ("field", [name for name, _ in channels]),
            "level": ("field", levels, {"units": "hPa"}),
            "units": ("field", [store.units(name) or "" for name, _ in channels]),
            "lead_hours": self.schedule.leads / HOUR,
            "detail_hours": np.array(self.schedule.detail_leads) / HOUR,
        }

    def cases(self, batch_size: int, seed: int) -> Iterator[Case]:
        """Step all models side by side, a batch of starts at a time, so they share each truth."""
        starts, leads, verified = self.schedule.starts, self.schedule.leads, self.schedule.verified
        batches = math.ceil(starts.size / batch_size)
        size = math.ceil(starts.size / batches)
        self._size_caches(size)
        done = 0
        with progress_bar("Scoring forecasts", int(verified.sum())) as update:
            for first in range(0, starts.size, size):
                wanted = verified[first : first + size]
                # The last start is repeated to fill its batch, which spares a compilation.
                times = starts[np.minimum(first + np.arange(size), starts.size - 1)]
                initial = list(map(self.truth.at, times))
                reached = np.flatnonzero(wanted.any(axis=0))
                streams = [each.forecasts(times, leads[reached], seed) for each in self.entrants]
                for lead, *states in zip(reached.tolist(), *streams, strict=True):
                    for row in np.flatnonzero(wanted[:, lead]).tolist():
                        time = int(times[row] + leads[lead])
                        made = {
                            i: batch[row] for i, batch in enumerate(states) if batch is not None
                        }
                        yield Case(first + row, lead, time, initial[row], self.truth.at(time), made)
                        done += 1
                        update(done, "")

    def _size_caches(self, batch_size: int) -> None:
        """Room for all that one batch reads, most of which the next batch needs again."""
        starts, store = self.schedule.starts, self.truth.store
        history = max(entrant.predictor.history for entrant in self.entrants)
        for entrant in self.entrants:
            entrant.inputs.keep(batch_size + history)
        span = batch_size * (usual_step(starts) or 0) + int(self.schedule.leads[-1])
        self.truth.keep(batch_size + history + span // (usual_step(store.times) or span))


def _training_period(entrant: Entrant) -> str:
    return entrant.run.data.train.format(entrant.run.data.calendar) if entrant.run else ""


class RunningMean:
    """Means in each slot of a table; NaN in a slot that got nothing."""

    def __init__(self, slots: tuple[int, ...], shape: tuple[int, ...]) -> None:
        self._sums = np.zeros((*slots, *shape))
        self._counts = np.zeros((*slots, *[1] * len(shape)))

    def add(self, slot: tuple[int, ...], value: np.ndarray) -> None:
        self._sums[slot] += value
        self._counts[slot] += 1

    def mean(self) -> np.ndarray:
        usable = np.isfinite(self._sums) & (self._counts > 0)
        return self._sums / np.where(usable, self._counts, np.nan)
