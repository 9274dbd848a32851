"""`ingest`: from the files that users have to a store."""

import hashlib
import logging
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data import resumable
from pear_jax.data.assembly import Assembly, MissingValuesError, difference_beyond_rounding
from pear_jax.data.fields import PEAR_FIELDS, Fields, channel_name
from pear_jax.data.readers.remote import is_url
from pear_jax.data.readers.series import Contents
from pear_jax.data.readers.sources import as_list, open_sources
from pear_jax.data.sampling import Sampling, channel_times, choose_times
from pear_jax.data.selection import Reading, select
from pear_jax.data.store import Store, is_store
from pear_jax.data.store_writer import create_store
from pear_jax.data.times import format_time
from pear_jax.data.variables import VARIABLES
from pear_jax.errors import InputError, unknown_name
from pear_jax.grids import Grid, grid_to_dict, parse_grid
from pear_jax.grids.regrid import Method
from pear_jax.outputs import PathLike, check_output, publish, remove

WEATHERBENCH_ERA5 = (
    "gs://weatherbench2/datasets/era5/1959-2023_01_10-wb13-6h-1440x721_with_derived_variables.zarr"
)
MAX_STATE_BYTES = 4 * 2**30

_LITE_YEARS = ("2007/2017", "2019")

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
    sources, path, options = as_list(sources), Path(out).resolve(), Reading(**reading)
    periods: tuple[str, ...] = (period,) if period else ()
    if preset:
        if preset != "era5-lite":
            raise unknown_name("preset", preset, ["era5-lite"])
        sources, periods = sources or [WEATHERBENCH_ERA5], periods or _LITE_YEARS
        variables, levels = variables or PEAR_FIELDS.variables, levels or PEAR_FIELDS.levels
        method, every = method or "bilinear", every or (None if daily_mean else "24h")
    if not sources:
        raise InputError("no file is named.\nName some, or pass --preset era5-lite.")
    if append and overwrite:
        raise InputError("--append keeps a store and --overwrite replaces it.\nPass one of them.")
    existing = Store.open(out) if append else None
    if existing:
        variables, levels = variables or existing.fields.variables, levels or existing.fields.levels
        method = method or existing.attrs.get("regrid_method")
        daily_mean |= existing.attrs.get("sampling") == "daily mean"
        every = every or existing.attrs.get("sampled_every")
    elif overwrite or not is_store(path):
        check_output(out, overwrite, [source for source in sources if not is_url(str(source))])
    target = parse_grid(grid or (existing.grid if existing else "H64"))
    sampling = Sampling(periods, every, daily_mean)

    with ExitStack() as stack:
        contents = open_sources(sources, options.order, stack)
        selection = select(contents, variables, levels, options)
        _check_state_size(selection.fields, target)
        assembly = Assembly(selection, target, method or "auto", options)
        if not variables:
            _skip_unusable_extras(assembly, sampling)
        times, parts = choose_times(assembly, sampling)
        fields = assembly.selection.fields
        identity = _identity(contents, grid_to_dict(target), fields, method, options, parts.tobytes())
        if is_store(path) and not overwrite and Store.open(path).attrs.get("ingest_identity") == identity:
            _log.info("%s already holds this data.", out)
            return Store.open(out)
        check_output(out, overwrite or append, [s for s in contents.formats if not is_url(s)])

        def mean_state(parts: Int[np.ndarray, "part"]) -> Float[np.ndarray, "channel cell"]:
            states = (assembly.state(time).astype(np.float64) for time in parts)
            return np.asarray(sum(states) / parts.size, np.float32)

        folder = stack.enter_context(resumable.workspace(path))
        if existing:
            store = Store.open(out)
            new = _later_times(store, assembly, times, lambda at: mean_state(parts[at]))
            times, parts = times[new], parts[new]
            identity += f"+{store.times.size}"
        done = resumable.times_done(folder, identity)
        _announce(assembly, contents, times.size - done, parts.shape[1], folder)
        if not existing:
            description = {"regrid_method": method or "auto"}
            description |= {"sampling": "daily mean"} if daily_mean else {}
            description |= {"sampled_every": every} if every else {}
            store = _staged_store(folder / "store", assembly, contents, description, bool(done))
        if store.times.size == 0 or existing:
            resumable.fill(store, fields, times, lambda at: mean_state(parts[at]), folder, identity)
        if not existing:
            publish(store.path, path)
    return Store.open(out)


def _check_state_size(fields: Fields, grid: Grid) -> None:
    size = 4 * fields.size * grid.size
    if size > MAX_STATE_BYTES:
        raise InputError(
            f"one time of {fields.size} fields on {grid} takes {size / 2**30:.1f} GiB, past the limit "
            f"of {MAX_STATE_BYTES // 2**30}.\nChoose a coarser grid, or fewer --variables or --levels."
        )


