"""`compress` and `decompress`: between stores and files.

Codes, which are format 1, go one time at once. With stated errors, `bounded` does the work.
"""

import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import cast, get_args

import numpy as np
from jaxtyping import Int

from pear_jax.compression.bounded import compress_within, restore
from pear_jax.compression.codec import Codec
from pear_jax.compression.file_format import (
    FORMAT_VERSION,
    PREAMBLE,
    FileReader,
    FileWriter,
    Header,
    Precision,
    version_of,
)
from pear_jax.compression.grouped_file import read_range
from pear_jax.compression.report import CompressionReport
from pear_jax.compression.targets import Errors, allowances, chosen_fields
from pear_jax.data.fields import Fields, channel_name
from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter, write_store
from pear_jax.data.times import Period, format_time
from pear_jax.errors import InputError, unknown_name
from pear_jax.grids import HealpixGrid
from pear_jax.layers.multiscale import to_zoom, zoom_of
from pear_jax.progress import track
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.run import Run
from pear_jax.storage import (
    Location,
    PathLike,
    RemotePath,
    check_output,
    local_copy,
    locate,
    staged_output,
)

_log = logging.getLogger(__name__)


def compress(
    run: PathLike | Run | None,
    data: PathLike | Store,
    out: PathLike,
    *,
    period: str | None = None,
    precision: Precision = "float32",
    overwrite: bool = False,
    variables: Sequence[str] = (),
    max_error: Errors | None = None,
    rmse: Errors | None = None,
) -> CompressionReport:
    """Write a store's times to one file, within `max_error` of each value or within an `rmse`.

    Each is a mapping from variables to values in their units, or one share of every field's
    standard deviation. `run` may then be None. With neither, the file holds the codes of the
    run's autoencoder, and a coarser store is super-resolved first.
    """
    if precision not in get_args(Precision):
        raise unknown_name("precision", precision, get_args(Precision))
    opened, store = None if run is None else Run.open(run), Store.open(data)
    errors = allowances(max_error, "--max-error", store), allowances(rmse, "--rmse", store)
    if any(errors):
        if precision != "float32":
            raise InputError("--precision is for codes, and not for stated errors.\nLeave it out.")
        indices = _times_in(store, period)
        return compress_within(opened, store, out, indices, variables, *errors, overwrite)
    if opened is None:
        raise InputError(
            f"nothing says how closely to keep {store.path}.\nPass --max-error or --rmse, as in "
            "--max-error 0.01, or name an autoencoder's run."
        )
    fields = opened.data.fields
    if variables:
        fields = chosen_fields(variables, store)
        fields = replace(fields, levels=opened.data.fields.levels if fields.upper else ())
    return _write_codes(_codec(opened, fields), store, out, period, precision, overwrite)


def _write_codes(
    codec: Codec,
    store: Store,
    out: PathLike,
    period: str | None,
    precision: Precision,
    overwrite: bool,
) -> CompressionReport:
    indices = _checked_times(codec, store, period)
    header = _header(codec, store, indices.size, precision)
    errors = np.zeros((2, codec.fields.size))
    with (
        staged_output(out, overwrite, [codec.run.path, store.path]) as path,
        path.open("wb") as file,
    ):
        writer = FileWriter(file, header, store.read_static(store.statics))
        states = track(codec.stream(store, indices), "Compressing", indices.size)
        for index, state in zip(indices, states, strict=True):
            fine = state if store.grid == codec.grid else codec.super_resolve(state)
            code = writer.append(store.times[index], codec.encode(fine))
            if not np.isfinite(code).all():
                raise InputError(
                    f"the code of {format_time(store.times[index], store.calendar)} does not fit "
                    f"in {precision}: its values lie far from what {codec.run.path} learned.\n"
                    "Check the store with `pear info`."
                )
            error = to_zoom(codec.decode(code), zoom_of(state)).astype(float) - state
            errors[0] += np.square(error).mean(axis=-1) / indices.size
            errors[1] = np.maximum(errors[1], np.abs(error).max(axis=-1))
        writer.finish(errors)
    return CompressionReport.of(header, locate(out).stat().st_size, errors)


def decompress(
    run: PathLike | Run | None,
    file: PathLike,
    out: PathLike,
    *,
    overwrite: bool = False,
    period: str | None = None,
    skip_damaged: bool = False,
) -> CompressionReport:
    """Restore a store. `run` may be None for a file that was made without one.

    The report is of the whole file, with the errors that `compress` measured.
    """
    opened, path = None if run is None else Run.open(run), locate(file)
    if not path.is_file():
        raise InputError(f"there is no file {path}.\nName one that `pear compress` wrote.")
    check_output(out, overwrite, [opened.path, path] if opened else [path])
    # A web server need not serve parts of a file, as a bucket does.
    whole = isinstance(path, RemotePath) and not path.in_bucket
    with local_copy(path) if whole else nullcontext(path) as source:
        if version_of(read_range(source, 0, PREAMBLE.size), path) != FORMAT_VERSION:
            return restore(opened, source, out, period, skip_damaged, overwrite)
        if opened is None:
            raise InputError(
                f"{path} holds an autoencoder's codes.\nName the run that made it before the file."
            )
        if skip_damaged:
            raise InputError(
                f"{path} holds codes, which have no groups to skip.\nLeave out --skip-damaged."
            )
        return _restore_codes(opened, source, out, period, overwrite)


