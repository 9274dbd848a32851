"""A scene as a PNG picture or a GIF animation."""

import io
import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from pear_jax.plotting.map_axes import MapAxes, MapContent, Mesh
from pear_jax.plotting.quantities import contour_interval
from pear_jax.plotting.scene import Scene
from pear_jax.plotting.series import Series
from pear_jax.plotting.views import View, magnitude
from pear_jax.progress import track
from pear_jax.reports import style

_MOST_FRAMES = 120
_FRAME_MILLISECONDS = 300
_PNG_DPI, _GIF_DPI = 150, 100
# Sizes in inches.
_MARGIN, _GAP, _HEADING, _TITLE, _BAR, _CHART = 0.2, 0.2, 0.52, 0.24, 0.5, 2.3

_log = logging.getLogger(__name__)


def render_png(scene: Scene) -> bytes:
    """A block of maps for each view and lead, then each view's series."""
    with _sheet(scene, len(scene.indices), _PNG_DPI) as sheet:
        sheet.show(scene.indices)
        sheet.figure.savefig(buffer := io.BytesIO(), dpi=_PNG_DPI, metadata={"Software": None})
    return buffer.getvalue()


def render_gif(scene: Scene) -> bytes:
    """The picture of one lead after another."""
    stride = math.ceil(len(scene.indices) / _MOST_FRAMES)
    if stride > 1:
        _log.info("Keeping one time in %d; a shorter --lead keeps more.", stride)
    indices, frames = scene.indices[::stride], list[Image.Image]()
    with _sheet(scene, 1, _GIF_DPI) as sheet:
        canvas = FigureCanvasAgg(sheet.figure)
        for index in track(indices, "Drawing", len(indices)):
            sheet.show([index])
            canvas.draw()
            frame = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            frames.append(frame.quantize(palette=sheet.palette(), dither=Image.Dither.NONE))
    durations = [_FRAME_MILLISECONDS] * (len(frames) - 1) + [4 * _FRAME_MILLISECONDS]
    options = {"append_images": frames[1:], "duration": durations, "loop": 0}
    frames[0].save(buffer := io.BytesIO(), "gif", save_all=True, **options)
    return buffer.getvalue()


@contextmanager
def _sheet(scene: Scene, leads: int, dpi: int) -> Iterator["Sheet"]:
    with style.figure(1, 1) as figure:
        figure.set_layout_engine("none")
        figure.set_dpi(dpi)
        yield Sheet(figure, scene, leads)


@dataclass(frozen=True)
class _Block:
    """The maps of one view at one lead, under their heading."""

    view: View
    slot: int
    """Which of the leads on the sheet it shows."""
    subheading: Any
    maps: dict[str, MapAxes]


