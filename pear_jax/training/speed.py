"""How fast training goes, how long its devices wait for data, and how long it has left."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self, TypeVar

import jax

from pear_jax.training.optimisers import Phase
from pear_jax.wording import in_time

Item = TypeVar("Item")


@dataclass(frozen=True)
class Speed:
    """A row of `speed.jsonl`, about the steps since the row before."""

    step: int
    samples_per_second: float
    data_wait: float
    """The share of the time in which this host's devices stood idle for want of a batch."""
    seconds_left: float

    def __str__(self) -> str:
        return (
            f"{self.samples_per_second:,.{1 if self.samples_per_second >= 1 else 3}f} samples/s, "
            f"{self.data_wait:.0%} waiting for data, {in_time(self.seconds_left)} left"
        )


class Speedometer:
    """Times one stage. Its first step compiles, so the clock starts when that has ended."""

    def __init__(
        self,
        phase: Phase,
        later: Sequence[Phase],
        batch_size: int,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self._batch_size, self._clock = batch_size, clock
        # A step of a later stage is taken to cost in proportion to its rollout.
        following = sum(len(other.steps) * other.stage.rollout for other in later)
        self._last_step = phase.steps.stop + following / phase.stage.rollout
        self._first: tuple[int, float] | None = None
        self._step = self._read_step = 0
        self._time = self._read_time = self._idle = 0.0
        self._watcher = ThreadPoolExecutor(1, "speedometer")
        self._end_of_step: Future[float] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._watcher.shutdown(wait=False, cancel_futures=True)

    @property
    def seconds(self) -> float:
        """How long the steps since the last reading took."""
        return self._time - self._read_time

    def timing(self, batches: Iterable[Item]) -> Iterator[Item]:
        """Yield `batches`. A wait for one counts only from the end of the running step."""
        asked = self._clock()
        for batch in batches:
            if self._first and self._end_of_step and self._end_of_step.done():
                self._idle += self._clock() - max(asked, self._end_of_step.result())
            yield batch
            asked = self._clock()

    def started(self, result: object) -> None:
        """Note that the devices have been given a step, which ends when `result` is ready."""

        def end() -> float:
            jax.block_until_ready(result)
            return self._clock()

        self._end_of_step = self._watcher.submit(end)

    def finished(self, step: int) -> None:
        """Note that `step` steps are done."""
        self._step, self._time = step, self._clock()
        if not self._first:
            self._first = self._read_step, self._read_time = step, self._time

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave validating and saving out of the rate. The time left still allows for them."""
        start = self._clock()
        yield
        pause = self._clock() - start
        self._time, self._read_time = self._time + pause, self._read_time + pause

    def peek(self) -> Speed | None:
        """The speed since the last reading, if a step has been timed."""
        steps = self._step - self._read_step
        if not (self._first and steps and self.seconds):
            return None
        first_step, first_time = self._first
        pace = (self._time - first_time) / (self._step - first_step)
        return Speed(
            step=self._step,
            samples_per_second=steps * self._batch_size / self.seconds,
            data_wait=min(self._idle / self.seconds, 1.0),
            seconds_left=pace * (self._last_step - self._step),
        )

    def read(self) -> Speed | None:
        """Like `peek`, and start the next reading."""
        speed = self.peek()
        self._read_step, self._read_time, self._idle = self._step, self._time, 0.0
        return speed
