"""How forecasters show each variable: its title, unit, colours and contours."""

from dataclasses import dataclass, replace

import numpy as np

from pear_jax.data.units import GRAVITY
from pear_jax.plotting import colours
from pear_jax.plotting.colours import Ramp
from pear_jax.reports.style import units_label


@dataclass(frozen=True)
class Quantity:
    title: str
    unit: str
    ramp: Ramp
    factor: float = 1.0
    offset: float = 0.0
    step: float | None = None
    """What a page rounds values to, in `unit`; None takes it from their range."""

    def from_si(self, values: np.ndarray) -> np.ndarray:
        return values * self.factor + self.offset


_PRESSURE = Quantity("Mean sea-level pressure", "hPa", colours.PRESSURE, 0.01, step=0.1)
_TEMPERATURE = Quantity("Temperature", "°C", colours.TEMPERATURE, offset=-273.15, step=0.1)
_SPEED = Quantity("Wind", "m/s", colours.WIND, step=0.1)
_COMPONENT = replace(_SPEED, ramp=colours.SIGNED)
_RATE = Quantity("Vorticity", "10⁻⁵ s⁻¹", colours.SIGNED, 1e5)
_PRECIPITATION = Quantity("Precipitation", "mm", colours.PRECIPITATION, 1e3, step=0.01)

QUANTITIES = {
    "mean_sea_level_pressure": _PRESSURE,
    "surface_pressure": replace(_PRESSURE, title="Surface pressure", ramp=colours.HEIGHT),
    "2m_temperature": replace(_TEMPERATURE, title="2 m temperature"),
    "2m_dewpoint_temperature": replace(_TEMPERATURE, title="2 m dew point"),
    "10m_wind": replace(_SPEED, title="10 m wind"),
    "geopotential": Quantity("Geopotential height", "dam", colours.HEIGHT, 0.1 / GRAVITY, step=0.1),
    "temperature": _TEMPERATURE,
    "wind": _SPEED,
    "specific_humidity": Quantity("Specific humidity", "g/kg", colours.MOISTURE, 1e3),
    "relative_humidity": Quantity("Relative humidity", "%", colours.MOISTURE, 100, step=0.2),
    "vorticity": _RATE,
    "divergence": replace(_RATE, title="Divergence"),
    "vertical_velocity": Quantity("Vertical velocity", "Pa/s", colours.SIGNED),
    "10m_u_component_of_wind": replace(_COMPONENT, title="10 m eastward wind"),
    "10m_v_component_of_wind": replace(_COMPONENT, title="10 m northward wind"),
    "u_component_of_wind": replace(_COMPONENT, title="Eastward wind"),
    "v_component_of_wind": replace(_COMPONENT, title="Northward wind"),
}
"""In the order of a page's menu. The two winds are made from their components."""


def quantity_of(variable: str, units: str) -> Quantity:
    """A variable outside the table keeps the name and the `units` that its file gives it."""
    if variable in QUANTITIES:
        return QUANTITIES[variable]
    if "precipitation" in variable and units == "m":
        return replace(_PRECIPITATION, title=variable.replace("_", " ").capitalize())
    return Quantity(variable, units_label(units), colours.PLAIN)


def contour_interval(level: float | None) -> float:
    """Between the lines of a regional chart: hPa at sea level, and dam on a pressure level."""
    if level is None or level >= 700:
        return 4
    return 6 if level >= 400 else 12


def arrow_speed(level: float | None) -> int:
    """The wind in m/s whose arrow reaches the next arrow."""
    if level is None:
        return 15
    return 25 if level >= 700 else 50
