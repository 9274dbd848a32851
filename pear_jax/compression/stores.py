"""`compress` and `decompress`: between stores and files, one time in memory at once."""

import logging
from contextlib import AbstractContextManager
from typing import cast, get_args

import numpy as np
from jaxtyping import Int

from pear_jax.compression.codec import Codec
from pear_jax.compression.file_format import FileReader, FileWriter, Header, Precision
from pear_jax.compression.report import CompressionReport
from pear_jax.data.fields import channel_name
from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter, write_store
from pear_jax.data.times import Period, format_time
from pear_jax.errors import InputError, unknown_name
from pear_jax.grids import HealpixGrid
from pear_jax.layers.multiscale import to_zoom, zoom_of
from pear_jax.progress import track
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.run import Run
from pear_jax.storage import PathLike, check_output, local_copy, locate, staged_output

_log = logging.getLogger(__name__)


def compress(
    run: PathLike | Run,
    data: PathLike | Store,
    out: PathLike,
    *,
    period: str | None = None,
    precision: Precision = "float32",
    overwrite: bool = False,
) -> CompressionReport:
    """Write the codes of a store's times to one file. A coarser store is super-resolved first."""
    if precision not in get_args(Precision):
        raise unknown_name("precision", precision, get_args(Precision))
    codec, store = _codec(run), Store.open(data)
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
    run: PathLike | Run, file: PathLike, out: PathLike, *, overwrite: bool = False
) -> CompressionReport:
    """Restore a store on the run's grid. The report's errors are those that `compress` measured."""
    codec, path = _codec(run), locate(file)
    if not path.is_file():
        raise InputError(f"there is no file {path}.\nName one that `pear compress` wrote.")
    check_output(out, overwrite, [codec.run.path, path])
    with local_copy(path) as copy, copy.open("rb") as opened:
        reader = FileReader(opened, path)
        header = reader.header
        if header.model != codec.identity:
            raise InputError(
                f"{path} was made by another model: {header.made_by} ({header.model[:12]}), and "
                f"this is {_made_by(codec)} ({codec.identity[:12]}).\n"
                "Use the run that made it, as it was then: further training changes the model."
            )
        with _restored(out, codec, header, reader.statics, overwrite) as writer:
            for time, code in track(reader.records(), "Decompressing", header.times):
                writer.append(np.array([time]), codec.decode(code)[None])
            return CompressionReport.of(header, reader.size, reader.errors())


def super_resolve(
    run: PathLike | Run, data: PathLike | Store, out: PathLike, *, overwrite: bool = False
) -> Store:
    """Decode a coarser store to the run's grid, keeping its values as the means of its cells."""
    codec, store = _codec(run), Store.open(data)
    indices = _checked_times(codec, store, None)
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


def _codec(run: PathLike | Run) -> Codec:
    enable_compilation_cache()
    return Codec(Run.open(run))


def _made_by(codec: Codec) -> str:
    return f"{codec.run.name} at step {codec.run.checkpoints.steps()[-1]}"


def _checked_times(codec: Codec, store: Store, period: str | None) -> Int[np.ndarray, "time"]:
    codec.check_store(store)
    indices = np.arange(store.times.size)
    if period:
        indices = indices[Period.parse(period, store.calendar).contains(store.times)]
    if not indices.size:
        raise InputError(
            f"{store.path} has no time{f' in {period}' if period else ''}.\n"
            "`pear info` shows the times that it holds."
        )
    if left_out := [c for c in store.fields.channels if c not in codec.fields.channels]:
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
