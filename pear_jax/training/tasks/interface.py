"""A task says what an example is and what it costs; the loop does the rest."""

import abc

import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int, Key

from pear_jax.data.loader import Arrays, Samples
from pear_jax.data.store import Store
from pear_jax.data.times import Period, find_sequences
from pear_jax.runs.config import Stage
from pear_jax.runs.run import Run

Batch = dict[str, Array]


class Task(abc.ABC):
    """What a run's examples are, and what each costs.

    Construction is cheap and checks the run; it also happens before statistics are known.
    """

    def __init__(self, run: Run) -> None:
        self.run = run

    def initial_model(self, rngs: nnx.Rngs) -> nnx.Module:
        """The network before training."""
        return self.run.config.model.build(self.run.signature, rngs)

    @property
    def uses_mean(self) -> bool:
        """Whether what the network sees depends on the run's mean state."""
        return "mean" in self.run.config.forecast.forcings

    def check_parent(self, parent: Run) -> None:  # noqa: B027
        """Refuse `init_from` for a reason that the settings do not show."""

    def cell_blocks(self) -> int:
        """Into how many blocks the cells can be cut, if the loss works on a part of the globe."""
        return 1

    def sequence_length(self, stage: Stage) -> int:
        """How many consecutive times one example spans."""
        return 1

    @abc.abstractmethod
    def samples(self, store: Store, period: Period, stage: Stage, training: bool) -> Samples:
        """The examples that lie wholly inside `period`, as dicts of NumPy arrays."""

    @abc.abstractmethod
    def loss(
        self,
        model: nnx.Module,
        batch: Batch,
        keys: Key[Array, "batch"],
        stage: Stage,
        training: bool,
    ) -> Float[Array, "batch"]:
        """Each example's loss, drawing from its own key. In training, weights may be bfloat16."""

    def explain_failure(  # noqa: B027
        self, store: Store, times: Int[np.ndarray, "batch"], stage: Stage
    ) -> None:
        """Raise an error that says why the loss at `times` is not finite, if that is known."""

    def example(self, store: Store, stage: Stage) -> Arrays:
        """One example, for its shapes."""
        first = store.times[self.sequences(store, self.run.data.train, stage)[0][0]]
        samples = self.samples(store, Period(int(first[0]), int(first[-1])), stage, False)
        batch = samples.load(np.array([0]), [np.random.default_rng(0)])
        return {name: array[0] for name, array in batch.items()}

    def sequences(
        self, store: Store, period: Period, stage: Stage
    ) -> tuple[Int[np.ndarray, "sample time"], int]:
        """The store's indices for each example, and the count of those lost to gaps."""
        inside = np.flatnonzero(period.contains(store.times))
        times, length = store.times[inside], self.sequence_length(stage)
        found = inside[find_sequences(times, self.run.data.step, length)]
        if times.size < 2:
            return found, 0
        spacing, span = np.gcd.reduce(np.diff(times)), (length - 1) * self.run.data.step
        unbroken = max((times[-1] - span - times[0]) // spacing + 1, 0)
        return found, int(unbroken) - len(found)
