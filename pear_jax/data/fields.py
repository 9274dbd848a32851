"""Which variables and levels make up a state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from pear_jax.data.mirror_signs import assumed_mirror_sign
from pear_jax.data.variables import split_level
from pear_jax.errors import InputError

Channel = tuple[str, float | None]
"""A variable and its level in hPa, or None at the surface."""


@dataclass(frozen=True)
class Fields:
    """The channels of a state: surface variables, then each upper variable level by level.

    Levels are in hPa, from the ground up.
    """

    surface: tuple[str, ...] = ()
    upper: tuple[str, ...] = ()
    levels: tuple[float, ...] = ()

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        """Undo `dataclasses.asdict`, also after a trip through JSON."""
        return cls(tuple(record["surface"]), tuple(record["upper"]), tuple(record["levels"]))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of all variables, those at the surface first."""
        return self.surface + self.upper

    @property
    def channels(self) -> tuple[Channel, ...]:
        """Each channel's variable and its level in hPa, which is None at the surface."""
        aloft = ((name, level) for name in self.upper for level in self.levels)
        return (*((name, None) for name in self.surface), *aloft)

    @property
    def size(self) -> int:
        """The number of channels."""
        return len(self.surface) + len(self.upper) * len(self.levels)

    @property
    def mirror_signs(self) -> Float[np.ndarray, "channel"]:
        """What each channel is multiplied by when north and south swap.

        Northward components and the sense of rotation reverse.
        """
        signs = {name: assumed_mirror_sign(name) for name in self.variables}
        return np.array([signs[name] for name, _ in self.channels], np.float32)

    def span(self, variable: str) -> slice:
        """The channels that hold `variable`."""
        start = [name for name, _ in self.channels].index(variable)
        return slice(start, start + (1 if variable in self.surface else len(self.levels)))

    def positions_in(self, available: "Fields", source: object) -> list[int]:
        """Where each channel lies in `available`, or an error that says what `source` lacks."""
        needed = [name for name in self.surface if name not in available.surface]
        needed += [name for name in self.upper if name not in available.upper]
        if needed:
            raise InputError(
                f"{source} has no {', '.join(needed)} (it has {', '.join(available.variables)}).\n"
                "Add files with the missing variables."
            )
        absent = [level for level in self.levels if level not in available.levels]
        if self.upper and absent:
            raise InputError(
                f"{source} has no {self.upper[0]} at {_listed(absent)} hPa "
                f"(it has {_listed(list(available.levels))}).\nAdd files with the missing levels."
            )
        position = {channel: index for index, channel in enumerate(available.channels)}
        return [position[channel] for channel in self.channels]


def _listed(levels: list[float]) -> str:
    return ", ".join(f"{level:g}" for level in sorted(levels))


def channel_name(channel: Channel) -> str:
    """A channel's label, like `geopotential at 500 hPa`."""
    name, level = with_level(channel)
    return name if level is None else f"{name} at {level:g} hPa"


PEAR_FIELDS = Fields(
    surface=(
        "mean_sea_level_pressure",
        "10m_u_component_of_wind",
        "10m_v_component_of_wind",
        "2m_temperature",
    ),
    upper=(
        "geopotential",
        "specific_humidity",
        "temperature",
        "u_component_of_wind",
        "v_component_of_wind",
    ),
    levels=(1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100, 50),
)
"""The paper's 69 fields, in the order of its tensors."""


def with_level(channel: Channel) -> Channel:
    """The variable and its level, also where a store's name holds both."""
    return split_level(channel[0]) if channel[1] is None else channel
