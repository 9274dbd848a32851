"""NetCDF and Zarr, read by the CF conventions and by the habits of the main providers."""

import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from pear_jax.data.store import holds_daily_means, is_simulated
from pear_jax.grids import Order
from pear_jax.ingestion.readers import cf_axes
from pear_jax.ingestion.readers.blocks import SHARES_CHUNKS, Blocks, FieldReader
from pear_jax.ingestion.readers.cf_grids import Dims, find_layout, is_axis
from pear_jax.ingestion.readers.cf_names import Meaning, meanings, stored_name
from pear_jax.ingestion.readers.cf_windows import find_windows, statistic_of
from pear_jax.ingestion.readers.layouts import Layout, UnusableError
from pear_jax.ingestion.readers.open_files import GROUP, ROOT, DatasetFile, OpenDataset
from pear_jax.ingestion.readers.padding import MAY_OMIT_ZEROS, NEVER_PADDED, stated_as_filled
from pear_jax.ingestion.readers.series import MODEL_LEVELS, Contents, Series, Unusable, shared
from pear_jax.wording import counted

_MOST_BOUNDS = 4
"""Along the last dimension of an array of cell bounds."""


class _Axes(NamedTuple):
    """A variable, and what each of its dimensions is."""

    name: str
    fixed: tuple[tuple[Hashable, int], ...]
    time: Dims
    level: Dims
    space: Dims
    remote: bool
    group: str
    member: Dims = ()

    def reader(self, dataset: xr.Dataset, blocks: Blocks | None = None) -> FieldReader:
        name, fixed, time, level, space, remote, _, member = self
        variable = dataset.variables[name]
        return FieldReader(blocks, name, variable, dict(fixed), time, level, space, remote, member)


@dataclass(frozen=True, slots=True)
class _ReadFromFile:
    """A `Series.read` that holds nothing of its file but the name."""

    file: DatasetFile
    axes: _Axes
    times: Sequence[int] | Int[np.ndarray, "time"]

    def __call__(self, time: int, level: int) -> Float[np.ndarray, "point"]:
        with self.file.opened() as opened:
            return self._reader(opened).read(self.times, time, level)

    def has_values(self, time: int, exactly: bool) -> bool:
        with self.file.opened() as opened:
            return self._reader(opened).has_values(self.times[time], exactly)

    def _reader(self, opened: OpenDataset) -> FieldReader:
        if self.axes not in opened.readers:
            opened.readers[self.axes] = self.axes.reader(opened.groups[self.axes.group])
        return opened.readers[self.axes]


def add_dataset(
    contents: Contents,
    dataset: xr.Dataset,
    source: str,
    order: Order | None,
    file: DatasetFile | None = None,
    remote: bool = False,
) -> None:
    """Add a series to `contents` for each global field of `dataset`.

    `dataset` is opened without decoding times. With its `file`, it need not stay open.
    """
    dataset = contents.annotate(dataset) if contents.annotate else dataset
    contents.simulated |= is_simulated(dataset)
    contents.daily_mean |= holds_daily_means(dataset.attrs)
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    meant = meanings(dataset, contents.rename)
    for key, array in dataset.items():
        variable, name = array.variable, str(key)
        located = any(is_axis(key, variable, axis) for axis in ("latitude", "longitude"))
        if key in bounds or located or variable.dtype.kind not in "iufb" or name == "cell_ids":
            continue
        known, origin = meant[name][0].known, file or contents.blocks
        try:
            if found := find_layout(dataset, key, order):
                contents.series += [
                    series
                    for meaning in meant[name]
                    for series in _series(
                        contents, dataset, name, meaning, source, *found, origin, remote
                    )
                ]
            elif known or (variable.ndim > 1 and variable.shape[-1] > _MOST_BOUNDS):
                contents.skip(f"{name} in {source}", "it has no latitudes and longitudes.")
        except UnusableError as error:
            contents.unusable.append(
                Unusable(source, shared(name), known.name if known else name, shared(str(error)))
            )


