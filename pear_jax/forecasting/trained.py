"""A run as a predictor."""

import logging
from collections.abc import Iterator
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, Int

from pear_jax.data.store import DAILY_MEAN_ATTRS
from pear_jax.data.times import format_duration
from pear_jax.errors import InputError
from pear_jax.forecasting.forecast import ForecastJob
from pear_jax.forecasting.predictor import Predictor
from pear_jax.forecasting.starts import choose_starts, lead_steps
from pear_jax.forecasting.stepper import Forcing, History, State, appended, scaling, stepper_for
from pear_jax.grids import Grid, parse_grid
from pear_jax.ingestion.initial import InitialStates, dataset_states
from pear_jax.ingestion.reading import Reading, ReadingOptions, lists_reading_options
from pear_jax.runs.checkpoints import Which
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.likeness import check_windows, doubts_about, trained_on_daily_means
from pear_jax.runs.mesh import BATCH_AXIS
from pear_jax.runs.run import Run
from pear_jax.runs.weights import weights_of
from pear_jax.storage import PathLike

_log = logging.getLogger(__name__)


def load(run: PathLike | Run, checkpoint: Which = "latest") -> "TrainedPredictor":
    """Open a run for forecasting. `best` is the checkpoint of lowest validation loss."""
    enable_compilation_cache()
    return TrainedPredictor(Run.open(run), checkpoint)


