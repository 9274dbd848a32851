"""The stream of forecasts and truths that every score and diagnostic watches."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from pear_jax.data.fields import channel_name
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.times import HOUR
from pear_jax.forecasting.host_group import ALONE, HostGroup
from pear_jax.progress import progress_bar
from pear_jax.verification.schedule import Schedule
from pear_jax.verification.scored_models import TRUTH, ScoredModel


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
    """By the index of the model; those that step over this lead are absent."""


class Observer(Protocol):
    """Reduces the stream to a result whose size does not depend on its length."""

    def add(self, case: Case) -> None:
        """Take in one case."""

    def sums(self) -> list[np.ndarray]:
        """All that `add` changes. Adding those of several hosts in place gives the whole."""

    def result(self) -> xr.Dataset:
        """The scores or diagnostics of all cases so far."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The models to score, their truth, and the starts and leads. References come last."""

    models: Sequence[ScoredModel]
    truth: RegriddedStates
    schedule: Schedule

    @cached_property
    def sources(self) -> list[str]:
        """The names whose states are diagnosed: the models but for references, then the truth."""
        return [*(each.name for each in self.models if each.role != "reference"), TRUTH]

    def states(self, case: Case) -> dict[int, Float[np.ndarray, "channel cell"]]:
        """Each source's state. An ensemble gives its first member: its mean is no weather."""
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
        """The states by source and detail lead, if costly diagnostics look at this case."""
        detail = self.detail(case)
        if detail is None or case.start not in self.schedule.sampled_starts(case.lead):
            return {}
        return {(source, detail): state for source, state in self.states(case).items()}

    def coords(self) -> dict[str, Any]:
        """The coordinates of the dataset of scores."""
        channels, store = self.truth.fields.channels, self.truth.store
        levels = [np.nan if level is None else float(level) for _, level in channels]
        return {
            "model": [model.name for model in self.models],
            "role": ("model", [model.role for model in self.models]),
            "members": ("model", [model.members for model in self.models]),
            "model_grid": ("model", [model.grid_name for model in self.models]),
            "step_hours": ("model", [model.predictor.step / HOUR for model in self.models]),
            "trained": ("model", list(map(_training_period, self.models))),
            "source": self.sources,
            "field": list(map(channel_name, channels)),
            "variable": ("field", [name for name, _ in channels]),
            "level": ("field", levels, {"units": "hPa"}),
            "units": ("field", [store.units(name) or "" for name, _ in channels]),
            "lead_hours": self.schedule.leads / HOUR,
            "detail_hours": np.array(self.schedule.detail_leads) / HOUR,
        }

    def cases(self, batch_size: int, seed: int, group: HostGroup = ALONE) -> Iterator[Case]:
        """Step all models side by side, a batch of starts at a time, so they share each truth.

        Each host takes consecutive starts, whose truths are mostly the same.
        """
        own = group.share(self.schedule.starts.size)
        if not own:
            return
        rows, columns = self.schedule.verified[own.start : own.stop].nonzero()
        for model in self.models:
            model.expect(self.schedule.starts[own.start + rows], self.schedule.leads[columns])
        size = math.ceil(len(own) / math.ceil(len(own) / batch_size))
        total, done = int(self.schedule.verified[own.start : own.stop].sum()), 0
        with progress_bar("Scoring forecasts", total) as update:
            for first in range(0, len(own), size):
                batch = own[first : first + size]
                self._announce(batch, size, own[first + size :])
                for case in self._batch_cases(batch, size, seed):
                    yield case
                    done += 1
                    update(done, "")
                group.check_alive()

    def _batch_cases(self, batch: range, size: int, seed: int) -> Iterator[Case]:
        times, leads = self._start_times(batch, size), self.schedule.leads
        wanted = self.schedule.verified[batch]
        initial = list(map(self.truth.at, times))
        reached = np.flatnonzero(wanted.any(axis=0))
        streams = [each.forecasts(times, leads[reached], seed) for each in self.models]
        for lead, *states in zip(reached.tolist(), *streams, strict=True):
            for row in np.flatnonzero(wanted[:, lead]).tolist():
                time = int(times[row] + leads[lead])
                made = {i: members[row] for i, members in enumerate(states) if members is not None}
                yield Case(batch[row], lead, time, initial[row], self.truth.at(time), made)

    def _start_times(self, batch: range, size: int) -> Int[np.ndarray, "start"]:
        """A batch's start times. The last is repeated up to `size`, to spare a compilation."""
        return self.schedule.starts[np.minimum(batch.start + np.arange(size), batch[-1])]

    def _announce(self, batch: range, size: int, rest: range) -> None:
        """Tell each store what this batch will read, and what the `rest` will read again."""
        starts, leads = self.schedule.starts, self.schedule.leads
        past = max(each.predictor.step * (each.predictor.history - 1) for each in self.models)
        horizon = int(np.searchsorted(starts, starts[batch[-1]] + leads[-1] + past, "right"))
        near = rest[: horizon - batch.stop]
        later = self._reads(near, len(near)) if near else {}
        for states, times in self._reads(batch, size).items():
            states.expect(times, later.get(states, ()))

    def _reads(self, batch: range, size: int) -> dict[RegriddedStates, list[int]]:
        """The times that `_batch_cases` asks of each store, in its order."""
        times, schedule = self._start_times(batch, size), self.schedule
        reads = defaultdict(list, {self.truth: times.tolist()})
        for model in self.models:
            reads[model.inputs] += model.input_times(times).ravel().tolist()
        valid = schedule.leads[:, None] + schedule.starts[batch]
        reads[self.truth] += valid[schedule.verified[batch].T].tolist()
        return reads


def _training_period(model: ScoredModel) -> str:
    return model.run.data.train.format(model.run.data.calendar) if model.run else ""


class RunningMean:
    """Means in each slot of a table; NaN in a slot that got nothing."""

    def __init__(self, slots: tuple[int, ...], shape: tuple[int, ...]) -> None:
        self._sums = np.zeros((*slots, *shape))
        self._counts = np.zeros((*slots, *[1] * len(shape)))

    def add(self, slot: tuple[int, ...], value: np.ndarray) -> None:
        self._sums[slot] += value
        self._counts[slot] += 1

    def sums(self) -> list[np.ndarray]:
        return [self._sums, self._counts]

    def mean(self) -> np.ndarray:
        usable = np.isfinite(self._sums) & (self._counts > 0)
        return self._sums / np.where(usable, self._counts, np.nan)
