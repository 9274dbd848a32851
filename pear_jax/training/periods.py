"""Which of a store's times train and which validate."""

import numpy as np

from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.errors import InputError

_HELD_OUT = 0.1


def choose_periods(
    store: Store, train: str | None, valid: str | None
) -> tuple[Period, Period | None]:
    """Each period, narrowed to the times that it holds.

    With neither given, the last tenth validates. With one, the other is what follows the training
    period, or what precedes (else follows) the validation period.
    """
    times = store.times
    training, validation = _times_in(store, train), _times_in(store, valid)
    if train and valid:
        if training[0] <= validation[-1] and validation[0] <= training[-1]:
            raise InputError(
                f"the training period {train} overlaps the validation period {valid}.\n"
                "End one before the other starts."
            )
    elif train:
        validation = times[times > training[-1]]
    elif valid:
        before = times[times < validation[0]]
        training = before if before.size else times[times > validation[-1]]
        if not training.size:
            raise InputError(f"--valid {valid} leaves nothing to train on.\nShorten it.")
    else:
        training, validation = np.split(times, [times.size - int(_HELD_OUT * times.size)])
    return _span(training), _span(validation) if validation.size else None


def _times_in(store: Store, period: str | None) -> np.ndarray:
    times = store.times
    if not times.size:
        raise InputError(f"{store.path} holds no times.\nIngest fields that change with time.")
    inside = times[Period.parse(period, store.calendar).contains(times)] if period else times
    if not inside.size:
        raise InputError(
            f"{store.path} has no time in {period} (it holds "
            f"{_span(times).format(store.calendar)}).\nChoose a period inside that."
        )
    return inside


def _span(times: np.ndarray) -> Period:
    return Period(int(times[0]), int(times[-1]))
