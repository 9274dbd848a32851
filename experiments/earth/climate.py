"""Jets, storm tracks and seasons, of the simulation and of a model that runs free."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from experiments.earth.claim import FIELDS
from experiments.earth.recipes import WINTER
from experiments.tables import markdown
from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.times import DAY, Period
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import LatLonGrid, regridder
from pear_jax.reports.style import figure

SEASONS = {"December to February": (12, 1, 2), "June to August": (6, 7, 8)}
_HEMISPHERES = {1: "Northern", -1: "Southern"}
_CHANNELS = [
    FIELDS.channels.index(channel)
    for channel in (
        ("u_component_of_wind", 200), ("mean_sea_level_pressure", None), ("2m_temperature", None)
    )
]  # fmt: skip
_HIGHEST_LATITUDE = 70
"""Beyond it, pressure is reduced to sea level through Antarctica's ice."""

Maps = Float[np.ndarray, "day row column"]


@dataclass(frozen=True)
class Climate:
    """Daily maps of the wind at 200 hPa, sea-level pressure in hPa and 2 m temperature in °C."""

    grid: LatLonGrid
    times: Int[np.ndarray, "day"]
    wind: Maps
    pressure: Maps
    temperature: Maps

    @classmethod
    def of_store(cls, store: Store, period: Period) -> Self:
        """A state for each day of `period`."""
        days = np.flatnonzero(period.contains(store.times) & (store.times % DAY == 0))
        return cls._of(store, store.times[days], store.stream(days, FIELDS))

    @classmethod
    def of_free_run(cls, predictor: Predictor, store: Store, times: Int[np.ndarray, "day"]) -> Self:
        """One forecast through all `times`, which lie a step apart."""
        before = times[0] - predictor.step * np.arange(predictor.history, 0, -1)
        start = store.read(np.searchsorted(store.times, before), FIELDS)
        states = predictor.rollout(start[None], before[-1:], times.size)
        return cls._of(store, times, (state[0, 0] for state in states))

    @classmethod
    def _of(cls, store: Store, times: np.ndarray, states: Iterable[np.ndarray]) -> Self:
        assert isinstance(store.grid, LatLonGrid)
        maps = np.stack([state[_CHANNELS] for state in states], axis=1)
        wind, pressure, temperature = maps.reshape(*maps.shape[:2], *store.grid.shape)
        return cls(store.grid, times, wind, pressure / 100, temperature - 273.15)

    @property
    def latitudes(self) -> Float[np.ndarray, "row"]:
        return np.array(self.grid.latitudes)

    def during(self, *months: int) -> np.ndarray:
        """Which days lie in these months."""
        return np.isin(self.times.astype("M8[s]").astype("M8[M]").astype(int) % 12 + 1, months)

    def jets(self, season: str) -> Float[np.ndarray, "row"]:
        """The zonal mean of the wind."""
        return self.wind[self.during(*SEASONS[season])].mean(axis=(0, 2))

    def storminess(self, season: str) -> Float[np.ndarray, "row column"]:
        """The root mean square of pressure's change in a day (Wallace et al. 1988)."""
        changes = np.diff(self.pressure, axis=0)[self.during(*SEASONS[season])[1:]]
        return np.sqrt(np.mean(changes**2, axis=0))

    def area_mean(self, maps: Maps, hemisphere: int = 0) -> Float[np.ndarray, "day"]:
        """Over the north (1), the south (-1) or the globe."""
        weights = self.grid.area_weights.reshape(self.grid.shape)[:, 0]
        weights = weights * (hemisphere * self.latitudes >= 0)
        return np.average(maps.mean(axis=-1), axis=-1, weights=weights)

    def peaks(self, name: str, profile: np.ndarray, unit: str) -> Iterator[tuple[str, str]]:
        """The highest value of a zonal mean in each hemisphere, and where it lies."""
        for hemisphere, side in _HEMISPHERES.items():
            poleward = hemisphere * self.latitudes
            inside = (poleward > 0) & (poleward < _HIGHEST_LATITUDE)
            peak, place = max(zip(profile[inside], poleward[inside], strict=True))
            yield f"{side} {name}", f"{peak:.1f} {unit} at {place:.0f}°"

    def storm_tracks(self, season: str) -> Iterator[tuple[str, str]]:
        return self.peaks(f"storm track, {season}", self.storminess(season).mean(axis=1), "hPa")

    def figures(self) -> Iterator[tuple[str, str]]:
        """The table's rows: what is measured, and its value."""
        for season in SEASONS:
            yield from self.peaks(f"jet, {season}", self.jets(season), "m/s")
        for season in SEASONS:
            yield from self.storm_tracks(season)
        for hemisphere, side in _HEMISPHERES.items():
            mean = self.area_mean(self.temperature, hemisphere)
            change = mean[self.during(7)].mean() - mean[self.during(1)].mean()
            yield f"{side} temperature, July minus January", f"{change:+.1f} K"
        for month, name in ((1, "January"), (12, "December")):
            pressure, temperature = (
                self.area_mean(maps)[self.during(month)].mean()
                for maps in (self.pressure, self.temperature)
            )
            yield f"Global means, {name}", f"{temperature:.1f} °C, {pressure:.1f} hPa"