class TrainedPredictor(Predictor):
    """Forecasts with a run's weights, spreading starts and members over this host's devices."""

    def __init__(self, run: Run, checkpoint: Which = "latest") -> None:
        self.run, self.checkpoint = run, checkpoint
        self.stepper = stepper_for(run)
        self.model = run.model(checkpoint)
        self.name = run.name
        self.grid, self.fields, self.step = run.data.grid, run.data.fields, run.data.step
        self.calendar, self.simulated = run.data.calendar, run.data.simulated
        self.units = dict(zip(self.fields.variables, run.data.units, strict=False))
        self.history = run.config.forecast.history
        self.stochastic = run.config.forecast.noise > 0
        self.paired = run.config.forecast.paired
        self._advance = jax.jit(self._spread_step, static_argnums=0)

    def baselines(self) -> list[Predictor]:
        """Further predictors to score beside this one: a hybrid's core alone."""
        return self.stepper.baselines()

    def identity(self) -> list[object]:
        """What must be equal on hosts that split the forecasts, the weights included."""
        return [*super().identity(), *map(np.asarray, weights_of(self.model).values())]

    @lists_reading_options
    def __call__(
        self,
        states: xr.Dataset,
        lead: str | None = None,
        *,
        start: str | None = None,
        end: str | None = None,
        grid: str | float | Grid | None = None,
        members: int | None = None,
        seed: int = 0,
        **reading: Unpack[ReadingOptions],
    ) -> xr.Dataset:
        """Forecast in memory from a dataset, which is read as `ingest` reads a file.

        By default this takes one step from the newest time. The options are those of `forecast`.
        """
        lead = lead or format_duration(self.step)
        method, options = self.run.data.method, Reading(**reading)
        windows = dict(self.run.data.windows)
        source = dataset_states(states, self.grid, self.fields, method, options, windows)
        return self.job(source, start, end, lead, grid, members, seed).to_dataset()

    def job(
        self,
        states: InitialStates,
        start: str | None,
        end: str | None,
        lead: str,
        grid: str | float | Grid | None,
        members: int | None,
        seed: int,
    ) -> ForecastJob:
        """Check a request for forecasts, and return the job that makes them."""
        self._check_like_training(states)
        steps = lead_steps(lead, self.step)
        starts = choose_starts(
            states.times, states.calendar, start, end, self.history, self.step, states.source
        )
        attrs = {"source": f"pear-jax run {self.name}"}
        if self.simulated or states.simulated:
            attrs["simulated"] = "true"
        if trained_on_daily_means(self.run):
            attrs |= DAILY_MEAN_ATTRS
        return ForecastJob(
            predictor=self,
            read=lambda position: states.read(starts[position]),
            times=states.times[starts[:, -1]],
            calendar=states.calendar,
            steps=steps,
            grid=self.grid if grid is None else parse_grid(grid),
            members=members,
            seed=seed,
            units=self.units,
            attrs=attrs,
        )

    def rollout(
        self,
        states: Float[np.ndarray, "start history channel cell"],
        times: Int[np.ndarray, "start"],
        steps: int,
        *,
        members: int = 1,
        seed: int = 0,
    ) -> Iterator[Float[np.ndarray, "start member channel cell"]]:
        """Yield the state after each step, in physical units.

        `states` runs from oldest to newest, and `times` belongs to the newest.
        """
        if members > 1 and not self.stochastic:
            raise InputError(
                f"{self.run.path} has no noise inputs, so its members would all be the same.\n"
                "Drop --members, or train an ensemble config such as pear_ensemble_small."
            )
        count = len(times) * members
        devices = jax.local_devices()[:count]
        mesh = Mesh(devices, (BATCH_AXIS,))
        # The last row is repeated until the devices are evenly filled, and dropped again below.
        padding = -count % len(devices)
        rows = np.minimum(np.arange(count + padding), count - 1)
        start, member = np.divmod(rows, members)
        normalised = self.run.statistics.normalise(np.asarray(states, np.float32))
        history = jax.device_put(normalised[start], NamedSharding(mesh, PartitionSpec(BATCH_AXIS)))
        model = jax.device_put(self.model, NamedSharding(mesh, PartitionSpec()))
        for step in range(steps):
            now = np.asarray(times) + step * self.step
            identity = _noise_identity(seed, times[start], member, step)
            forcings = self.run.forcings(now)[start]
            after, state = self._advance(mesh, model, history, forcings, identity)
            if not np.isfinite(np.asarray(state)).all():
                self.stepper.explain_failure(np.asarray(history), now[start])
            history = after
            yield np.asarray(state)[:count].reshape(len(times), members, *state.shape[1:])

    def trajectory(
        self,
        states: Float[ArrayLike, "start history channel cell"],
        times: Int[np.ndarray, "start"],
        steps: int,
        *,
        member: int = 0,
        seed: int = 0,
    ) -> Float[Array, "start step channel cell"]:
        """The states of `rollout`, in physical units, as a function that JAX can differentiate.

        Only `states` may be traced. Reverse mode recomputes each step, so it needs the memory of
        one step and of the states.
        """
        times, shape = np.asarray(times), (self.history, self.fields.size, self.grid.size)
        if times.dtype.kind not in "iu":
            raise InputError(
                f"`times` holds {times.dtype}.\nPass whole seconds since 1970, as in `Store.times`."
            )
        if times.ndim != 1 or np.shape(states) != (len(times), *shape) or steps < 1:
            raise InputError(
                f"`states` has the shape {np.shape(states)}, `times` {times.shape}, and `steps` is "
                f"{steps}.\nPass (start, {str(shape)[1:]}, a time for each start, and 1 or more."
            )
        forcings = np.stack([self.run.forcings(times + n * self.step) for n in range(steps)])
        identities = np.stack([_noise_identity(seed, times, member, n) for n in range(steps)])

        @partial(jax.checkpoint, prevent_cse=False)
        def advance(history: History, inputs: tuple[Forcing, Array]) -> tuple[History, State]:
            return self._step(self.model, history, *inputs)

        history = self.run.statistics.normalise(jnp.asarray(states, jnp.float32))
        return jax.lax.scan(advance, history, (forcings, identities))[1].swapaxes(0, 1)

    def _check_like_training(self, states: InitialStates) -> None:
        seasonal = {"solar", "season"} & set(self.run.config.forecast.forcings)
        if seasonal and states.calendar != self.calendar:
            raise InputError(
                f"{states.source} has the {states.calendar} calendar, and {self.run.path} "
                f"learned its seasons in the {self.calendar} one.\nUse data in that calendar."
            )
        check_windows(self.run, states.source, states.windows)
        for doubt in doubts_about(self.run, states.source, states.daily_mean, states.units):
            _log.warning(doubt)

    def _spread_step(self, mesh: Mesh, *arguments: Any) -> tuple[History, State]:
        split = PartitionSpec(BATCH_AXIS)
        specs = (PartitionSpec(), split, split, split)
        spread = jax.shard_map(
            self._step, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
        return spread(*arguments)

    def _step(
        self, model: Any, history: History, forcings: Forcing, identity: Int[Array, "batch 4"]
    ) -> tuple[History, State]:
        settings, (seed, start, member, step) = self.run.config.forecast, identity.T
        draw, opposite = jnp.divmod(member, 2 if settings.paired else 1)
        keys = jax.vmap(jax.random.key)(seed)
        for numbers in (start, draw, step):
            keys = jax.vmap(jax.random.fold_in)(keys, numbers)
        plain = not settings.paired and settings.inflation == 1
        scale = None if plain else settings.inflation * jnp.where(opposite, -1, 1)
        state = self.stepper(model, history, forcings, keys, **scaling(scale))
        return appended(history, state), self.run.statistics.denormalise(state)


def _noise_identity(
    seed: int, times: Int[np.ndarray, "batch"], member: Int[np.ndarray, "batch"] | int, step: int
) -> Int[np.ndarray, "batch 4"]:
    """What seeds a member's noise: what it forecasts, and not what shares its batch."""
    return np.stack(np.broadcast_arrays(seed, times // 60, member, step), axis=1).astype("uint32")
