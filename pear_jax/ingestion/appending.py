"""Checking that new data continues a store."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from pear_jax.data.fields import channel_name
from pear_jax.data.store import Store
from pear_jax.data.times import format_time
from pear_jax.data.variables import table_variable
from pear_jax.errors import InputError
from pear_jax.grids import Grid
from pear_jax.ingestion.assembly import Assembly
from pear_jax.ingestion.repeats import difference_beyond_rounding
from pear_jax.ingestion.request import Request


def check_continues(
    store: Store, assembly: Assembly, request: Request, simulated: bool, grid: Grid | None = None
) -> None:
    """Refuse data whose grid, fields, calendar or treatment differ from the store's.

    `grid` says which of the assembly's is meant, and is by default the first.
    """
    for what, old, new in _properties(store, assembly, request, simulated, grid or assembly.grid):
        if old != new:
            raise InputError(f"{store.path} has the {what} {old}, not {new}.\nUse a new store.")
    if not store.appendable:
        raise InputError(
            f"{store.path} was rewritten by another tool.\nIngest it into a new store."
        )


def later_times(
    store: Store,
    assembly: Assembly,
    times: Int[np.ndarray, "time"],
    parts: Int[np.ndarray, "time part"],
) -> Bool[np.ndarray, "time"]:
    """Which of `times` to append. Those that the store already has must agree with it."""
    later = after_end(store, times)
    for time, state in zip(times[~later], assembly.means(parts[~later]), strict=True):
        check_agrees(store, time, state)
    return later


def after_end(store: Store, times: Int[np.ndarray, "time"]) -> Bool[np.ndarray, "time"]:
    """Which of `times` to append. The store must have the others."""
    later = times > (store.times[-1] if store.times.size else np.iinfo(np.int64).min)
    if (absent := np.setdiff1d(times[~later], store.times)).size:
        raise InputError(
            f"{format_time(absent[0], store.calendar)} is before the end of {store.path}, and only "
            "later times can be appended.\n"
            "Narrow --period, or ingest the store and the files together into a new one."
        )
    return later


def check_agrees(store: Store, time: int, state: Float[np.ndarray, "channel cell"]) -> None:
    """Refuse a state that differs, beyond rounding, from the one that the store has at `time`."""
    stored = store.read([int(np.searchsorted(store.times, time))])[0]
    for channel, old, new in zip(store.fields.channels, stored, state, strict=True):
        if difference_beyond_rounding(old, new):
            raise InputError(
                f"{store.path} already has {channel_name(channel)} on "
                f"{format_time(time, store.calendar)}, and the values disagree.\n"
                "Leave that time out with --period."
            )


def _properties(
    store: Store, assembly: Assembly, request: Request, simulated: bool, grid: Grid
) -> Iterator[tuple[str, object, object]]:
    fields, origins = assembly.selection.fields, ("real", "simulated")
    yield "grid", store.grid, grid
    yield "variables", store.fields.variables, fields.variables
    yield "levels", store.fields.levels, fields.levels
    yield "calendar", store.calendar, assembly.calendar
    yield "origin", origins[store.simulated], origins[simulated]
    for key, what, default in (
        ("regrid_method", "method", "auto"),
        ("sampling", "values", "instant"),
    ):
        yield what, store.attrs.get(key, default), request.attrs.get(key, default)
    for name in fields.variables:
        if not table_variable(name):
            yield (
                f"{name} unit",
                store.units(name),
                assembly.selection.series_of(name)[0].units or "",
            )
