"""The one training loop."""

import dataclasses
import logging
import math
import signal
from contextlib import ExitStack

import jax
import numpy as np
from jax.sharding import Mesh

from pear_jax.data.loader import Samples, shuffled_batches
from pear_jax.data.store import Store
from pear_jax.data.times import format_time
from pear_jax.kernels import describe_backend
from pear_jax.progress import Update, progress_bar
from pear_jax.runs.checkpoints import Progress
from pear_jax.runs.hosts import (
    DeferredError,
    connect_devices,
    is_first_host,
    together,
    wait_for_hosts,
)
from pear_jax.runs.run import Run, check_weights_fit
from pear_jax.training.feed import device_batches, outlasting_errors, to_devices
from pear_jax.training.metrics import Metrics, Row
from pear_jax.training.optimisers import Phase, learning_rate, phases
from pear_jax.training.preparation import initial_model
from pear_jax.training.profiling import Profile
from pear_jax.training.saving import Saver, from_items
from pear_jax.training.speed import Speed, Speedometer
from pear_jax.training.step import StepReport, Steps
from pear_jax.training.stopping import StopRequest
from pear_jax.training.tasks import task_for
from pear_jax.wording import counted

_VALIDATIONS = 10
_MOST_STEPS_BETWEEN_VALIDATIONS = 5000
_SECONDS_BETWEEN_SPEEDS = 60

_log = logging.getLogger(__name__)


