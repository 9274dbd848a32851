"""Which slots of a source's time axis hold values. Some axes are laid out far beyond the data."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from pear_jax.data.times import parse_time
from pear_jax.errors import InputError
from pear_jax.ingestion.readers.layouts import UnusableError

ABSENT_TIMES = "pear_jax_absent_times"
"""In a dataset's attributes: the times, in seconds, that it declares as lacking."""
NEVER_PADDED = "never_padded"
"""In a variable's encoding: whether an empty time is a fault, and no padding."""
MAY_OMIT_ZEROS = "may_omit_zeros"
"""In a variable's encoding: whether a chunk that is absent may have been meant as zeros."""
HAS_CHUNK = "has_chunk"
"""In a served variable's encoding: a function that tells whether an index lies in a chunk."""
NO_TIME = -(2**62)
"""The time of a slot whose coordinate was never written. Adding a step leaves it far out."""

_STARTS, _STOPS = ("valid_time_start",), ("valid_time_stop", "valid_time_stop_era5t")
"""ARCO-ERA5's. They name days, and the last is included."""


def stated_as_filled(
    attrs: Mapping[str, Any],
    times: Int[np.ndarray, "time"],
    calendar: str,
    has_values: Callable[[int], bool] | None,
) -> Bool[np.ndarray, "time"]:
    """Which `times` are filled, by their coordinate and the attributes.

    Attributes outlive edits. So an end counts only if the next slot past it fails `has_values`.
    """
    filled = times > NO_TIME // 2
    if not filled.all() and has_values:
        edges = np.flatnonzero(filled[1:] != filled[:-1])
        if any(has_values(edge + filled[edge]) for edge in edges):
            raise UnusableError("has values at a slot without a time.\nMend its times.")
    if ABSENT_TIMES in attrs:
        filled &= ~np.isin(times, attrs[ABSENT_TIMES])
    for keys, is_past, nearest in ((_STARTS, np.less, np.argmax), (_STOPS, np.greater, np.argmin)):
        with suppress(InputError):
            stated = [str(attrs[key]) for key in keys if key in attrs]
            ends = [parse_time(text, calendar, end=keys is _STOPS) for text in stated]
            if ends and (beyond := filled & is_past(times, max(ends))).any():
                outside = np.flatnonzero(beyond)
                if not (has_values and has_values(outside[nearest(times[beyond])])):
                    filled &= ~beyond
    return filled
