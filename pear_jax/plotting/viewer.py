"""A scene as one HTML page, which viewer.js brings to life."""

import json
import logging
import math
from collections.abc import Iterable
from dataclasses import asdict
from importlib import resources
from typing import Any

import numpy as np

from pear_jax.data.fields import Channel
from pear_jax.data.times import format_duration, usual_step
from pear_jax.plotting import colours, packing
from pear_jax.plotting.quantities import arrow_speed, contour_interval
from pear_jax.plotting.scene import Scene, State
from pear_jax.plotting.series import Series
from pear_jax.plotting.thinning import Detail, Thinning
from pear_jax.plotting.views import View, usual_view
from pear_jax.progress import track
from pear_jax.reports.charts import Axis, chart
from pear_jax.reports.page import (
    Content,
    Html,
    banner,
    choice,
    join,
    legend,
    page,
    panels,
    section,
    tag,
)
from pear_jax.wording import counted

_FIXED_BYTES = 250_000
"""An allowance for the script, the coastlines and the grids."""
_AIM = 0.95
"""The share of the room that the estimate may fill, so that packing seldom has to be redone."""

_log = logging.getLogger(__name__)


def render_page(scene: Scene, megabytes: float) -> bytes:
    """The page, thinned until it has at most `megabytes`."""
    series, thinning = _series(scene), Thinning(scene)
    room = 1e6 * megabytes - len(series.encode())
    thinning.shrink_to(_AIM * (room - min(_FIXED_BYTES, room / 2)))
    while len(content := _page(scene, thinning, series)) > 1e6 * megabytes:
        thinning.shrink_to(_AIM * thinning.size * 1e6 * megabytes / len(content))
    for note in _thinning_notes(scene, thinning.details):
        _log.info("To fit %g MB: %s", megabytes, note)
    return content


def _page(scene: Scene, thinning: Thinning, series: Html) -> bytes:
    weather, files = scene.weather, resources.files(__package__)
    # With `<` escaped, no name in the data can end the script.
    data = json.dumps(_data(scene, thinning), separators=(",", ":"), allow_nan=False)
    return page(
        f"{weather.name}: forecast from {weather.date()}" if weather.is_forecast else weather.name,
        tag("style", Html(files.joinpath("viewer.css").read_text(encoding="utf-8"))),
        banner(tag("b", "Simulated data. "), "This is not observed weather.", kind="simulated")
        if weather.simulated or (scene.truth and scene.truth.simulated)
        else None,
        tag("noscript", banner("The maps need JavaScript.")),
        Html(files.joinpath("viewer.html").read_text(encoding="utf-8")),
        series,
        section("About this page", None, tag("ul", map(_item, _notes(scene, thinning.details)))),
        tag("script", Html(data.replace("<", "\\u003c")), type="application/json", id="data"),
        tag("script", Html(files.joinpath("viewer.js").read_text(encoding="utf-8"))),
    ).encode(errors="replace")


def _data(scene: Scene, thinning: Thinning) -> dict[str, Any]:
    weather, frame = scene.weather, scene.frame
    shown = sorted({index for detail in thinning.details for index in detail.indices})
    places = [frame.projection.project(*np.array([p.latitude, p.longitude])) for p in scene.points]
    return {
        "subject": scene.subject,
        "isEnsemble": bool(weather.members),
        "hasTruth": bool(scene.truth),
        "when": {index: weather.when(index) for index in shown},
        "frame": asdict(frame),
        "coastlines": "" if weather.simulated else _path(frame.coastlines()),
        "graticule": _path(frame.graticule()),
        "points": [
            {"name": point.name, "x": float(x), "y": float(y)}
            for point, (x, y) in zip(scene.points, places, strict=True)
        ],
        "missing": {"count": packing.MISSING, "colour": colours.MISSING},
        "groups": [_group(scene, thinning, detail) for detail in thinning.details],
        "views": [_view(scene, view) for view in scene.views],
        "firstView": scene.views.index(usual_view(scene.views)),
        "channels": _channels(scene, thinning, shown),
    }


def _group(scene: Scene, thinning: Thinning, detail: Detail) -> dict[str, Any]:
    grid = scene.weather.grid
    cell = f"the nearest cell of {detail.grid}"
    cell += "" if detail.grid == grid else f" (averaged from {grid})"
    described = {"indices": detail.indices, "members": detail.members, "cell": cell}
    return thinning.rows(detail.grid).record() | described


def _view(scene: Scene, view: View) -> dict[str, Any]:
    def places(channels: Iterable[Channel]) -> list[int]:
        return [scene.channels.index(channel) for channel in channels]

    contours = view.contours and {
        "channel": scene.channels.index(view.contours),
        "interval": contour_interval(view.level),
        "title": scene.quantity(view.contours).title.lower(),
        "unit": scene.quantity(view.contours).unit,
    }
    return {
        "variable": view.quantity.title,
        "level": view.level,
        "title": view.title,
        "unit": view.quantity.unit,
        "isUsual": view == usual_view([v for v in scene.views if v.variable == view.variable]),
        "channels": places(view.channels),
        "contours": contours,
        "arrowSpeed": arrow_speed(view.level),
        "arrows": places(view.arrows) if set(view.arrows) <= set(scene.channels) else [],
        "shadings": {
            kind: asdict(shading) | {"ticks": shading.ticks}
            for kind, shading in scene.shadings(view).items()
        },
    }