def _series(
    contents: Contents,
    dataset: xr.Dataset,
    name: str,
    meaning: Meaning,
    source: str,
    layout: Layout,
    space: Dims,
    origin: DatasetFile | Blocks,
    remote: bool,
) -> Iterator[Series]:
    variable, known, chosen = dataset.variables[name], meaning.known, dict(meaning.fixed)
    others = [dim for dim in variable.dims if dim not in (*space, *chosen)]
    coordinates = _coordinates(dataset, name, others)
    times, levels = cf_axes.find_times(coordinates), cf_axes.find_levels(coordinates)
    members, versions = cf_axes.find_members(coordinates), coordinates.get("expver")
    if str(variable.attrs.get("GRIB_typeOfLevel")) in ("hybrid", "sigma"):
        raise UnusableError(MODEL_LEVELS)
    if levels is not None and not levels.ndim and known and known.kind != "upper":
        levels = None  # xarray hands a scalar level to every variable in a file.
    if meaning.level and (levels is None or not levels.ndim):
        levels = xr.Variable((), float(meaning.level))
    height = cf_axes.find_height(coordinates)
    canonical = stored_name(name, meaning, variable, levels is not None, height)
    statistic = statistic_of(name, variable.attrs)
    windows = find_windows(dataset, name, coordinates, times) if statistic and times else None

    time_dims = times.dims if times else ()
    split = [
        v.dims[0]
        for v in (members, versions)
        if v is not None and v.ndim and v.dims[0] not in time_dims
    ]
    explained = {*time_dims, *split, *(() if levels is None else levels.dims)}
    for dim in set(others) - explained:
        if dataset.sizes[dim] != 1:
            raise UnusableError(
                f"has a dimension {dim} that is neither time nor pressure.\nSelect one entry of it."
            )
    time_shape = [dataset.sizes[dim] for dim in time_dims]
    together = tuple(split[:1]) if contents.all_members and members is not None else ()
    time_blocks: dict[bool, np.ndarray | None] = {}
    for choice in itertools.product(*(range(dataset.sizes[dim]) for dim in split)):
        fixed = dict.fromkeys(set(others) - explained, 0) | dict(zip(split, choice, strict=True))
        fixed |= chosen
        level_dims = () if levels is None else levels.dims
        group = dataset.encoding.get(GROUP, ROOT)
        axes = shared(
            _Axes(name, tuple(fixed.items()), time_dims, level_dims, space, remote, group, together)
        )
        fields = axes.reader(dataset, None if isinstance(origin, DatasetFile) else origin)
        member = None if members is None else members.isel(fixed, missing_dims="ignore")
        late = np.zeros(time_shape, bool)
        if versions is not None:
            labels = versions.isel(fixed, missing_dims="ignore")
            is_five = np.char.lstrip(labels.values.astype(str), "0").astype("U1") == "5"
            late = (
                xr.Variable(labels.dims, is_five)
                .set_dims(dict(zip(time_dims, time_shape, strict=True)))
                .values
            )
        filled = np.ones(1, bool)
        if times:
            look = None if remote else fields.has_values
            filled = stated_as_filled(dataset.attrs, times.seconds, times.calendar, look)
            if not filled.all():
                what = counted(int(np.count_nonzero(~filled)), "time")
                contents.skip(f"{what} in {source}", "marked as empty there.")
            if not filled.any():
                raise UnusableError("has no time that holds values.\nDownload it again.")
        for preliminary in (False, True):
            if not (wanted := filled & (late.ravel() == preliminary)).any():
                continue
            kept, positions = _positions(wanted)
            from_file = isinstance(origin, DatasetFile) and _ReadFromFile(origin, axes, positions)
            if versions is not None or preliminary not in time_blocks:  # Members share them.
                time_blocks[preliminary] = fields.time_blocks(positions)
            may_be_padded = times and not variable.encoding.get(NEVER_PADDED)
            yield Series(
                source=source,
                own_name=axes.name,
                name=shared(canonical),
                units=_text(variable, "units"),
                layout=layout,
                read=from_file or functools.partial(fields.read, positions),
                has_values=from_file.has_values if from_file and may_be_padded else None,
                may_omit_zeros=variable.encoding.get(MAY_OMIT_ZEROS, False),
                shares_chunks=SHARES_CHUNKS in variable.encoding,
                times=times.seconds[kept] if times else None,
                levels=() if levels is None else shared(tuple(np.ravel(levels.values).tolist())),
                calendar=shared(times.calendar) if times else Series.calendar,
                member=None if member is None or member.ndim else int(member.values),
                preliminary=preliminary,
                steps=None if times is None or times.steps is None else times.steps[kept],
                long_name=_text(variable, "long_name") or _text(variable, "standard_name"),
                quantum=abs(float(variable.encoding.get("scale_factor", 0))),
                times_together=fields.times_together,
                levels_together=fields.levels_together,
                members_together=fields.members_together,
                time_blocks=time_blocks[preliminary],
                remote=remote,
                statistic=statistic,
                windows=None if windows is None else windows[kept],
            )


def _positions(wanted: Bool[np.ndarray, "time"]) -> tuple[Any, range | Int[np.ndarray, "kept"]]:
    """An index for the `wanted` times, and their positions. A run of them takes no memory."""
    first, count = int(wanted.argmax()), int(np.count_nonzero(wanted))
    if wanted[first : first + count].all():
        return slice(first, first + count), range(first, first + count)
    positions = np.flatnonzero(wanted)
    return positions, positions


def _text(variable: xr.Variable, attribute: str) -> str | None:
    return shared(str(variable.attrs[attribute])) if attribute in variable.attrs else None


def _coordinates(dataset: xr.Dataset, name: str, dims: list[Hashable]) -> cf_axes.Coordinates:
    """Helpers along the variable's other dimensions. Scalar times are often not declared."""
    declared = str(dataset.variables[name].encoding.get("coordinates") or "").split()
    found = {}
    for key, variable in dataset.variables.items():
        label = str(key).lower()
        undeclared = label in ("time", "valid_time", "expver", "step")
        if (
            set(variable.dims) <= set(dims)
            and key != name
            and (key in dataset.coords or undeclared)
        ):
            foreign_height = (
                not variable.ndim and label.startswith("height") and key not in declared
            )
            if not (declared and foreign_height):
                found[label] = variable
    for dim in dims:
        if str(dim).lower() in ("number", "member", "realization") and dim not in dataset.variables:
            found[str(dim).lower()] = xr.Variable((dim,), np.arange(dataset.sizes[dim]))
    return cf_axes.with_ncl_times(found, dataset.variables[name].attrs)
