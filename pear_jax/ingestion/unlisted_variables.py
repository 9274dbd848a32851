"""Dropping unusable variables that are outside the variable table and were not asked for."""

import numpy as np

from pear_jax.data.times import Period
from pear_jax.data.variables import table_variable
from pear_jax.errors import InputError
from pear_jax.ingestion.assembly import Assembly
from pear_jax.ingestion.merging import MissingValuesError
from pear_jax.ingestion.messages import report_skipped
from pear_jax.ingestion.sampling import Sampling, channel_times
from pear_jax.ingestion.selection import Selection


def without_unusable_unlisted(assembly: Assembly, sampling: Sampling) -> Selection:
    """The selection without the unlisted variables that cannot be read.

    Each is tried at its first time. If nothing at all can be used, the first fault is raised.
    """
    selection, held = assembly.selection, channel_times(assembly, sampling)
    main = next((times for (name, _), times in held.items() if table_variable(name)), None)
    held |= {(name, None): assembly.times_of(name, None) for name in selection.statics}
    faults: dict[str, InputError] = {}
    for (name, level), times in held.items():
        if table_variable(name) or name in faults:
            continue
        try:
            if main is not None and name not in selection.statics and np.setxor1d(times, main).size:
                raise InputError(_other_times(times, main, assembly.calendar))
            if name in selection.statics:
                assembly.static(name)
            elif times.size:
                assembly.field(name, level, int(times[0]))
        except InputError as error:
            faults[name] = error
    if len(faults) == len(selection.fields.variables + selection.statics):
        raise next(iter(faults.values()))
    missing = "values are missing. `pear info` says how many, and --fill fills them."
    report_skipped(
        (name, missing if isinstance(error, MissingValuesError) else str(error))
        for name, error in faults.items()
    )
    return selection.without(faults)


def _other_times(times: np.ndarray, main: np.ndarray, calendar: str) -> str:
    """Say that a variable has other times, and offer a shorter period if that would keep it."""
    cause = "given at other times than the rest."
    if not times.size:
        return cause
    span = Period(*times[[0, -1]])
    if not np.array_equal(main[span.contains(main)], times):
        return cause
    return f"{cause} Keep it with --period {span.format(calendar)}."