def table(climates: Mapping[str, Climate]) -> str:
    """The figures of each climate, side by side."""
    columns = [dict(climate.figures()) for climate in climates.values()]
    return markdown(["", *climates], ([row, *(c[row] for c in columns)] for row in columns[0]))


def beside_analyses(climate: Climate, analyses: Store) -> str:
    """How a climate's winter pressure compares with that of the real December and January."""
    days = np.flatnonzero(Period.parse(WINTER["train"]).contains(analyses.times))
    days = days[analyses.times[days] % DAY == 0]
    read = analyses.read(days, Fields(("mean_sea_level_pressure",)))
    maps = regridder(analyses.grid, climate.grid)(read).reshape(-1, *climate.grid.shape) / 100
    real, winter = replace(climate, times=analyses.times[days], pressure=maps), next(iter(SEASONS))
    weights = climate.grid.area_weights * (abs(climate.grid.cell_latitudes) < _HIGHEST_LATITUDE)
    rows = [[name, value] for name, value in real.storm_tracks(winter)]
    for name, pair in {
        "mean pressure": [c.pressure[c.during(*SEASONS[winter])].mean(0) for c in (climate, real)],
        "storm tracks": [c.storminess(winter) for c in (climate, real)],
    }.items():
        (first, shared), (_, second) = np.cov([x.ravel() for x in pair], aweights=weights)
        rows.append([f"Pattern correlation of {name}", f"{shared / np.sqrt(first * second):.2f}"])
    return markdown(["", "ERA5"], rows)


def draw(climates: Mapping[str, Climate], path: Path) -> None:
    """Jets and the year's temperatures in the first row, then each climate's storm tracks."""
    with figure(10, 2.8 * (1 + len(climates))) as picture:
        (jets, seasons), *rows = picture.subplots(1 + len(climates), 2)
        for number, (name, climate) in enumerate(climates.items()):
            colour, year = f"C{number}", slice(-365, None)
            for season, dashes, axes in zip(SEASONS, ("-", "--"), rows[number], strict=True):
                label = name if dashes == "-" else None
                jets.plot(climate.latitudes, climate.jets(season), dashes, c=colour, label=label)
                place = climate.grid.longitudes, climate.latitudes
                shown = axes.pcolormesh(
                    *place, climate.storminess(season), vmin=0, vmax=14, cmap="magma_r"
                )
                axes.set(title=f"{name}, {season}", xlabel="Longitude", ylabel="Latitude")
            for hemisphere, dashes in ((1, "-"), (-1, "--")):
                mean = climate.area_mean(climate.temperature[year], hemisphere)
                seasons.plot(mean, dashes, c=colour)
            picture.colorbar(shown, ax=rows[number], label="Change in a day (hPa)")
        jets.set(title="Wind at 200 hPa (dashed: June to August)", xlabel="Latitude", ylabel="m/s")
        seasons.set(title="2 m temperature (dashed: south)", xlabel="Day of the year", ylabel="°C")
        jets.legend()
        picture.savefig(path)
