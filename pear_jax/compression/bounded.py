"""Compression within stated errors: between stores and files of format 2, a group at a time."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from jaxtyping import Float, Int

from pear_jax.compression.file_format import damaged
from pear_jax.compression.grouped_file import (
    FINEST_NSIDE,
    Block,
    GroupedHeader,
    GroupedReader,
    GroupedWriter,
)
from pear_jax.compression.predictive.channels import (
    Means,
    States,
    Target,
    decode_group,
    encode_group,
)
from pear_jax.compression.report import CompressionReport
from pear_jax.compression.targets import Allowance, channel_targets, chosen_fields
from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import Period, format_time
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.progress import progress_bar
from pear_jax.runs.run import Run
from pear_jax.storage import Location, PathLike, locate, staged_output
from pear_jax.wording import counted

_LONGEST_GROUP = 65
_VALUES_PER_CHANNEL = 2**23
_VALUES_PER_GROUP = 2**27

_log = logging.getLogger(__name__)


def compress_within(
    run: Run | None,
    store: Store,
    out: PathLike,
    indices: Int[np.ndarray, "time"],
    variables: Sequence[str],
    largest: Sequence[Allowance],
    rmse: Sequence[Allowance],
    overwrite: bool,
) -> CompressionReport:
    """Write the times at `indices` to a file of format 2."""
    grid = store.grid
    if not isinstance(grid, HealpixGrid) or grid.nside > FINEST_NSIDE:
        raise InputError(
            f"{store.path} is on {grid}, and not on HEALPix up to nside {FINEST_NSIDE}.\n"
            "Ingest it with --nside."
        )
    named = [one.variable for one in (*largest, *rmse) if one.variable]
    fields = chosen_fields(variables or _usual_variables(run, store, named), store)
    inputs = [store.path, run.path] if run else [store.path]
    with staged_output(out, overwrite, inputs) as path, path.open("wb") as file:
        targets = channel_targets(largest, rmse, store, fields, indices)
        _warn_of_exact_variables(fields, targets)
        means = _means(run, grid, fields)
        if run and all(mean is None for mean in means):
            _log.info("%s knows none of these fields on %s, so it is not needed.", run.path, grid)
        groups = np.array_split(indices, -(-indices.size // group_length(grid, fields)))
        header = _header(run, store, fields, groups, targets, means)
        writer = GroupedWriter(file, header, _encoded_statics(store, grid))
        squares, worst, counts = np.zeros((3, fields.size))
        with progress_bar("Compressing", indices.size) as show:
            for group in groups:
                records, errors = encode_group(grid, store.read(group, fields), targets, means)
                writer.append(store.times[group], records)
                squares, counts = squares + errors[0], counts + errors[2]
                worst = np.maximum(worst, errors[1])
                show(int(group[-1] - indices[0]) + 1, "")
        summary = np.stack([squares / np.maximum(counts, 1), worst])
        writer.finish(summary)
    return CompressionReport.of(header, locate(out).stat().st_size, summary)


def restore(
    run: Run | None,
    path: Location,
    out: PathLike,
    period: str | None,
    skip_damaged: bool,
    overwrite: bool,
) -> CompressionReport:
    """Write the times of a file of format 2 that lie in `period` to a store."""
    reader = GroupedReader(path)
    header, grid = reader.header, HealpixGrid(reader.header.nside)
    means = _means_for(header, run, path)
    if reader.surplus:
        _report_damage(path, f"{counted(reader.surplus, 'byte')} after its end", skip_damaged)
    whole = Period(reader.groups[0].period.start, reader.groups[-1].period.end)
    wanted = Period.parse(period, header.calendar) if period else whole
    with write_store(
        out,
        grid,
        header.fields,
        overwrite=overwrite,
        calendar=header.calendar,
        statics=_decoded_statics(reader, path, skip_damaged),
        attrs=header.attrs | {"decoded_by": f"pear decompress, from {path.name}"},
        variable_attrs=header.variable_attrs,
        simulated=header.simulated,
    ) as writer:
        written = 0
        for times, states in _decoded_groups(reader, path, means, wanted, skip_damaged):
            writer.append(times, states)
            written += times.size
            del states  # Or two groups would be in memory at once.
        if not written:
            raise InputError(
                f"{path} has no readable time in {wanted.format(header.calendar)}.\n"
                f"Its times span {whole.format(header.calendar)}."
            )
    if written < header.times:
        _log.info("%s of %d are in %s.", counted(written, "time"), header.times, out)
    return CompressionReport.of(header, reader.size, reader.errors)


def group_length(grid: HealpixGrid, fields: Fields) -> int:
    """The most times in a group. Longer groups compress better, and take more memory."""
    values = min(_VALUES_PER_CHANNEL, _VALUES_PER_GROUP // fields.size)
    return min(max(values // grid.size, 1), _LONGEST_GROUP)


def _usual_variables(run: Run | None, store: Store, named: Sequence[str]) -> Sequence[str]:
    """As for codes, those that the run learned, if any; and all that were given an error."""
    held = store.fields.variables
    learned = [name for name in held if run and name in run.data.fields.variables]
    if not run or not learned:
        return held
    if left_out := [name for name in held if name not in (*learned, *named)]:
        _log.warning(
            "left out, as %s did not learn them: %s. --variables keeps them.",
            run.path,
            ", ".join(left_out),
        )
    return [*learned, *named]


def _warn_of_exact_variables(fields: Fields, targets: Sequence[Target]) -> None:
    exact = [name for name in fields.variables if Target() in targets[fields.span(name)]]
    if exact:
        _log.warning(
            "kept exactly wherever no error is given, which takes far more room: %s.",
            ", ".join(exact),
        )


def _means(run: Run | None, grid: HealpixGrid, fields: Fields) -> Means:
    """The run's mean state of each channel, where it has one on this grid."""
    if run is None or run.data.grid != grid or not run.time_mean.size:
        return [None] * fields.size
    known = dict(zip(run.data.fields.channels, run.time_mean.astype("<f4"), strict=True))
    return [known.get(channel) for channel in fields.channels]


