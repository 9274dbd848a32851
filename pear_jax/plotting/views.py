"""What can be drawn from a set of fields: each channel, and the wind of two components."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pear_jax.data.fields import Channel, with_level
from pear_jax.data.variables import lookup, typed_level
from pear_jax.errors import InputError, unknown_name
from pear_jax.plotting.quantities import QUANTITIES, Quantity, quantity_of
from pear_jax.wording import listed

_WINDS = {
    "10m_wind": ("10m_u_component_of_wind", "10m_v_component_of_wind"),
    "wind": ("u_component_of_wind", "v_component_of_wind"),
}
_USUAL_LEVELS = {"geopotential": 500, "specific_humidity": 700, "relative_humidity": 700}
_HEADLINES = (
    ("mean_sea_level_pressure", None),
    ("2m_temperature", None),
    ("10m_wind", None),
    ("geopotential", 500),
    ("temperature", 850),
)


@dataclass(frozen=True)
class View:
    """One chart: a shaded field, and the fields that may lie over it."""

    variable: str
    level: float | None
    quantity: Quantity
    channels: tuple[Channel, ...]
    """The shaded one, or the two components whose speed is shaded."""
    contours: Channel | None
    """Sea-level pressure for a surface field, and else the geopotential of the level."""
    arrows: tuple[Channel, ...]
    """The wind at the same level, if there is one."""

    @property
    def title(self) -> str:
        return self.quantity.title + (f" at {self.level:g} hPa" if self.level else "")

    @property
    def is_wind(self) -> bool:
        return len(self.channels) == 2

    @property
    def is_headline(self) -> bool:
        return (self.variable, self.level) in _HEADLINES

    @property
    def needs(self) -> tuple[Channel, ...]:
        return self.channels + ((self.contours,) if self.contours else ())


def magnitude(parts: Sequence[np.ndarray]) -> np.ndarray:
    """A view's values from those of its channels."""
    return parts[0] if len(parts) == 1 else np.hypot(*parts)


def all_views(available: Sequence[Channel], units: Mapping[str, str]) -> list[View]:
    """Every view, in the order of a menu."""
    held = {with_level(channel): channel for channel in available}
    shaded: dict[Channel, tuple[Channel, ...]] = {key: (held[key],) for key in held}
    for wind, (east, north) in _WINDS.items():
        for name, level in held:
            if name == east and (north, level) in held:
                shaded[wind, level] = (held[east, level], held[north, level])
    views = []
    for (name, level), channels in shaded.items():
        mass, wind = ("geopotential", "wind") if level else ("mean_sea_level_pressure", "10m_wind")
        quantity = quantity_of(name, units.get(channels[0][0], ""))
        arrows = shaded.get((wind, level), ())
        views.append(View(name, level, quantity, channels, held.get((mass, level)), arrows))
    order = {name: place for place, name in enumerate(QUANTITIES)}
    return sorted(views, key=lambda view: (order.get(view.variable, len(order)), view.variable))


def named_views(views: Sequence[View], names: Sequence[str], all_levels: bool) -> list[View]:
    """The views of names such as `msl`, `z500` or `wind@250`.

    A name without a level stands for all levels, or for the one that forecasters usually look at.
    """
    variables, chosen = {view.variable for view in views}, []
    for text in names:
        name, level = (text, None) if text in variables else typed_level(text)
        if name not in variables and (known := lookup(name)):
            name = known.name
        if name not in variables:
            raise unknown_name("field", text, variables)
        found = [view for view in views if view.variable == name]
        levels = [view.level for view in found if view.level]
        if level is None:
            chosen += found if all_levels else [usual_view(found)]
        elif level in levels:
            chosen += [view for view in found if view.level == level]
        else:
            has = f"it is at {listed(levels)} hPa" if levels else "it has no levels"
            raise InputError(f"there is no {name} at {level:g} hPa ({has}).\nChange --fields.")
    return list(dict.fromkeys(chosen))


def usual_view(views: Sequence[View]) -> View:
    """The first variable of `views`, at the level that is nearest to its usual one."""
    variable = views[0].variable
    usual = _USUAL_LEVELS.get(variable, 850)
    own = (view for view in views if view.variable == variable)
    return min(own, key=lambda view: abs((view.level or usual) - usual))
