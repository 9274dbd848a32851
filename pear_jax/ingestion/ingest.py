"""`ingest`: from the files that users have to stores."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any, Unpack, overload

import numpy as np

from pear_jax.data.store import Store, is_store
from pear_jax.errors import InputError
from pear_jax.grids import Grid, parse_grid
from pear_jax.grids.regrid import Method
from pear_jax.ingestion import appending, sizes
from pear_jax.ingestion.destination import Destination
from pear_jax.ingestion.readers.sources import as_list
from pear_jax.ingestion.reading import Reading, ReadingOptions, lists_reading_options
from pear_jax.ingestion.request import Request
from pear_jax.ingestion.sampling import Sampling
from pear_jax.ingestion.survey import Survey
from pear_jax.ingestion.workers.cluster import connected
from pear_jax.ingestion.workers.dispatch import Workers
from pear_jax.progress import track
from pear_jax.storage import PathLike, check_output, check_writable, lies_in
from pear_jax.wording import counted

Sources = PathLike | Sequence[PathLike]
Grids = Grid | str | Sequence[Grid | str] | None

_log = logging.getLogger(__name__)


class _Options(ReadingOptions, total=False):
    """The keyword arguments of `ingest`, which its two forms share."""

    variables: Sequence[str] | None
    levels: Sequence[float] | None
    method: Method | None
    period: str | None
    preset: str | None
    every: str | None
    daily_mean: bool
    append: bool
    overwrite: bool
    workers: int | None
    scheduler: str | None


@overload
def ingest(
    sources: Sources, out: PathLike, grid: Grids = None, **options: Unpack[_Options]
) -> Store: ...
@overload
def ingest(
    sources: Sources,
    out: list[Any] | tuple[Any, ...],
    grid: Grids = None,
    **options: Unpack[_Options],
) -> list[Store]: ...
@lists_reading_options
def ingest(
    sources: Sources,
    out: PathLike | Sequence[PathLike],
    grid: Grids = None,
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
    workers: int | None = None,
    scheduler: str | None = None,
    **reading: Unpack[ReadingOptions],
) -> Store | list[Store]:
    """Regrid files, folders, globs or URLs into a store. The options are those of `pear ingest`.

    With a list for `out` and one for `grid`, one pass writes a list of stores.
    """
    options, outs = Reading(**reading), as_list(out)
    sampling = Sampling((period,) if period else (), every, daily_mean)
    request = Request(as_list(sources), variables, levels, method, sampling, rename=options.rename)
    request = request.with_preset(preset) if preset else request
    if not request.sources:
        raise InputError("no file is named.\nName some, or pass --preset era5-lite.")
    if append and overwrite:
        raise InputError("--append keeps a store and --overwrite replaces it.\nPass one of them.")
    if workers is not None and scheduler:
        raise InputError("--workers and --scheduler both say who works.\nPass one of them.")
    growing = [Store.open(one) for one in outs] if append else []
    request = request.continuing(growing[0]) if growing else request
    destinations = _destinations(outs, grid, growing)
    existing = [one.path for one in destinations if is_store(one.path)]
    for one in destinations:
        if overwrite or one.path not in existing:
            check_output(one.out, overwrite, request.sources)
        elif append:
            check_writable(one.out)

    with ExitStack() as stack:
        team = Workers(workers, stack.enter_context(connected(scheduler)) if scheduler else None)
        grids = list(dict.fromkeys(one.grid for one in destinations))
        survey = Survey(request, options, grids, growing, existing, stack)
        if survey.contents.daily_mean and not request.sampling.daily_mean:
            _log.warning("the files hold daily means. Pass --daily-mean, so that runs know it.")
        if scheduler and survey.contents.downloads:
            raise InputError(
                f"{survey.contents.downloads[0]} is no Zarr store, so a cluster cannot stream it.\n"
                "Copy it to a disk that the workers share, or drop --scheduler."
            )
        if scheduler and survey.contents.archives:
            raise InputError(
                f"{survey.contents.archives[0]} is an archive, which a cluster cannot read.\n"
                "Unpack it on a disk that the workers share, or drop --scheduler."
            )
        for one, store in zip(destinations, growing, strict=False):
            simulated = survey.contents.simulated
            appending.check_continues(store, survey.assembly, request, simulated, one.grid)
        unfinished = []
        for one in destinations:
            identities = survey.identities(one.grid)
            if not overwrite and one.is_filled(identities):
                _log.info("%s already holds this data.", one.out)
                continue
            if one.path in existing:
                check_output(one.out, overwrite or append, survey.contents.formats)
            one.claim(stack, survey.times, identities)
            if not (overwrite or append):
                check_output(one.out, overwrite=False)  # Another ingest may have ended meanwhile.
            unfinished.append(one)
        if unfinished:
            _write(unfinished, survey, request, team)
    stores = [Store.open(one) for one in outs]
    return stores if isinstance(out, list | tuple) else stores[0]


def _destinations(outs: list[PathLike], grid: Grids, growing: list[Store]) -> list[Destination]:
    grids: list[Any] = list(grid) if isinstance(grid, list | tuple) else [grid] if grid else []
    grids = grids or [store.grid for store in growing] or ["H64"]
    if len(grids) != len(outs):
        raise InputError(
            f"there {'is' if len(outs) == 1 else 'are'} {counted(len(outs), 'store')} for "
            f"{counted(len(grids), 'grid')}.\n"
            "Give them in pairs, like --out a.zarr --grid H64 --out b.zarr --grid 1.5."
        )
    for out in outs:
        if sum(lies_in(out, other) for other in outs) > 1:
            raise InputError(
                f"{out} is, or lies in, another --out.\nGive each store its own place."
            )
    stores: list[Store | None] = [*growing] or [None] * len(outs)
    return list(map(Destination, outs, map(parse_grid, grids), stores))


def _write(
    destinations: list[Destination], survey: Survey, request: Request, workers: Workers
) -> None:
    """Read each time that any of `destinations` needs, once."""
    assembly = survey.assembly
    needed = np.flatnonzero(np.any([one.wanted for one in destinations], axis=0))
    sizes.announce_download(assembly.selection, survey.parts[needed].size)
    stores = {one.folder: (one.grid, one.to_write) for one in destinations}
    sizes.announce_stores(assembly.selection.fields, stores)
    with ExitStack() as stack:
        for one in destinations:
            one.begin(stack, assembly, request, survey.contents.simulated)
        states = stack.enter_context(closing(assembly.states(survey.parts[needed], workers)))
        for index, on_grids in zip(needed, track(states, "Ingesting", needed.size), strict=True):
            for one in destinations:
                if one.wanted[index]:
                    one.take(survey.times[index], on_grids[assembly.grids.index(one.grid)])
    for one in destinations:
        one.commit()
        survey.record_in(one.store)
        one.publish()
