"""How much of each field a page keeps, so that it fits its size."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pear_jax.data.fields import Channel
from pear_jax.errors import InputError
from pear_jax.grids import Grid
from pear_jax.plotting.colours import round_up
from pear_jax.plotting.packing import Rows, halved
from pear_jax.plotting.scene import Scene
from pear_jax.reports.globe import percentiles

_CELLS_PER_TIME = 1000
"""With more cells than this for each time, the grid is thinned, and with fewer the times."""
_FEWEST_CELLS = 200
_FEW_MEMBERS = 8
_SAMPLED_CHANNELS = 16
_BYTES_PER_ENTRY = 40
"""What the page spends on a map beside its values."""


@dataclass(frozen=True)
class Detail:
    """What is kept of a group of channels."""

    channels: tuple[Channel, ...]
    is_headline: bool
    grid: Grid
    indices: tuple[int, ...]
    members: tuple[int, ...]
    rounding: int = 1
    """How many times coarser than at best the values are rounded."""


class Thinning:
    """Starts with everything, and takes from whichever group needs more room."""

    def __init__(self, scene: Scene) -> None:
        self._scene, grid = scene, scene.weather.grid
        self.rows = cache(lambda kept: Rows(grid, kept, scene.frame.extent))
        self.steps = {channel: self._finest_step(channel) for channel in scene.channels}
        leading = {part for view in scene.views if view.is_headline for part in view.channels}
        self.details = [
            Detail(channels, is_headline, grid, tuple(scene.indices), scene.members)
            for is_headline in (True, False)
            if (channels := tuple(c for c in scene.channels if (c in leading) == is_headline))
        ]
        sampled = [channel for detail in self.details for channel in _spaced(detail.channels)]
        middle = scene.read(scene.indices[len(scene.indices) // 2], sampled)
        self._sample = {channel: state.members[0].copy() for channel, state in middle}
        self._estimate = cache(self._estimate_size)

    @property
    def size(self) -> float:
        """The estimated bytes of all maps."""
        return sum(map(self._estimate, self.details))

    def shrink_to(self, size: float) -> None:
        while self.size > size:
            options = [detail for detail in self.details if self._thinner(detail) != detail]
            if not options:
                raise InputError(
                    "the page does not fit its size, however it is thinned.\n"
                    "Raise --megabytes, or name fewer --fields or --points."
                )
            largest = max(options, key=self._estimate)
            self.details[self.details.index(largest)] = self._thinner(largest)

    def _thinner(self, detail: Detail) -> Detail:
        """The next step down, or the same detail if there is none."""
        is_minor = not detail.is_headline and len(self.details) > 1
        if detail.rounding == 1:
            return replace(detail, rounding=5 if is_minor else 2)
        if len(detail.members) > (most := 0 if is_minor else _FEW_MEMBERS):
            return replace(detail, members=detail.members[:most])
        cells, times = self.rows(detail.grid).cells.size, len(detail.indices)
        if cells > (_CELLS_PER_TIME * times if times > 2 else _FEWEST_CELLS):
            return replace(detail, grid=halved(detail.grid))
        if times > 2:
            # A forecast begins one step after its start, so its odd places are the round leads.
            first = int(self._scene.weather.leads[detail.indices[0]] > 0)
            return replace(detail, indices=detail.indices[first::2])
        return detail

    def _estimate_size(self, detail: Detail) -> float:
        scene, rows = self._scene, self.rows(detail.grid)
        sizes = [
            len(rows.pack(self._sample[channel], self.steps[channel] * detail.rounding))
            for channel in _spaced(detail.channels)
        ]
        each = 1 + bool(scene.weather.members) + len(detail.members)
        maps = each * len(detail.channels) * len(detail.indices)
        verified = sum(scene.truth_index(index) is not None for index in detail.indices)
        maps += verified * sum(scene.has_truth([channel]) for channel in detail.channels)
        return maps * (float(np.mean(sizes)) + _BYTES_PER_ENTRY)

    def _finest_step(self, channel: Channel) -> float:
        if step := self._scene.quantity(channel).step:
            return step
        # The first lead, since later ones may have run away.
        low, high = percentiles(self._scene.samples[0][channel].members, 0, 100)
        return round_up((high - low or abs(high) or 1) / 1000)


def _spaced(channels: Sequence[Channel]) -> Sequence[Channel]:
    return channels[:: -(-len(channels) // _SAMPLED_CHANNELS)]