class Sheet:
    """Lays out a figure once, in inches from the top left, and redraws only the weather."""

    def __init__(self, figure: Figure, scene: Scene, leads: int) -> None:
        self.figure, self._scene, self._mesh = figure, scene, Mesh(scene.frame, scene.weather.grid)
        self._kinds = ["mean", *(("truth", "error") if scene.truth else ())]
        self._kinds += ["spread"] * bool(scene.weather.members) + list(map(str, scene.members))
        aspect, count = scene.frame.aspect, len(self._kinds)
        self._columns = 1 if aspect > 3 else 2 if count == 4 else min(count, 3)
        self._width = max(min(13 / self._columns, 10, 4.6 * aspect + 2 * (count == 1)), 3.2)
        self._row = _TITLE + self._width / aspect + _BAR
        block = _HEADING + math.ceil(count / self._columns) * self._row
        self._inner = max(self._columns * (self._width + _GAP) - _GAP, 6.4)
        self._chart_columns = min(len(scene.points), round(self._inner / 4))
        charts = math.ceil(len(scene.points) / (self._chart_columns or 1)) * _CHART
        height = len(scene.views) * (leads * block + charts) + _MARGIN
        figure.set_size_inches(self._inner + 2 * _MARGIN, height)

        self._blocks: list[_Block] = []
        self._rules: list[tuple[int, Any]] = []
        self._series = None
        if scene.points:
            # The picture of a single time has the series of all times.
            last = scene.indices[-1] if len(scene.indices) > 1 else scene.weather.leads.size - 1
            self._series = Series(scene, list(range(last + 1)))
        for place, view in enumerate(scene.views):
            top = _MARGIN / 2 + place * (leads * block + charts)
            self._blocks += [self._block(view, slot, top + slot * block) for slot in range(leads)]
            if self._series:
                self._charts(self._series, view, top + leads * block, leads)

    def show(self, indices: Sequence[int]) -> None:
        weather = self._scene.weather
        origin = weather.name + (f", from {weather.date()}" if weather.is_forecast else "")
        for block in self._blocks:
            when = weather.when(indices[block.slot])
            block.subheading.set_text(f"{origin} · {when}")
            contents = self._contents(block.view, indices[block.slot])
            for kind, axes in block.maps.items():
                axes.show(contents.get(kind, MapContent(f"{kind.capitalize()}: not available")))
        for slot, rule in self._rules:
            assert self._series
            rule.set_xdata([weather.leads[indices[slot]] / self._series.seconds] * 2)

    def palette(self) -> Image.Image:
        """The colours of all bands, and their blends with the ink of lines, for a GIF."""
        maps = (axes for block in self._blocks for axes in block.maps.values())
        names = [colour for axes in maps for colour in axes.colours]
        names = list(dict.fromkeys(["#ffffff", style.PALETTE[0], *names]))
        colours = np.array([list(bytes.fromhex(name[1:])) for name in names])
        ink = np.array(list(bytes.fromhex(style.INK[1:])))
        greys = np.linspace(ink, 255, 24)
        blends = [(1 - share) * colours + share * ink for share in (0, 0.5, 0.25, 0.75)]
        image = Image.new("P", (1, 1))
        image.putpalette(np.concatenate([greys, *blends])[:256].astype(np.uint8).tobytes())
        return image

    def _contents(self, view: View, index: int) -> dict[str, MapContent]:
        scene = self._scene
        states = dict(scene.read(index, list(dict.fromkeys(view.needs))))

        def content(title: str, layer: dict[Any, Any]) -> MapContent:
            parts = [layer[channel] for channel in view.channels]
            wind = parts if view.is_wind else None
            return MapContent(title, magnitude(parts), layer.get(view.contours), wind)

        means = {channel: state.mean for channel, state in states.items()}
        contents = {"mean": content(scene.subject, means)}
        for number in scene.members:
            place = scene.weather.members.index(number)
            member = {channel: state.members[place] for channel, state in states.items()}
            contents[str(number)] = content(f"Member {number}", member)
        if scene.weather.members:
            spread = magnitude([states[channel].spread for channel in view.channels])
            contents["spread"] = MapContent("Spread", spread, contents["mean"].contours)
        truths = {key: state.truth for key, state in states.items() if state.truth is not None}
        if set(view.channels) <= set(truths):
            contents["truth"] = content("Truth", truths)
            pairs = [(means[channel], truths[channel]) for channel in view.channels]
            contents["error"] = self._error(view, pairs)
        return contents

    def _error(
        self, view: View, pairs: list[tuple[Float[np.ndarray, "cell"], Float[np.ndarray, "cell"]]]
    ) -> MapContent:
        rmse = math.sqrt(sum(self._scene.squared_error(*pair) for pair in pairs))
        score = f"{'vector ' * view.is_wind}RMSE {style.number(rmse)} {view.quantity.unit}"
        forecast, truth = (magnitude(parts) for parts in zip(*pairs, strict=True))
        wind = [first - second for first, second in pairs] if view.is_wind else None
        return MapContent(f"Error ({score.strip()})", forecast - truth, wind=wind)

    def _block(self, view: View, slot: int, top: float) -> _Block:
        scene, maps = self._scene, {}
        interval = contour_interval(view.level) * (1 + scene.frame.is_wide)
        heading = view.title + (f" ({view.quantity.unit})" if view.quantity.unit else "")
        if view.contours:
            lines = scene.quantity(view.contours)
            named = "contours" if view.contours in view.channels else lines.title.lower()
            heading += f", {named} every {interval:g} {lines.unit}"
        heading += " · simulated" * scene.weather.simulated
        self._text(heading, top + 0.22, size=11, weight="bold")
        shadings = scene.shadings(view)
        for place, kind in enumerate(self._kinds):
            row, column = divmod(place, self._columns)
            left, upper = column * (self._width + _GAP), top + _HEADING + row * self._row + _TITLE
            height = self._width / scene.frame.aspect
            axes = self._axes(left, upper, self._width, height)
            length = min(0.9 * self._width, 5)
            bar = self._axes(left + (self._width - length) / 2, upper + height + 0.1, length, 0.1)
            shading = shadings.get(kind, shadings["value"])
            maps[kind] = MapAxes(axes, bar, scene, self._mesh, view, shading, interval)
        return _Block(view, slot, self._text("", top + 0.42, size=9, color=style.FAINT), maps)

    def _charts(self, series: Series, view: View, top: float, leads: int) -> None:
        width = self._inner / self._chart_columns
        for place, point in enumerate(self._scene.points):
            row, column = divmod(place, self._chart_columns)
            left, upper = column * width + 0.65, top + row * _CHART + _TITLE
            axes = self._axes(left, upper, width - 0.85, _CHART - _TITLE - 0.5)
            for line in series.lines(view, point):
                dot = "o" if line.x.size == 1 else ""
                axes.plot(line.x, line.y, label=line.name, marker=dot, **line.style.matplotlib())
                if line.band:
                    axes.fill_between(line.x, *line.band, color=line.style.colour, alpha=0.15, lw=0)
            axes.set(title=series.title(point), xlabel=series.label, ylabel=view.quantity.unit)
            axes.ticklabel_format(useOffset=False)
            for slot in range(leads):
                self._rules.append((slot, axes.axvline(0, color=style.FAINT, linewidth=0.8)))
            if place == 0:
                axes.legend(fontsize=8)

    def _axes(self, left: float, top: float, width: float, height: float) -> Axes:
        across, down = self.figure.get_size_inches()
        box = ((_MARGIN + left) / across, 1 - (top + height) / down, width / across, height / down)
        return self.figure.add_axes(box)

    def _text(self, text: str, baseline: float, **look: Any) -> Any:
        across, down = self.figure.get_size_inches()
        return self.figure.text(_MARGIN / across, 1 - baseline / down, text, **look)