def _restore_codes(
    run: Run, path: Location, out: PathLike, period: str | None, overwrite: bool
) -> CompressionReport:
    with local_copy(path) as copy, copy.open("rb") as opened:
        reader = FileReader(opened, path)
        header, learned = reader.header, run.data.fields
        # Another model's file is refused below, whatever its fields.
        known = set(header.fields.channels) <= set(learned.channels)
        codec = _codec(run, header.fields if known else learned)
        if header.model != codec.identity:
            raise InputError(
                f"{path} was made by another model: {header.made_by} ({header.model[:12]}), and "
                f"this is {_made_by(codec)} ({codec.identity[:12]}).\n"
                "Use the run that made it, as it was then: further training changes the model."
            )
        wanted, written = Period.parse(period, header.calendar) if period else None, False
        with _restored(out, codec, header, reader.statics, overwrite) as writer:
            for time, code in track(reader.records(), "Decompressing", header.times):
                if wanted is None or wanted.contains(np.array(time)):
                    writer.append(np.array([time]), codec.decode(code)[None])
                    written = True
            if not written:
                raise InputError(f"{path} has no time in {period}.\nChoose another --period.")
            return CompressionReport.of(header, reader.size, reader.errors())


def super_resolve(
    run: PathLike | Run,
    data: PathLike | Store,
    out: PathLike,
    *,
    overwrite: bool = False,
    period: str | None = None,
) -> Store:
    """Decode a coarser store to the run's grid, keeping its values as the means of its cells."""
    codec, store = _codec(run), Store.open(data)
    indices = _checked_times(codec, store, period)
    if store.grid == codec.grid:
        raise InputError(
            f"{store.path} is already on {codec.grid}.\n"
            "Name a coarser store, or a file that `pear compress` wrote."
        )
    check_output(out, overwrite, [codec.run.path, store.path])
    header = _header(codec, store, indices.size, "float32")
    with _restored(out, codec, header, store.read_static(store.statics), overwrite) as writer:
        states = track(codec.stream(store, indices), "Super-resolving", indices.size)
        for index, state in zip(indices, states, strict=True):
            writer.append(store.times[[index]], codec.super_resolve(state)[None])
    return Store.open(out)


def _codec(run: PathLike | Run, fields: Fields | None = None) -> Codec:
    enable_compilation_cache()
    return Codec(Run.open(run), fields)


def _made_by(codec: Codec) -> str:
    return f"{codec.run.name} at step {codec.run.checkpoints.steps()[-1]}"


def _times_in(store: Store, period: str | None) -> Int[np.ndarray, "time"]:
    indices = np.arange(store.times.size)
    if period:
        indices = indices[Period.parse(period, store.calendar).contains(store.times)]
    if not indices.size:
        raise InputError(
            f"{store.path} has no time{f' in {period}' if period else ''}.\n"
            "`pear info` shows the times that it holds."
        )
    return indices


def _checked_times(codec: Codec, store: Store, period: str | None) -> Int[np.ndarray, "time"]:
    codec.check_store(store)
    indices = _times_in(store, period)
    if left_out := [c for c in store.fields.channels if c not in codec.run.data.fields.channels]:
        names = ", ".join(map(channel_name, left_out[:5])) + (", ..." if left_out[5:] else "")
        _log.warning("left out, as %s did not learn them: %s.", codec.run.path, names)
    return indices


def _header(codec: Codec, store: Store, times: int, precision: Precision) -> Header:
    names = (*codec.fields.variables, *store.statics)
    return Header(
        model=codec.identity,
        made_by=_made_by(codec),
        nside=codec.grid.nside,
        source_nside=cast(HealpixGrid, store.grid).nside,
        fields=codec.fields,
        statics=tuple(store.statics),
        times=times,
        numbers=codec.numbers,
        precision=precision,
        calendar=store.calendar,
        simulated=store.simulated,
        attrs=store.attrs,
        variable_attrs={name: store.variable_attrs(name) for name in names},
    )


def _restored(
    out: PathLike, codec: Codec, header: Header, statics: np.ndarray, overwrite: bool
) -> AbstractContextManager[StoreWriter]:
    note = f"{header.made_by}, from nside {header.source_nside}"
    return write_store(
        out,
        codec.grid,
        codec.fields,
        overwrite=overwrite,
        calendar=header.calendar,
        statics={
            n: to_zoom(x, codec.grid.zoom) for n, x in zip(header.statics, statics, strict=True)
        },
        attrs=header.attrs | {"decoded_by": note},
        variable_attrs=header.variable_attrs,
        simulated=header.simulated,
    )
