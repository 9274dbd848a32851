"""One weather map in Matplotlib: bands of colour, coastlines, contours and arrows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patheffects import withStroke

from pear_jax.grids import Grid, LatLonGrid
from pear_jax.grids.regrid import bilinear_weights
from pear_jax.grids.rows import RowGrid
from pear_jax.plotting.colours import MISSING, Shading
from pear_jax.plotting.projections import MapFrame
from pear_jax.plotting.quantities import arrow_speed
from pear_jax.plotting.scene import Scene
from pear_jax.plotting.views import View
from pear_jax.reports.style import FAINT, INK

_COAST = "#5a4a32"
_HALO = [withStroke(linewidth=2, foreground="white")]
_ARROWS_PER_INCH = 4.5
_MOST_CONTOURS = 60


@dataclass(frozen=True, eq=False)
class MapContent:
    title: str
    shaded: Float[np.ndarray, "cell"] | None = None
    contours: Float[np.ndarray, "cell"] | None = None
    wind: Sequence[Float[np.ndarray, "cell"]] | None = None


class Mesh:
    """Interpolates fields to a lattice over a frame, with two nodes or more across a cell."""

    def __init__(self, frame: MapFrame, grid: Grid) -> None:
        cell_width = math.sqrt(360 * 180 / grid.size)
        self.x, self.y = frame.lattice(int(np.clip(2 * frame.width / cell_width, 400, 1500)))
        latitudes, longitudes = frame.projection.unproject(self.x.ravel(), self.y.ravel())
        rows = RowGrid.of(grid) if isinstance(grid, LatLonGrid) else grid
        self._weights = bilinear_weights(rows, latitudes, longitudes % 360)

    def __call__(self, values: Float[np.ndarray, "cell"]) -> Float[np.ndarray, "row column"]:
        return np.ma.masked_invalid((self._weights @ values).reshape(self.x.shape))


class MapAxes:
    """Draws what stays in `axes` and its colour `bar` at once, and the weather in `show`."""

    def __init__(
        self,
        axes: Axes,
        bar: Axes,
        scene: Scene,
        mesh: Mesh,
        view: View,
        shading: Shading,
        interval: float,
    ) -> None:
        self._axes, self._mesh, self._view, self._interval = axes, mesh, view, interval
        self._frame = frame = scene.frame
        self._drawn: list[Any] = []
        self.colours = (*shading.colours, _COAST, MISSING)
        self._image = axes.imshow(
            np.ma.masked_all(mesh.x.shape),
            ListedColormap(shading.colours).with_extremes(bad=MISSING),
            BoundaryNorm(shading.edges, len(shading.colours), extend="both"),
            aspect="auto",
            interpolation="bilinear",
            interpolation_stage="data",
            origin="lower",
            extent=(frame.left, frame.right, frame.bottom, frame.top),
        )
        axes.set(xticks=[], yticks=[], autoscale_on=False)
        axes.spines[:].set_visible(True)
        axes.add_collection(LineCollection(frame.graticule(), colors=INK, alpha=0.2, lw=0.3))
        if not scene.weather.simulated:
            axes.add_collection(LineCollection(frame.coastlines(), colors=_COAST, lw=0.5))
        for point in scene.points:
            x, y = frame.projection.project(*np.array([point.latitude, point.longitude]))
            axes.plot(x, y, "o", color=INK, markersize=4, markeredgecolor="white", zorder=5)
            name = axes.annotate(point.name, (x, y), (0, 4), textcoords="offset points")
            name.set(size=8, weight="bold", ha="center", path_effects=_HALO, zorder=5)
        key = axes.figure.colorbar(self._image, bar, orientation="horizontal")
        key.set_ticks(shading.ticks, labels=[_label(tick) for tick in shading.ticks], size=8)
        key.minorticks_off()
        bar.spines[:].set(edgecolor=FAINT, linewidth=0.4)

    def show(self, content: MapContent) -> None:
        while self._drawn:
            self._drawn.pop().remove()
        self._axes.set_title(content.title, pad=4)
        blank = np.ma.masked_all(self._mesh.x.shape)
        self._image.set_data(blank if content.shaded is None else self._mesh(content.shaded))
        if content.contours is not None:
            self._draw_contours(self._mesh(content.contours))
        if content.wind is not None:
            self._draw_arrows(*map(self._mesh, content.wind))

    def _draw_contours(self, values: Float[np.ndarray, "row column"]) -> None:
        if not (known := np.ma.compressed(values)).size:
            return
        # A forecast that ran away has millions of lines, of which those near its median are drawn.
        middle = round(float(np.median(known)) / self._interval)
        levels = self._interval * (middle + np.arange(-_MOST_CONTOURS, _MOST_CONTOURS))
        levels = levels[(levels > known.min()) & (levels < known.max())]
        if levels.size:
            look: dict[str, Any] = {"colors": INK, "linewidths": 0.55, "linestyles": "solid"}
            lines = self._axes.contour(self._mesh.x, self._mesh.y, values, levels, **look)
            labelled = levels[levels % (2 * self._interval) == 0]
            for text in lines.clabel(labelled, fmt=_label, fontsize=6.5, inline_spacing=2):
                text.set_clip_on(True)
            self._drawn.append(lines)

    def _draw_arrows(
        self, east: Float[np.ndarray, "row column"], north: Float[np.ndarray, "row column"]
    ) -> None:
        inches = self._axes.bbox.width / self._axes.figure.dpi
        every = max(round(east.shape[1] / inches / _ARROWS_PER_INCH), 1)
        some = (slice(every // 2, None, every),) * 2
        x, y, east, north = self._mesh.x[some], self._mesh.y[some], east[some], north[some]
        across, up = self._frame.projection.north(x, y)
        speed = arrow_speed(self._view.level)
        arrows = self._axes.quiver(
            x, y, east * up + north * across, north * up - east * across,
            color=INK, pivot="middle", units="inches", width=0.008, headwidth=4.5,
            scale=speed * _ARROWS_PER_INCH, scale_units="inches",
        )  # fmt: skip
        above = 1 + 0.09 / (inches / self._frame.aspect)
        look = {"labelpos": "W", "labelsep": 0.05, "fontproperties": {"size": 8}}
        key = self._axes.quiverkey(arrows, 1 - 0.25 / inches, above, speed, f"{speed} m/s", **look)
        self._drawn += [arrows, key]


def _label(value: float) -> str:
    return f"{value:g}".replace("-", "\N{MINUS SIGN}")
