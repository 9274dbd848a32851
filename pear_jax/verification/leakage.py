"""Whether a run is scored on weather that has shaped its weights."""

import numpy as np
from jaxtyping import Int

from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.runs.ancestry import ancestors_of
from pear_jax.runs.checkpoints import Which
from pear_jax.runs.run import Run, TrainingData


def leakage_warnings(
    name: str, run: Run, checkpoint: Which, store: Store, verified: Int[np.ndarray, "time"]
) -> list[str]:
    """A warning for each way in which the run has met the `verified` times of `store`."""
    warnings = []

    def check(data: TrainingData, period: Period, role: str) -> None:
        seen = int(period.contains(verified).sum())
        if not seen or (data.simulated, data.calendar) != (store.simulated, store.calendar):
            return
        # Real weather is the same in every store, but each simulation has its own.
        certain = not data.simulated or data.store == str(store.path.resolve())
        warnings.append(
            f"The period overlaps {role} ({period.format(data.calendar)}) in {seen} of "
            f"{verified.size} verified times, so the scores flatter {name}"
            + ("." if certain else f", if {store.path.name} holds the same simulation.")
        )

    check(run.data, run.data.train, f"the training period of {name}")
    if checkpoint == "best" and run.data.valid and run.checkpoints.read_latest()[0].best_step:
        check(run.data, run.data.valid, "the validation period that chose the best checkpoint")
    for ancestor in ancestors_of(run):
        if ancestor.data:
            role = f"the training period of {ancestor.name}, an ancestor of {name}"
            check(ancestor.data, ancestor.data.train, role)
        else:
            warnings.append(
                f"{name} descends from {ancestor.name}, which is no longer there and whose "
                "training period was not recorded. If this period overlaps it, the scores "
                f"flatter {name}."
            )
    return warnings
