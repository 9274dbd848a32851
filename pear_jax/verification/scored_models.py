"""Models of any grid, step and variables, brought to the terms on which they are scored."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from pear_jax.data.fields import Channel, Fields
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.store import Store
from pear_jax.data.times import Period, format_duration
from pear_jax.errors import InputError
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids.regrid import Method, Regridder, regridder
from pear_jax.verification.baselines.references import CLIMATOLOGY, PERSISTENCE
from pear_jax.verification.file_forecasts import FileForecast, enclosing, files_among

if TYPE_CHECKING:
    from pear_jax.runs.run import Run

TRUTH = "truth"
_RESERVED = (TRUTH, PERSISTENCE, CLIMATOLOGY, "ridge_1", "ridge_2")
Role = Literal["model", "baseline", "reference"]
"""References are the statistical baselines, whose physics is not worth diagnosing."""


@dataclass(eq=False)
class ScoredModel:
    """A predictor with the states that it starts from, and those that it is scored against."""

    name: str
    role: Role
    predictor: Predictor
    inputs: RegriddedStates
    truth: RegriddedStates
    members: int = 1
    failure: str | None = None
    """What the predictor said when it blew up, from the earliest start that did."""
    failed_start: int | None = None

    @property
    def run(self) -> "Run | None":
        return run_of(self.predictor)

    @property
    def forecast_channels(self) -> Bool[np.ndarray, "channel"]:
        """Which of the truth's channels this model forecasts."""
        own = set(self.predictor.fields.channels)
        return np.array([channel in own for channel in self.truth.fields.channels])

    def possible_starts(self, times: Int[np.ndarray, "time"]) -> Int[np.ndarray, "start"]:
        """Those of `times` for which the store holds every input."""
        store, predictor = self.inputs.store, self.predictor
        possible = times[np.isin(self.input_times(times), store.times).all(axis=1)]
        if not possible.size:
            raise InputError(
                f"{self.name} starts from {predictor.history} time(s), "
                f"{format_duration(predictor.step)} apart, and {store.path} has them for no start "
                "in the period.\nGive data at that step, or choose another --period."
            )
        return possible

    @property
    def grid_name(self) -> str:
        return str(self.predictor.grid)

    def holds(
        self, starts: Int[np.ndarray, "start"], leads: Int[np.ndarray, "lead"]
    ) -> Bool[np.ndarray, "start lead"]:
        """Where this model has a forecast, of starts that are possible for it."""
        return np.broadcast_to(leads % self.predictor.step == 0, (starts.size, leads.size))

    def expect(self, starts: Int[np.ndarray, "pair"], leads: Int[np.ndarray, "pair"]) -> None:
        """Hear which forecasts this host will score."""

    def input_times(self, starts: Int[np.ndarray, "start"]) -> Int[np.ndarray, "start history"]:
        """The times of the states behind each start, the oldest first."""
        return starts[:, None] + self.predictor.step * np.arange(1 - self.predictor.history, 1)

    def record_failure(self, start: int, message: str) -> None:
        """Note a forecast that blew up, unless one from an earlier start did too."""
        if self.failed_start is None or start < self.failed_start:
            self.failed_start, self.failure = start, message

    def forecasts(
        self, starts: Int[np.ndarray, "start"], leads: Int[np.ndarray, "lead"], seed: int
    ) -> Iterator[Float[np.ndarray, "start member channel cell"] | None]:
        """Yield at each of `leads`, on the truth's grid and fields; None between own steps."""
        predictor, wanted = self.predictor, leads.tolist()
        inputs = np.array([list(map(self.inputs.at, row)) for row in self.input_times(starts)])
        states = self._rollout(inputs, starts, wanted[-1] // predictor.step, seed)
        reached = 0
        for lead in wanted:
            if lead % predictor.step:
                yield None
                continue
            skipped, reached = (lead - reached) // predictor.step - 1, lead
            yield self._conform(next(itertools.islice(states, skipped, None)))

    @cached_property
    def _regrid(self) -> Regridder | None:
        own, scoring = self.predictor.grid, self.truth.grid
        return None if own == scoring else regridder(own, scoring)

    def _rollout(
        self,
        inputs: Float[np.ndarray, "start history channel cell"],
        starts: Int[np.ndarray, "start"],
        steps: int,
        seed: int,
    ) -> Iterator[Float[np.ndarray, "start member channel cell"]]:
        """Roll out a batch. A forecast that blows up is NaN from there on, and spoils no other."""
        done = 0
        try:
            for states in self.predictor.rollout(
                inputs, starts, steps, members=self.members, seed=seed
            ):
                yield states
                done += 1
        except FloatingPointError as error:
            message = str(error).partition("\n")[0]
        else:
            return
        if len(starts) == 1:
            self.record_failure(int(starts[0]), message)
            shape = (1, self.members, *inputs.shape[2:])
            yield from itertools.repeat(np.full(shape, np.nan, np.float32), steps - done)
            return
        rows = range(len(starts))
        alone = [self._rollout(inputs[[row]], starts[[row]], steps, seed) for row in rows]
        together = map(np.concatenate, zip(*alone, strict=True))
        yield from itertools.islice(together, done, None)

    def _conform(
        self, states: Float[np.ndarray, "start member own_channel own_cell"]
    ) -> Float[np.ndarray, "start member channel cell"]:
        """Bring states to the truth's channels and grid."""
        states = on_channels(states, self.predictor.fields.channels, self.truth.fields)
        return np.asarray(self._regrid(states) if self._regrid else states, np.float32)


class ScoredFile(ScoredModel):
    """A model whose forecasts are read, at the starts and leads that its file has."""

    predictor: FileForecast

    @property
    def grid_name(self) -> str:
        return str(self.predictor.index.layout.grid)

    def possible_starts(self, times: Int[np.ndarray, "time"]) -> Int[np.ndarray, "start"]:
        own, calendar = self.predictor.starts, self.truth.store.calendar
        if not (possible := times[np.isin(times, own)]).size:
            raise InputError(
                f"{self.predictor.index.source} starts in "
                f"{Period(own[0], own[-1]).format(calendar)}, and at none of the times in "
                f"{Period(times[0], times[-1]).format(calendar)} that the truth and the other "
                "models have.\nChange --period, give data of those times, or score it apart."
            )
        return possible

    def holds(
        self, starts: Int[np.ndarray, "start"], leads: Int[np.ndarray, "lead"]
    ) -> Bool[np.ndarray, "start lead"]:
        return self.predictor.holds(starts, leads)

    def expect(self, starts: Int[np.ndarray, "pair"], leads: Int[np.ndarray, "pair"]) -> None:
        self.predictor.reader.expect(starts, leads)

    def forecasts(
        self, starts: Int[np.ndarray, "start"], leads: Int[np.ndarray, "lead"], seed: int
    ) -> Iterator[Float[np.ndarray, "start member channel cell"]]:
        """Read only what is expected. The rest, and the repeats that fill a batch, are NaN."""
        reader, rows = self.predictor.reader, np.unique(starts, return_index=True)[1]
        for lead in leads.tolist():
            wanted = rows[reader.is_expected(starts[rows], lead)]
            states = reader.read(starts[wanted], lead)
            if reader.first_gap:
                self.record_failure(*reader.first_gap)
            if wanted.size < starts.size:
                read, states = states, np.full((starts.size, *states.shape[1:]), np.nan, np.float32)
                states[wanted] = read
            yield on_channels(states, self.predictor.channels, self.truth.fields)


def on_channels(
    states: Float[np.ndarray, "*batch own_channel cell"], own: Sequence[Channel], fields: Fields
) -> Float[np.ndarray, "*batch channel cell"]:
    """Pick the channels of `fields`, with NaN for those that are not among the `own`."""
    if tuple(own) == fields.channels:
        return states
    position = {channel: index for index, channel in enumerate(own)}
    picked = np.full((*states.shape[:-2], fields.size, states.shape[-1]), np.nan, np.float32)
    for index, channel in enumerate(fields.channels):
        if channel in position:
            picked[..., index, :] = states[..., position[channel], :]
    return picked


def run_of(predictor: Predictor) -> "Run | None":
    """The run behind a predictor, if there is one."""
    return getattr(predictor, "run", None)


def scored_models(
    predictors: Sequence[Predictor], stores: Sequence[Store], truth: RegriddedStates, members: int
) -> list[ScoredModel]:
    """The predictors and the baselines that they bring, each under a name of its own.

    A run's initial states, and those of its baselines, are regridded as its training data were.
    """
    methods = [_method_for(predictor, stores) for predictor in predictors]
    extra = {
        (baseline.name, baseline.grid, baseline.fields, baseline.step, method): baseline
        for predictor, method in zip(predictors, methods, strict=True)
        for baseline in predictor.baselines()
    }
    everyone = [*predictors, *extra.values()]
    methods += [key[-1] for key in extra]
    shared = {(truth.store.path, truth.grid, truth.fields, "auto"): truth}
    models: list[ScoredModel] = []
    for predictor, name, method in zip(everyone, _distinct_names(everyone), methods, strict=True):
        if isinstance(predictor, FileForecast):
            size = len(predictor.index.members)
            models.append(ScoredFile(name, "model", predictor, truth, truth, size))
            continue
        store = _store_for(predictor, stores)
        key = (store.path, predictor.grid, predictor.fields, method)
        if key not in shared:
            shared[key] = RegriddedStates(store, predictor.grid, predictor.fields, method)
        role: Role = "model" if len(models) < len(predictors) else "baseline"
        size = members if predictor.stochastic else 1
        models.append(ScoredModel(name, role, predictor, shared[key], truth, size))
    return models


def reference(predictor: Predictor, truth: RegriddedStates) -> ScoredModel:
    """A statistical baseline as a scored model, which starts from the truth's own states."""
    return ScoredModel(predictor.name, "reference", predictor, truth, truth)


def scored_fields(predictors: Sequence[Predictor], truth: Store) -> Fields:
    """All that any predictor forecasts, in the order of the store."""
    wanted = [predictor.fields for predictor in predictors] or [truth.fields]
    for fields in wanted:
        fields.positions_in(truth.fields, truth.path)
    return enclosing({channel for fields in wanted for channel in fields.channels}, truth.fields)


def _store_for(predictor: Predictor, stores: Sequence[Store]) -> Store:
    """A store on the predictor's own grid if there is one, else the first."""
    needed = set(predictor.fields.channels)
    own = (s for s in stores if s.grid == predictor.grid and needed <= set(s.fields.channels))
    return next(own, stores[0])


def _method_for(predictor: Predictor, stores: Sequence[Store]) -> Method:
    """How a predictor's inputs are regridded; `auto` if they are not, so models share them."""
    run, regridded = run_of(predictor), _store_for(predictor, stores).grid != predictor.grid
    return run.data.method if run and regridded else "auto"


def _distinct_names(predictors: Sequence[Predictor]) -> list[str]:
    plain = [_file_name(predictor, predictors) for predictor in predictors]
    taken = list(_RESERVED)
    for predictor, name in zip(predictors, plain, strict=True):
        if plain.count(name) > 1 and (run := run_of(predictor)):
            name = f"{run.path.resolve().parent.name}/{name}"
        distinct, number = name, 1
        while distinct in taken:
            number += 1
            distinct = f"{name} ({number})"
        taken.append(distinct)
    return taken[len(_RESERVED) :]


def _file_name(predictor: Predictor, everyone: Sequence[Predictor]) -> str:
    """A file whose stem is taken keeps its extension, or else gets its folder."""
    rivals = [
        other for other in everyone if other is not predictor and other.name == predictor.name
    ]
    if not (isinstance(predictor, FileForecast) and rivals):
        return predictor.name
    path = predictor.path
    if path.suffix and all(other.path.name != path.name for other in files_among(rivals)):
        return path.name
    return f"{path.parent.name}/{path.stem}"