def _identity(means: Means) -> str:
    used = [mean.tobytes() for mean in means if mean is not None]
    return hashlib.sha256(b"".join(used)).hexdigest()[:16] if used else ""


def _means_for(header: GroupedHeader, run: Run | None, path: Location) -> Means:
    """The means that a file was written with."""
    offered = _means(run, HealpixGrid(header.nside), header.fields)
    means = [mean if channel in header.guided else None for channel, mean in enumerate(offered)]
    if _identity(means) != header.means:
        cause = f"{run.path} learned from other data" if run else "none is named"
        raise InputError(
            f"{path} needs the run that it was made with, {header.made_by}, and {cause}.\n"
            "Name that run before the file."
        )
    return means


def _header(
    run: Run | None,
    store: Store,
    fields: Fields,
    groups: Sequence[np.ndarray],
    targets: Sequence[Target],
    means: Means,
) -> GroupedHeader:
    guided = [channel for channel, mean in enumerate(means) if mean is not None]
    names = (*fields.variables, *store.statics)
    return GroupedHeader(
        nside=cast(HealpixGrid, store.grid).nside,
        fields=fields,
        statics=tuple(store.statics),
        times=sum(map(len, groups)),
        groups=len(groups),
        max_error=[target.max_error for target in targets],
        rmse=[target.rmse for target in targets],
        guided=guided,
        means=_identity(means),
        made_by=run.name if run and guided else "",
        calendar=store.calendar,
        simulated=store.simulated,
        attrs=store.attrs,
        variable_attrs={name: store.variable_attrs(name) for name in names},
    )


def _encoded_statics(store: Store, grid: HealpixGrid) -> bytes:
    if not (count := len(store.statics)):
        return b""
    statics = store.read_static(store.statics)[None]
    return encode_group(grid, statics, [Target()] * count, [None] * count)[0]


def _decoded_statics(
    reader: GroupedReader, path: Location, skip_damaged: bool
) -> dict[str, Float[np.ndarray, "cell"]]:
    names, grid = reader.header.statics, HealpixGrid(reader.header.nside)
    try:
        statics = decode_group(grid, reader.content(reader.statics), 1, [None] * len(names))
    except ValueError as error:
        _report_damage(path, f"the static fields ({error})", skip_damaged)
        return {}
    return dict(zip(names, statics[0], strict=True))


def _decoded_groups(
    reader: GroupedReader, path: Location, means: Means, wanted: Period, skip_damaged: bool
) -> Iterator[tuple[Int[np.ndarray, "time"], States]]:
    grid, calendar = HealpixGrid(reader.header.nside), reader.header.calendar

    def is_needed(group: Block) -> bool:
        return group.period.start <= wanted.end and wanted.start <= group.period.end

    done, total = 0, sum(group.times for group in reader.groups if is_needed(group))
    with progress_bar("Decompressing", total) as show:
        for number, group in enumerate(reader.groups, 1):
            if not is_needed(group):
                continue
            try:
                times, records = reader.group(group)
                kept = slice(times.searchsorted(wanted.start), times.searchsorted(wanted.end + 1))
                yield times[kept], decode_group(grid, records, times.size, means)[kept]
            except ValueError as error:
                span = " to ".join(format_time(t, calendar) for t in vars(group.period).values())
                part = f"group {number} of {len(reader.groups)}, {span} ({error})"
                _report_damage(path, part, skip_damaged)
            show(done := done + group.times, "")


def _report_damage(path: Location, part: str, skip_damaged: bool) -> None:
    if not skip_damaged:
        fix = "Copy it again, or pass --skip-damaged to restore all the rest."
        raise damaged(path, f"{part} cannot be read", fix)
    _log.warning("left out, as %s is damaged there: %s.", path, part)
