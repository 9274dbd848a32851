"""A trace of a few training steps, by JAX's profiler."""

import logging
from pathlib import Path
from typing import Self

import jax

_WARM_UP_STEPS = 2

_log = logging.getLogger(__name__)


class Profile:
    """Traces `length` of the `steps` into `folder`, once the step is compiled and warm."""

    def __init__(self, folder: Path, steps: range, length: int) -> None:
        first = max(min(_WARM_UP_STEPS, len(steps) - length), 0)
        self._folder, self._steps, self._tracing = folder, steps[first : first + length], False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def before_step(self, step: int, state: object) -> None:
        """Start or stop if it is time to, once the devices have finished computing `state`."""
        if self._steps and step == self._steps.start:
            jax.block_until_ready(state)
            options = jax.profiler.ProfileOptions()
            options.python_tracer_level = 0  # It would slow the loader's threads.
            jax.profiler.start_trace(self._folder, profiler_options=options)
            self._tracing = True
        elif self._tracing and step == self._steps.stop:
            jax.block_until_ready(state)
            self._stop()

    def _stop(self) -> None:
        if self._tracing:
            self._tracing = False
            jax.profiler.stop_trace()
            _log.info(
                "A trace of steps %d to %d is in the run's tensorboard/plugins/profile.",
                self._steps.start + 1,
                self._steps.stop,
            )