def _channels(scene: Scene, thinning: Thinning, shown: list[int]) -> list[dict[str, Any]]:
    """Each channel's steps, its packed maps by lead and layer, and their mean squared errors."""
    details = {channel: detail for detail in thinning.details for channel in detail.channels}
    records: dict[Channel, dict[str, Any]] = {
        channel: {
            "group": thinning.details.index(details[channel]),
            "step": thinning.steps[channel] * details[channel].rounding,
            "spreadStep": thinning.steps[channel],
            "maps": {},
            "errors": {},
        }
        for channel in scene.channels
    }
    for index in track(shown, "Packing maps", len(shown)):
        wanted = [channel for channel in records if index in details[channel].indices]
        for channel, state in scene.read(index, wanted):
            record, rows = records[channel], thinning.rows(details[channel].grid)
            layers = _forecasts(scene, state, details[channel].members)
            maps = {name: rows.pack(values, record["step"]) for name, values in layers.items()}
            if scene.weather.members:
                maps["spread"] = rows.pack(state.spread, record["spreadStep"])
            if state.truth is not None:
                maps["truth"] = rows.pack(state.truth, record["step"])
                errors = {name: scene.squared_error(layers[name], state.truth) for name in layers}
                finite = {name: error for name, error in errors.items() if math.isfinite(error)}
                record["errors"][index] = finite
            record["maps"][index] = maps
    return list(records.values())


def _forecasts(scene: Scene, state: State, members: Iterable[int]) -> dict[str, np.ndarray]:
    own = {str(number): state.members[scene.weather.members.index(number)] for number in members}
    return {"mean": state.mean} | own


def _path(lines: list[np.ndarray]) -> str:
    return "".join("M" + " ".join(f"{x:.2f},{y:.2f}" for x, y in line.tolist()) for line in lines)


def _series(scene: Scene) -> Html:
    if not scene.points:
        return Html()
    series, choices = Series(scene, scene.indices), []
    across = Axis(series.label, include=(0,))
    for index, view in enumerate(scene.views):
        lines = {series.title(point): series.lines(view, point) for point in scene.points}
        charts = (
            chart(title, own, across, Axis(view.quantity.unit)) for title, own in lines.items()
        )
        styles = {line.name: line.style for own in lines.values() for line in own}
        choices.append(choice("series", index, legend(styles), panels(charts)))
    thinned = f", at one time in {series.stride}" if series.stride > 1 else ""
    return section("Places", f"The values of the nearest cell, not rounded{thinned}.", choices)


def _item(note: Content) -> Html:
    return tag("li", note)


def _notes(scene: Scene, details: list[Detail]) -> list[Content]:
    weather = scene.weather
    notes: list[Content] = [
        join([tag("b", "Thinned to fit. "), note]) for note in _thinning_notes(scene, details)
    ]
    if notes:
        notes.append("Fewer --fields, a --region, a shorter --lead or more --megabytes keep more.")
    else:
        notes.append(f"Every time is here, on the file's own grid: {weather.grid}.")
    notes.append(
        "Colours and contours are interpolated between cells. The value under the pointer is not: "
        "it is that of the nearest cell, rounded as the line under the maps says."
    )
    if weather.daily_mean:
        notes.append("Each state is the mean of a day.")
    if scene.truth:
        moved = f", regridded from {scene.truth.grid}" if scene.truth.grid != weather.grid else ""
        notes.append(
            f"The truth is {scene.truth.path.resolve().name}{moved}, and the error is the first "
            f"map minus the truth. The RMSE is weighted by area over the region "
            f"({scene.region.name}), and was taken before any rounding or thinning. For wind, the "
            "colours show the error in speed; the arrows and the RMSE are of the vector."
        )
    if weather.members:
        notes.append(
            f"The mean and the spread (standard deviation) are of all {len(weather.members)} "
            "members. For wind, both are of the vector."
        )
    return notes


def _thinning_notes(scene: Scene, details: list[Detail]) -> list[str]:
    notes = []
    for detail in details:
        losses = []
        if detail.grid != scene.weather.grid:
            losses.append(f"averaged to {detail.grid}")
        if len(detail.indices) < len(scene.indices):
            step = usual_step(scene.weather.leads[list(detail.indices)])
            every = f" (every {format_duration(step)})" if step else ""
            losses.append(f"kept at {len(detail.indices)} of {len(scene.indices)} times{every}")
        if detail.members != scene.members:
            kept = f"only {counted(len(detail.members), 'member')}"
            losses.append(f"kept with {kept}" if detail.members else "kept without single members")
        if detail.rounding > 1:
            losses.append(f"rounded {detail.rounding} times as coarsely as usual")
        if losses:
            notes.append(f"{_group_name(scene, detail, len(details))}: {'; '.join(losses)}.")
    return notes


def _group_name(scene: Scene, detail: Detail, groups: int) -> str:
    if groups == 1:
        return "All fields"
    titles = ", ".join(view.title for view in scene.views if view.is_headline)
    return titles if detail.is_headline else f"All fields but {titles or 'the contours'}"
