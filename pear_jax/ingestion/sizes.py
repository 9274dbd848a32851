"""How large a request is, said and checked before any of it is spent."""

import logging
import shutil
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from pear_jax.data.fields import Fields
from pear_jax.data.variables import split_level
from pear_jax.errors import InputError
from pear_jax.grids import Grid
from pear_jax.ingestion.readers.series import Series
from pear_jax.ingestion.selection import Selection
from pear_jax.storage import Location
from pear_jax.wording import counted, in_bytes

MAX_STATE_BYTES = 4 * 10**9

_log = logging.getLogger(__name__)


def check_state_size(fields: Fields, grid: Grid) -> None:
    """Refuse a state that is too large to hold in memory."""
    size = 4 * fields.size * grid.size
    if size > MAX_STATE_BYTES:
        raise InputError(
            f"one time of {fields.size} fields on {grid} takes {in_bytes(size)}, past the limit of "
            f"{in_bytes(MAX_STATE_BYTES)}.\n"
            "Choose a coarser grid, or fewer --variables or --levels."
        )


def announce(selection: Selection, grid: Grid, times: int, parts: int, folder: Location) -> None:
    """Say how much will be downloaded and written. Each of the `times` is the mean of `parts`."""
    announce_download(selection, times * parts)
    announce_stores(selection.fields, {folder: (grid, times)})


def announce_download(selection: Selection, times: int) -> None:
    """Say how much will be downloaded, if anything."""
    points = sum(
        _points_read(group[0], selection.fields)
        for name, group in selection.series.items()
        if group[0].remote and name not in selection.statics
    )
    if points and times:
        download = in_bytes(4 * points * times)
        _log.info("The download is %s, less what the server's compression saves.", download)


def announce_stores(fields: Fields, stores: Mapping[Location, tuple[Grid, int]]) -> None:
    """Say how much will be written, and refuse what its disk cannot hold.

    `stores` gives the grid and the number of times to be written in each folder.
    """
    on_disk: Counter[int] = Counter()
    for folder, (grid, times) in stores.items():
        size = 4 * times * fields.size * grid.size
        if isinstance(folder, Path):
            disk, free = folder.stat().st_dev, shutil.disk_usage(folder).free
            left, on_disk[disk] = free - on_disk[disk], on_disk[disk] + size
            if size > left:
                raise InputError(
                    f"the store needs {in_bytes(size)}, past the limit of {in_bytes(left)} free on "
                    "its disk.\nChoose another --out, a shorter --period or a coarser grid."
                )
        if size:
            what = f"{counted(fields.size, 'field')} at {counted(times, 'time')}"
            _log.info("Writing %s: %s.", what, in_bytes(size))


def _points_read(series: Series, fields: Fields) -> int:
    """The values downloaded for each time, with the levels that share a chunk with wanted ones."""
    together = series.levels_together
    wanted = {*fields.levels, *(split_level(name)[1] for name in fields.surface)}
    blocks = {at // together for at, level in enumerate(series.levels) if level in wanted}
    levels = sum(at // together in blocks for at in range(len(series.levels)))
    return series.layout.size * max(levels, 1)
