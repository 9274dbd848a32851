"""Fields that are given more than once, and that must then agree."""

import numpy as np

from pear_jax.errors import InputError
from pear_jax.ingestion.cleaning import Cleaner, Field
from pear_jax.ingestion.readers.series import Series

_AGREEMENT = 1e-4
"""Of a field's range: packing to 16 bits changes values by less."""


def check_agreement(
    one: tuple[Series, Field], other: tuple[Series, Field], cleaner: Cleaner, where: str
) -> None:
    """The two fields are in SI units, at the same points."""
    first, second = one[1], other[1]
    both = ~np.isnan(first + second)
    if not both.any():
        return
    packing = sum(series.quantum * cleaner.unit(series).factor for series, _ in (one, other))
    if (gap := difference_beyond_rounding(first[both], second[both])) and gap > packing:
        raise given_twice(one[0], other[0], where, f"the values disagree by up to {gap:.3g}")


def given_twice(one: Series, other: Series, where: str, fault: str) -> InputError:
    """The error for a field that two series both give."""
    places = dict.fromkeys(f"in {series.source} as {series.own_name}" for series in (one, other))
    steps = {int(step) for s in (one, other) if s.steps is not None for step in s.steps}
    if len(steps) > 1:
        fix = f"Choose one, like --forecast-step {min(steps) / 3600:g}h."
    elif len(places) == 1:
        fix = "Remove the repeat from the file, or mend its times."
    else:
        fix = "Leave one of them out."
    return InputError(f"{where} is given twice, {' and '.join(places)}, and {fault}.\n{fix}")


def difference_beyond_rounding(first: np.ndarray, second: np.ndarray) -> float | None:
    """The largest difference between two fields, or None if packing may explain it."""
    gap = float(np.abs(first - second).max())
    return gap if gap > _AGREEMENT * np.ptp(first) + 1e-6 * np.abs(first).max() else None
