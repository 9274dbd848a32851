"""The course of each view at named places, from the nearest cell and without rounding."""

import math
from collections import defaultdict

import numpy as np

from pear_jax.data.times import DAY, HOUR
from pear_jax.plotting.scene import Scene, State
from pear_jax.plotting.views import View, magnitude
from pear_jax.progress import track
from pear_jax.reports.charts import Line
from pear_jax.reports.style import line_styles
from pear_jax.verification.places import Point

_MOST_TIMES = 400


class Series:
    """Reads the scene's points at the leads of `indices`; of very many, at every `stride`th."""

    def __init__(self, scene: Scene, indices: list[int]) -> None:
        weather, self._scene = scene.weather, scene
        self.stride = math.ceil(len(indices) / _MOST_TIMES)
        indices = indices[:: self.stride]
        self.seconds, unit = (DAY, "days") if weather.leads[indices[-1]] > 2 * DAY else (HOUR, "h")
        self.label = f"Lead, {unit}" if weather.is_forecast else f"{unit} from {weather.date()}"
        self._times = weather.leads[indices] / self.seconds
        self._cells = np.array([point.nearest_cell(weather.grid) for point in scene.points])
        self._states = defaultdict(list)
        channels = list(dict.fromkeys(part for view in scene.views for part in view.channels))
        for index in track(indices, "Reading points", len(indices)):
            for channel, state in scene.read(index, channels):
                self._states[channel].append(state.at(self._cells))

    def title(self, point: Point) -> str:
        """The name of a point, and the centre of its cell."""
        grid, cell = self._scene.weather.grid, self._cells[self._scene.points.index(point)]
        north, east = grid.cell_latitudes[cell], (grid.cell_longitudes[cell] + 180) % 360 - 180
        centre = f"{abs(north):.1f}°{'NS'[int(north < 0)]} {abs(east):.1f}°{'EW'[int(east < 0)]}"
        return f"{point.name} ({centre})"

    def lines(self, view: View, point: Point) -> list[Line]:
        """The forecast and any truth. An ensemble has its mean, in the band of all members."""
        scene, place = self._scene, self._scene.points.index(point)
        parts = [self._states[channel] for channel in view.channels]
        members = magnitude([np.array([at.members[:, place] for at in part]) for part in parts])
        band = (members.min(axis=1), members.max(axis=1)) if scene.weather.members else None
        styles = line_styles(["forecast", "truth"])
        name = scene.subject + (", and their range" if band else "")
        lines = [Line(name, styles["forecast"], self._times, members.mean(axis=1), band)]
        if scene.has_truth(view.channels):
            truth = magnitude([np.array([_truth(at, place) for at in part]) for part in parts])
            lines.append(Line("Truth", styles["truth"], self._times, truth))
        return lines


def _truth(state: State, place: int) -> float:
    return math.nan if state.truth is None else state.truth[place]