def _skip_unusable_extras(assembly: Assembly, sampling: Sampling) -> None:
    """Variables outside the table that nobody asked for must not block those inside it."""
    selection, held = assembly.selection, channel_times(assembly, sampling)
    main = next((times for (name, _), times in held.items() if name in VARIABLES), None)
    problems = {}
    for (name, level), times in held.items():
        if name in VARIABLES or name in problems or not times.size:
            continue
        if main is not None and not np.array_equal(times, main):
            problems[name] = f"{name} has other times than the rest."
            continue
        try:
            assembly.field(name, level, int(times[0]))
        except InputError as error:
            if len(problems) + 1 == len(selection.fields.variables):
                raise
            problems[name] = str(error).replace("\n", " ")
    for name in set(selection.statics) - set(VARIABLES):
        try:
            assembly.static(name)
        except MissingValuesError as error:
            if len(problems) + 1 == len(selection.fields.variables + selection.statics):
                raise
            problems[name] = str(error).replace("\n", " ")
    for problem in problems.values():
        _log.warning("skipped: %s", problem)
    assembly.selection = selection.without(problems)


def _identity(contents: Contents, *request: object) -> str:
    """Changes with the request, and when a file is replaced."""
    stamps = {
        source: None if is_url(source) else (Path(source).stat().st_size, Path(source).stat().st_mtime_ns)
        for source in sorted(contents.formats)
    }
    return hashlib.sha256(repr((stamps, request)).encode()).hexdigest()[:16]


def _announce(assembly: Assembly, contents: Contents, times: int, parts: int, folder: Path) -> None:
    selection = assembly.selection
    size, free = 4 * times * selection.fields.size * assembly.grid.size, shutil.disk_usage(folder).free
    if size > free:
        raise InputError(
            f"the store needs {_bytes(size)}, past the limit of {_bytes(free)} free on its disk.\n"
            "Choose another --out, a shorter --period or a coarser grid."
        )
    _log.info("Writing %d times of %d fields: %s.", times, selection.fields.size, _bytes(size))
    streamed = [g[0] for n, g in selection.series.items() if is_url(g[0].source) and n not in selection.statics]
    if streamed:
        points = sum(one.layout.size * max(len(one.levels), 1) for one in streamed)
        _log.info("The download is up to %s before compression.", _bytes(4 * points * times * parts))


def _bytes(size: int) -> str:
    unit, scale = next((u, s) for u, s in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)) if size >= s or u == "kB")
    return f"{size / scale:.1f} {unit}"


def _staged_store(
    path: Path, assembly: Assembly, contents: Contents, attrs: dict[str, str], resuming: bool
) -> Store:
    if resuming:
        return Store.open(path)
    remove(path)
    selection = assembly.selection
    passed = {name: group[0] for name, group in selection.series.items() if name not in VARIABLES}
    return create_store(
        path,
        assembly.grid,
        selection.fields,
        calendar=assembly.calendar,
        statics={name: assembly.static(name) for name in selection.statics},
        attrs=attrs,
        variable_attrs={
            name: {k: str(v) for k, v in (("units", one.units), ("long_name", one.long_name)) if v}
            for name, one in passed.items()
        },
        simulated=contents.simulated,
    )


def _later_times(store: Store, assembly: Assembly, times: Int[np.ndarray, "time"], state_at: Any) -> np.ndarray:
    """Which of `times` to append. Those that the store already has must agree with it."""
    fields = assembly.selection.fields
    for what, old, new in (
        ("grid", store.grid, assembly.grid),
        ("variables", store.fields.variables, fields.variables),
        ("levels", store.fields.levels, fields.levels),
        ("calendar", store.calendar, assembly.calendar),
    ):
        if old != new:
            raise InputError(f"{store.path} has the {what} {old}, not {new}.\nUse a new store.")
    if not store.appendable:
        raise InputError(f"{store.path} was rewritten by another tool.\nIngest it into a new store.")
    later = times > (store.times[-1] if store.times.size else np.iinfo(np.int64).min)
    for position in np.flatnonzero(~later):
        date, index = format_time(times[position], store.calendar), np.flatnonzero(store.times == times[position])
        if not index.size:
            raise InputError(
                f"{date} is before the end of {store.path}, and only later times can be appended.\n"
                "Narrow --period, or ingest the store and the files together into a new one."
            )
        for channel, old, new in zip(fields.channels, store.read(index)[0], state_at(position), strict=True):
            if difference_beyond_rounding(old, new):
                raise InputError(
                    f"{store.path} already has {channel_name(channel)} on {date}, and the values "
                    "disagree.\nLeave that time out with --period."
                )
    return later
