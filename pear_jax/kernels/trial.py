"""The trial by which `auto` chooses between Pallas and einsum on a GPU or TPU."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import jax

from pear_jax.kernels.backends import requested_backend, vetted_kinds
from pear_jax.kernels.kinds import Kind, checked
from pear_jax.kernels.self_check import outside_any_trace
from pear_jax.wording import first_line

_ROUNDS, _CALLS_PER_ROUND = 5, 4

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trial:
    """What a trial found: why Pallas cannot be used, or else each back end's time."""

    failure: str | None = None
    seconds: Mapping[str, float] = field(default_factory=dict)
    """Empty if nothing was timed."""

    @property
    def winner(self) -> str:
        """Pallas, unless it failed or was slower."""
        slower = self.seconds and self.seconds["pallas"] > self.seconds["einsum"]
        return "einsum" if self.failure or slower else "pallas"

    def __str__(self) -> str:
        times = (f"{1e3 * seconds:.3g} ms with {name}" for name, seconds in self.seconds.items())
        return self.failure or f"the layers took {' and '.join(times)}"

    def announce(self) -> None:
        """Log the result; a failure is a warning."""
        if self.failure:
            _log.warning(
                "%s. Falling back to plain JAX; please report `pear doctor`'s output.", self
            )
        elif self.seconds:
            _log.info("In a trial, %s.", self)


def try_pallas(timed: Iterable[Kind], untimed: Iterable[Kind] = ()) -> Trial:
    """Check Pallas against einsum on each kind of call, and sum both times over `timed`."""

    def run() -> Trial:
        seconds: dict[str, float] = {}
        for kind in untimed:
            checked(kind, kind.example())
        for kind in timed:
            for name, taken in _least_seconds(checked(kind, kind.example())).items():
                seconds[name] = seconds.get(name, 0.0) + taken
        return Trial(seconds=seconds)

    try:
        return outside_any_trace(run)
    except Exception as error:
        return Trial(first_line(error))


def takes_pallas(kind: Kind) -> bool:
    """Whether such a call goes to the kernel, where the active back end is Pallas."""
    if requested_backend() == "pallas":
        kind.check()
        return True
    if (vetted := vetted_kinds()) is not None:
        return kind in vetted
    if kind not in _trials:
        if any(trial.failure for trial in _trials.values()):
            return False
        _trials[kind] = try_pallas([kind])
        _trials[kind].announce()
    return _trials[kind].winner == "pallas"


_trials: dict[Kind, Trial] = {}
"""Those made on first use. After one has failed there are no more, and so no more notices."""


def _least_seconds(layers: Mapping[str, Callable[[], object]]) -> dict[str, float]:
    """Time them in turns. Several calls are queued at once, which hides the cost of a launch."""
    seconds: dict[str, list[float]] = {name: [] for name in layers}
    for _ in range(_ROUNDS):
        for name, layer in layers.items():
            start = time.perf_counter()
            jax.block_until_ready([layer() for _ in range(_CALLS_PER_ROUND)])
            seconds[name].append((time.perf_counter() - start) / _CALLS_PER_ROUND)
    return {name: min(taken) for name, taken in seconds.items()}