class Trainer:
    """Takes a run from the checkpoint at `step` (0 for none) to its last step."""

    def __init__(self, run: Run, store: Store, mesh: Mesh, step: int) -> None:
        self.store, self.task = store, task_for(run)
        self.steps = Steps(self.task, mesh)
        self.recipe, self.execution = run.config.training, run.config.execution
        self.total = self.recipe.steps or 0
        # Short runs are not worth ten validations.
        usual = min(max(self.total // _VALIDATIONS, 100), _MOST_STEPS_BETWEEN_VALIDATIONS)
        self.validate_every = self.execution.validate_every or usual
        if step:
            self.progress, items = run.checkpoints.read(step, "model", "training")
            check_weights_fit(run, self.steps.template, items["model"])
            state = from_items(items, self.steps.state_shapes)
        else:
            self.progress, state = Progress(), self.steps.initial_state(initial_model(self.task))
        self.state = to_devices(state, self.steps.state_shardings)
        self._deferred = DeferredError()
        self._stop_flags = [
            to_devices(np.full(mesh.size, flag), self.steps.flag_sharding) for flag in (False, True)
        ]

    def run(self) -> None:
        """Train through the remaining stages."""
        run = self.task.run
        if self.progress.step == self.total:
            _log.info("%s has already taken its %d steps.", run.path, self.total)
            return
        self._announce()
        with ExitStack() as stack:
            stack.enter_context(together())
            connect_devices(self.steps.mesh)
            self.metrics = self.profile = None
            if is_first_host():
                self.metrics = stack.enter_context(Metrics(run.path, self.progress.step))
                left, length = range(self.progress.step, self.total), self.execution.profile_steps
                self.profile = stack.enter_context(Profile(self.metrics.tensorboard, left, length))
            show = stack.enter_context(progress_bar("Training", self.total))
            for phase in phases(self.recipe, self.total):
                if self.progress.step < phase.steps.stop:
                    self._run_stage(phase, show)

    def _run_stage(self, phase: Phase, show: Update) -> None:
        """Load one stage's samples and train on them, saving if a signal comes.

        Until the first step there is nothing to save, so a signal ends the process at once.
        """
        run = self.task.run
        samples = self.task.samples(self.store, run.data.train, phase.stage, True)
        dropped = f"; {samples.dropped} were dropped at gaps in time" if samples.dropped else ""
        _log.info("Stage %d has %d samples%s.", phase.index + 1, len(samples), dropped)
        validation = self._validation_samples(phase)
        wait_for_hosts()
        later = [other for other in phases(self.recipe, self.total) if other.index > phase.index]
        self.speedometer = Speedometer(phase, later, self.recipe.batch_size)
        with StopRequest() as self.stop, self.speedometer:
            # No host leaves while the first still writes: that would end it after --host-timeout.
            try:
                with Saver(run.checkpoints, self.steps) as self.saver:
                    finished = self._train(phase, samples, validation, show)
            except FloatingPointError:
                wait_for_hosts()  # All hosts have seen the same loss.
                raise
            wait_for_hosts()
            if not finished:
                _log.info("Saved step %d; the same command resumes.", self.progress.step)

    def _train(
        self, phase: Phase, samples: Samples, validation: Samples | None, show: Update
    ) -> bool:
        """Work through a stage, and say whether it ended without a request to stop."""
        if self.progress.step == phase.steps.start:
            # Losses of different stages do not compare.
            self.progress = Progress(self.progress.step)
        order = shuffled_batches(len(samples), self.recipe.batch_size, self.recipe.seed)
        span = range(self.progress.step, phase.steps.stop)

        def finish(step: int, report: StepReport) -> Row:
            if report.stop:
                # The step may have had a stand-in for its batch, and then nothing of it is kept.
                jax.block_until_ready(self.state)
                self._deferred.raise_on_all_hosts()
            row = {"step": step + 1, "loss": float(report.loss)}
            row["gradient_norm"] = float(report.gradient_norm)
            row["learning_rate"] = learning_rate(self.recipe, phase, step)
            if not math.isfinite(row["loss"] + row["gradient_norm"]):
                self.task.explain_failure(self.store, samples.times[order[step]], phase.stage)
                raise self._divergence(row, samples.times[order[step]])
            self.speedometer.finished(step + 1)
            speed = self.speedometer.peek()
            show(step + 1, f"loss {row['loss']:.4g}" + (f", {speed}" if speed else ""))
            return row

        # A step's report is read after the next step has started, so the devices never wait.
        running: tuple[int, StepReport] | None = None
        batches = device_batches(self.steps, samples, order, span, self.store)
        arriving = self.speedometer.timing(outlasting_errors(batches, self._deferred))
        for step, batch in zip(span, arriving, strict=True):
            if self.profile:
                with self._deferred.catching():
                    self.profile.before_step(step, self.state)
            rate = np.float32(learning_rate(self.recipe, phase, step))
            flag = self._stop_flags[bool(self.stop.signal or self._deferred.error)]
            self.state, report = self.steps.train(
                phase.stage, self.state, batch, np.int32(step), rate, flag
            )
            self.speedometer.started(report.loss)
            stopping = False
            if running:
                self._record(finish(*running))
                stopping = bool(running[1].stop)
            running, done = (step, report), step + 1
            validating = done % self.validate_every == 0 or done == span.stop
            checkpoint_due = done % (self.execution.checkpoint_every or self.total) == 0
            if validating or stopping or checkpoint_due:
                stopping |= bool(report.stop)
                row, running = finish(*running), None
                if (speed := self._record_speed()) and (validating or stopping):
                    _log.info("Step %d: %s.", done, speed)
                with self.speedometer.paused():
                    self._checkpoint(row, phase, validation if validating else None)
            elif self.speedometer.seconds > _SECONDS_BETWEEN_SPEEDS:
                self._record_speed()
            if stopping and done < self.total:
                self.stop.signal = self.stop.signal or signal.SIGTERM
                return False
        return True

    def _checkpoint(self, row: Row, phase: Phase, validation: Samples | None) -> None:
        step = int(row["step"])
        self.progress = dataclasses.replace(self.progress, step=step)
        if validation:
            loss = self._validate(phase, validation)
            _log.info("Step %d: loss %.4g, validation loss %.4g", step, row["loss"], loss)
            if math.isfinite(loss):
                row["valid_loss"] = loss
                if self.progress.best_loss is None or loss < self.progress.best_loss:
                    self.progress = Progress(step, step, loss)
        self._record(row)
        self._deferred.raise_on_all_hosts()
        self.saver.save(self.progress, self.state, self.metrics.upload if self.metrics else None)
        # The first host may have had to wait for its last write, or have found that it failed.
        wait_for_hosts()

    def _validation_samples(self, phase: Phase) -> Samples | None:
        period = self.task.run.data.valid
        if not (period and self.execution.valid_samples):
            return None
        samples = self.task.samples(self.store, period, phase.stage, False)
        if not samples:
            _log.warning("the validation period is too short for one sample, so it is skipped.")
        return samples

    def _validate(self, phase: Phase, samples: Samples) -> float:
        """The mean loss of evenly spaced samples; repeats fill the last batch and do not count."""
        count, size = min(self.execution.valid_samples, len(samples)), self.recipe.batch_size
        chosen = np.linspace(0, len(samples) - 1, count).round().astype(int)
        order = list(np.resize(chosen, (math.ceil(count / size), size)))
        batches = device_batches(self.steps, samples, order, range(len(order)), self.store)
        losses = []
        for number, batch in enumerate(batches):
            wait_for_hosts()  # One whose loader has failed would never join the step.
            loss = self.steps.validate(phase.stage, self.state, batch, np.int32(number))
            losses.append(np.asarray(loss))
        return float(np.concatenate(losses)[:count].mean())

    def _record(self, row: Row) -> None:
        if self.metrics:
            with self._deferred.catching():
                self.metrics.write(row)

    def _record_speed(self) -> Speed | None:
        speed = self.speedometer.read()
        if speed and self.metrics:
            with self._deferred.catching():
                self.metrics.write_speed(dataclasses.asdict(speed))
        return speed

    def _announce(self) -> None:
        run, (rows, split) = self.task.run, self.steps.mesh.devices.shape
        _log.info(
            "%s %s: %s parameters, %s on %s, steps %d to %d.",
            "Resuming" if self.progress.step else "Training",
            run.path,
            f"{sum(weight.size for weight in self.state.weights.values()):,}",
            counted(run.data.fields.size, "simulated field" if run.data.simulated else "field"),
            run.data.grid,
            self.progress.step + 1,
            self.total,
        )
        _log.info(
            "Devices: %d (%s), %d per sample. Attention: %s.",
            rows * split,
            jax.default_backend(),
            split,
            describe_backend(),
        )

    def _divergence(self, row: Row, times: np.ndarray) -> FloatingPointError:
        dates = ", ".join(format_time(time, self.store.calendar) for time in times[:4])
        kept = (
            f"The checkpoint of step {self.progress.step} is kept. " if self.progress.step else ""
        )
        return FloatingPointError(
            f"at step {row['step']} the loss is {row['loss']} and the gradient's norm is "
            f"{row['gradient_norm']}, on the samples of {dates}.\n{kept}Check the store with "
            "`pear info`, lower training.learning_rate, or set training.clip_norm."
        )
