"""`ingest`: from the files that users have to a store."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pear_jax.data.store import Store, is_store
from pear_jax.data.store_writer import create_store
from pear_jax.data.variables import VARIABLES
from pear_jax.errors import InputError
from pear_jax.grids import Grid, grid_to_dict, parse_grid
from pear_jax.grids.regrid import Method
from pear_jax.ingestion import appending, resumable, sizes
from pear_jax.ingestion.assembly import Assembly
from pear_jax.ingestion.readers.remote import is_url
from pear_jax.ingestion.readers.sources import as_list, open_sources
from pear_jax.ingestion.request import Request
from pear_jax.ingestion.sampling import Sampling, choose_times
from pear_jax.ingestion.selection import Reading, select
from pear_jax.ingestion.unlisted_variables import without_unusable_extras
from pear_jax.storage.outputs import PathLike, check_output, publish, remove

_log = logging.getLogger(__name__)


def ingest(
    sources: PathLike | Sequence[PathLike],
    out: PathLike,
    grid: Grid | str | None = None,
    *,
    variables: Sequence[str] | None = None,
    levels: Sequence[float] | None = None,
    method: Method | None = None,
    period: str | None = None,
    preset: str | None = None,
    every: str | None = None,
    daily_mean: bool = False,
    append: bool = False,
    overwrite: bool = False,
    **reading: Any,
) -> Store:
    """Regrid files, folders, globs or URLs into a store. The options are those of `pear ingest`."""
    path, options = Path(out).resolve(), Reading(**reading)
    sampling = Sampling((period,) if period else (), every, daily_mean)
    request = Request(as_list(sources), variables, levels, method, sampling)
    request = request.with_preset(preset) if preset else request
    if not request.sources:
        raise InputError("no file is named.\nName some, or pass --preset era5-lite.")
    if append and overwrite:
        raise InputError("--append keeps a store and --overwrite replaces it.\nPass one of them.")
    if append:
        existing = Store.open(out)
        request, grid = request.continuing(existing), grid or existing.grid
    elif overwrite or not is_store(path):
        check_output(out, overwrite, [s for s in request.sources if not is_url(str(s))])
    target = parse_grid(grid or "H64")

    with ExitStack() as stack:
        own_store = path if is_store(path) else None
        contents = open_sources(request.sources, options.order, stack, besides=own_store)
        selection = select(contents, request.variables, request.levels, options)
        sizes.check_state_size(selection.fields, target)
        assembly = Assembly(selection, target, request.method or "auto", options)
        if not request.variables:
            selection = assembly.selection = without_unusable_extras(assembly, request.sampling)
        times, parts = choose_times(assembly, request.sampling)
        asked = (grid_to_dict(target), selection.fields, selection.statics, request.attrs, options)
        identity = resumable.identity_of(contents.formats, asked, parts.tobytes())
        if own_store and not overwrite and resumable.is_filled(Store.open(out), identity):
            _log.info("%s already holds this data.", out)
            return Store.open(out)
        check_output(out, overwrite or append, [s for s in contents.formats if not is_url(s)])

        folder = stack.enter_context(resumable.workspace(path))
        staged = folder / "store"
        if append:
            store = Store.open(out)  # Again, now that no other ingest can change it.
            appending.check_continues(store, assembly, request, contents.simulated)
            later = appending.later_times(store, assembly, times, parts)
            times, parts, identity = times[later], parts[later], f"{identity}+{store.times.size}"
        done = resumable.times_done(folder, identity, path if append else staged)
        sizes.announce(selection, target, times.size - done, parts.shape[1], folder)
        if not append:
            store = (
                Store.open(staged)
                if done
                else _new_store(staged, assembly, request, contents.simulated)
            )
        # A staged store that has times was killed between its commit and its move.
        if append or not store.times.size:
            resumable.fill(store, times, done, assembly.means(parts[done:]), folder, identity)
        if not append:
            publish(staged, path)
    return Store.open(out)


def _new_store(path: Path, assembly: Assembly, request: Request, simulated: bool) -> Store:
    remove(path)
    selection = assembly.selection
    passed = {name: group[0] for name, group in selection.series.items() if name not in VARIABLES}
    return create_store(
        path,
        assembly.grid,
        selection.fields,
        calendar=assembly.calendar,
        statics={name: assembly.static(name) for name in selection.statics},
        attrs=request.attrs,
        variable_attrs={
            name: {k: str(v) for k, v in (("units", one.units), ("long_name", one.long_name)) if v}
            for name, one in passed.items()
        },
        simulated=simulated,
    )
