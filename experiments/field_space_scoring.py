"""What the Field-Space experiments share: one field's states, and tables of errors."""

import numpy as np
from jaxtyping import Float

from pear_jax.data.fields import Fields, channel_name
from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.errors import InputError
from pear_jax.runs.run import Run

Series = Float[np.ndarray, "time cell"]


def first_channel(run: Run) -> Fields:
    """The experiments score this one; for the named configs it is pressure."""
    name, level = run.data.fields.channels[0]
    return Fields((name,)) if level is None else Fields((), (name,), (level,))


def series(store: Store, run: Run, period: Period | None) -> Series:
    if period is None:
        raise InputError(f"{run.path} has no validation period to score.\nTrain with --valid.")
    return store.read(np.flatnonzero(period.contains(store.times)), first_channel(run))[:, 0]


def rmse(estimate: Series, truth: Series) -> float:
    return float(np.sqrt(np.square(np.asarray(estimate, float) - truth).mean()))


def caption(run: Run) -> str:
    data = run.data
    period = data.valid.format(data.calendar) if data.valid else ""
    mark = ", on simulated data" if data.simulated else ""
    return f"RMSE of {channel_name(data.fields.channels[0])} in {data.units[0]}, {period}{mark}:"
