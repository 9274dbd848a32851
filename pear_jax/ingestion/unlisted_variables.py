"""Dropping unusable variables that are outside the variable table and were not asked for."""

import numpy as np

from pear_jax.data.variables import table_variable
from pear_jax.errors import InputError
from pear_jax.ingestion.assembly import Assembly
from pear_jax.ingestion.merging import MissingValuesError
from pear_jax.ingestion.messages import report_skipped
from pear_jax.ingestion.sampling import Sampling, channel_times
from pear_jax.ingestion.selection import Selection


def without_unusable_extras(assembly: Assembly, sampling: Sampling) -> Selection:
    """Each is tried at its first time. If nothing at all can be used, the first fault is raised."""
    selection, held = assembly.selection, channel_times(assembly, sampling)
    main = next((times for (name, _), times in held.items() if table_variable(name)), None)
    held |= {(name, None): assembly.times_of(name, None) for name in selection.statics}
    faults: dict[str, InputError] = {}
    for (name, level), times in held.items():
        if table_variable(name) or name in faults:
            continue
        try:
            if main is not None and name not in selection.statics and np.setxor1d(times, main).size:
                raise InputError("given at other times than the rest.")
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
