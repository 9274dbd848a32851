"""Inputs that are known at every time without a forecast: geography, the sun and the clock."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from pear_jax.data.fields import Fields
from pear_jax.data.times import DAY, year_fraction
from pear_jax.grids import Grid

ForcingName = Literal[
    "statics", "mean", "latitude", "position", "solar", "clock", "tide", "season", "reversed"
]
"""
statics: the store's fields without time, such as orography, each scaled to unit deviation.
mean: the mean state of the training times, which stands in for geography that a store lacks.
latitude: its sine and cosine. position: the three Cartesian coordinates of the place on Earth.
solar: radiation at the top of the atmosphere. clock: the sine and cosine of local solar time.
tide: the same at twice the frequency, as in the semidiurnal pressure tide.
season: the sine and cosine of the time of year.
reversed: zero, but one in the training examples that `training.reversal` runs backwards.
"""

_WIDTHS = {
    "latitude": 2,
    "position": 3,
    "solar": 1,
    "clock": 2,
    "tide": 2,
    "season": 2,
    "reversed": 1,
}


@dataclass(frozen=True, eq=False)
class Forcings:
    """Computes the forcings `names` on a grid, for any times."""

    grid: Grid
    names: tuple[ForcingName, ...]
    calendar: str
    statics: Float[np.ndarray, "static cell"]
    fields: Fields
    mean: Float[np.ndarray, "channel cell"]
    """Normalised like a state."""

    @cached_property
    def channels(self) -> list[ForcingName]:
        """The name that each channel belongs to."""
        widths = _WIDTHS | {"statics": len(self.statics), "mean": self.fields.size}
        return [name for name in self.names for _ in range(widths[name])]

    @property
    def size(self) -> int:
        """The number of channels."""
        return len(self.channels)

    @cached_property
    def mirror_signs(self) -> Float[np.ndarray, "forcing"]:
        """What each channel is multiplied by when north and south swap.

        Forcings move with a mirrored state, but the sine of latitude stays with the grid.
        """
        signs = np.ones(self.size, np.float32)
        if "latitude" in self.names:
            signs[self.channels.index("latitude")] = -1
        if "mean" in self.names:
            first = self.channels.index("mean")
            signs[first : first + self.fields.size] = self.fields.mirror_signs
        return signs

    def __call__(self, times: Int[np.ndarray, "time"]) -> Float[np.ndarray, "time forcing cell"]:
        """The forcings at `times`, in seconds since 1970."""
        result = np.empty((len(times), self.size, self.grid.size), np.float32)
        for channels, time in zip(result, times, strict=True):
            rows = (row for name in self.names for row in self._rows(name, int(time)))
            for channel, row in zip(channels, rows, strict=True):
                channel[:] = row
        return result

    @cached_property
    def _geometry(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sine and cosine of latitude, and longitude as a unit complex number."""
        latitude = np.radians(self.grid.cell_latitudes).astype(np.float32)
        east = np.exp(1j * np.radians(self.grid.cell_longitudes)).astype(np.complex64)
        return np.sin(latitude), np.cos(latitude), east

    @cached_property
    def _scaled_statics(self) -> Float[np.ndarray, "static cell"]:
        anomalies = self.statics - self.statics.mean(axis=-1, keepdims=True)
        deviation = anomalies.std(axis=-1, keepdims=True)
        return anomalies / np.where(deviation > 0, deviation, 1)

    def _rows(self, name: ForcingName, time: int) -> list[np.ndarray | float]:
        sine, cosine, east = self._geometry
        year = 2 * np.pi * float(year_fraction(np.asarray(time), self.calendar))
        # The hour angle, zero at mean noon. Clock inputs fade at the poles, where it is undefined.
        hour = east * np.complex64(np.exp(2j * np.pi * (time % DAY / DAY - 0.5)))
        match name:
            case "statics":
                return list(self._scaled_statics)
            case "mean":
                return list(self.mean)
            case "latitude":
                return [sine, cosine]
            case "position":
                return [cosine * east.real, cosine * east.imag, sine]
            case "clock":
                return [cosine * hour.imag, cosine * hour.real]
            case "tide":
                return [cosine**2 * (hour**2).imag, cosine**2 * (hour**2).real]
            case "season":
                return [np.sin(year), np.cos(year)]
            case "reversed":
                return [0.0]
            case "solar":
                return [solar_radiation(sine, cosine, hour, year)]


def solar_radiation(
    sine: Float[np.ndarray, "cell"],
    cosine: Float[np.ndarray, "cell"],
    hour: np.ndarray,
    year: float,
) -> Float[np.ndarray, "cell"]:
    """The flux on level ground in solar constants, by the Fourier series of Spencer (1971)."""
    harmonics = np.array([1, np.cos(year), np.sin(year), np.cos(2 * year), np.sin(2 * year)])
    declination = harmonics @ [0.006918, -0.399912, 0.070257, -0.006758, 0.000907]
    equation_of_time = harmonics @ [0.0000075, 0.001868, -0.032077, -0.014615, -0.040849]
    nearness = harmonics @ [1.000110, 0.034221, 0.001280, 0.000719, 0.000077]
    true_hour = (hour * complex(np.exp(1j * equation_of_time))).real
    height = sine * float(np.sin(declination)) + cosine * true_hour * float(np.cos(declination))
    return float(nearness) * np.maximum(height, 0)
