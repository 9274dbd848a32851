"""`plot`: from a forecast file, a store or a run to a page, a picture or an animation."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Unpack

import numpy as np

from pear_jax.data.store import Store
from pear_jax.data.times import format_duration, parse_duration
from pear_jax.errors import InputError
from pear_jax.ingestion.reading import ReadingOptions, lists_reading_options
from pear_jax.plotting.pictures import render_gif, render_png
from pear_jax.plotting.scene import Scene
from pear_jax.plotting.sources import Weather, open_weather
from pear_jax.plotting.viewer import render_page
from pear_jax.plotting.views import all_views, named_views, usual_view
from pear_jax.storage import Location, PathLike, check_output, locate, staged_output
from pear_jax.verification.places import Region, parse_points

_MOST_BLOCKS = 24


@lists_reading_options
def plot(
    source: PathLike,
    out: PathLike | None = None,
    *,
    truth: PathLike | Store | None = None,
    fields: str | Sequence[str] = (),
    start: str | None = None,
    lead: str | Sequence[str] = (),
    members: Sequence[int] | None = None,
    region: str = "global",
    points: str | Sequence[str] = (),
    megabytes: float = 20,
    overwrite: bool = False,
    **reading: Unpack[ReadingOptions],
) -> Location:
    """Draw a forecast file or a store as maps, or a run's loss curves, and return the file.

    Args:
        source: A forecast file, a store or a run.
        out: A file that ends in .html, .png or .gif; by default the source's stem with .html.
        truth: A store to show beside the forecast, with the error.
        fields: Names like msl, z500, t850, wind250 or 10m_wind. By default a page has all, and a
            picture the first.
        start: The start of the forecast, or the first time of a store; by default the earliest.
        lead: How far a page or an animation runs, like 5d. A picture shows each that is given.
        members: The members that get maps of their own. By default all on a page, and none in a
            picture.
        region: A name like europe, or name=south,north,west,east.
        points: Places for time series, as name=latitude,longitude.
        megabytes: The most that a page may take. Larger ones are thinned, and say how.
        overwrite: Replace what is at `out`.
    """
    place = locate(source)
    out = locate(out or f"{PurePath(place.resolve().name.partition('?')[0]).stem}.html")
    suffix = out.suffix.lower()
    if suffix not in (".html", ".png", ".gif"):
        raise InputError(
            f"{out} does not say which format to write.\nEnd it in .html, .png or .gif."
        )
    if not 0 < megabytes < np.inf:
        raise InputError(f"a page cannot have {megabytes:g} MB.\nPass a positive --megabytes.")
    if step := reading.get("forecast_step"):
        raise InputError(f"--forecast-step does not choose what is drawn.\nPass --lead {step}.")
    store = Store.open(truth) if truth else None
    inputs = [source, store.path] if store else [source]
    check_output(out, overwrite, inputs)

    if not str(place).startswith(("http://", "https://")) and (place / "run.json").is_file():
        asks_for_maps = any((truth, fields, start, lead, members, points, region != "global"))
        content = _render_run(place, suffix, asks_for_maps)
    else:
        with open_weather(source, start, reading, store) as weather:
            views = all_views(weather.channels, weather.units)
            if fields:
                views = named_views(views, _listed(fields), all_levels=suffix == ".html")
            scene = Scene(
                weather,
                store,
                views if fields or suffix == ".html" else [usual_view(views)],
                _indices(weather, _listed(lead), each=suffix == ".png"),
                Region.parse(region),
                parse_points(_listed(points)),
                _members(weather, members, all_by_default=suffix == ".html"),
            )
            if suffix == ".html":
                content = render_page(scene, megabytes)
            else:
                content = _render_picture(scene, suffix, has_lead=bool(lead))
    with staged_output(out, overwrite, inputs) as path:
        path.write_bytes(content)
    return out


def _render_run(path: Location, suffix: str, asks_for_maps: bool) -> bytes:
    if asks_for_maps or suffix == ".gif":
        raise InputError(
            f"{path} is a run, which has loss curves (.html or .png) and no maps.\n"
            "Leave out the options for maps, or draw a file from `pear forecast`."
        )
    # Runs load JAX, which maps do without.
    from pear_jax.plotting.losses import render_loss_page, render_loss_png
    from pear_jax.runs.run import Run

    return (render_loss_page if suffix == ".html" else render_loss_png)(Run.open(path))


def _render_picture(scene: Scene, suffix: str, has_lead: bool) -> bytes:
    if suffix == ".png" and not has_lead:
        verified = [index for index in scene.indices if scene.truth_index(index) is not None]
        usable = verified or scene.indices
        scene = replace(scene, indices=usable[-1:] if scene.weather.is_forecast else usable[:1])
    blocks = len(scene.views) * (len(scene.indices) if suffix == ".png" else 1)
    if blocks > _MOST_BLOCKS:
        raise InputError(
            f"a picture holds up to {_MOST_BLOCKS} fields and leads, and this has {blocks}.\n"
            "Name fewer, or end --out in .html."
        )
    return render_png(scene) if suffix == ".png" else render_gif(scene)


def _indices(weather: Weather, leads: list[str], each: bool) -> list[int]:
    """The positions of `each` of the leads, or of all up to the longest."""
    held = weather.leads.tolist()
    wanted = sorted({0 if text in ("0", "0h", "0d") else parse_duration(text) for text in leads})
    for lead in wanted if each else wanted[-1:]:
        if lead not in held if each else lead < held[0]:
            first, last = (format_duration(at) if at else "0h" for at in (held[0], held[-1]))
            raise InputError(
                f"{weather.name} has no lead of {format_duration(lead)} (its {len(held)} leads "
                f"run from {first} to {last}).\nChange --lead."
            )
    if each and wanted:
        return [held.index(lead) for lead in wanted]
    return [index for index, lead in enumerate(held) if not wanted or lead <= wanted[-1]]


def _members(
    weather: Weather, members: Sequence[int] | None, all_by_default: bool
) -> tuple[int, ...]:
    if members is None:
        return weather.members if all_by_default else ()
    for number in set(members) - set(weather.members):
        held = weather.members
        has = f"its members run from {held[0]} to {held[-1]}" if held else "it is no ensemble"
        raise InputError(f"{weather.name} has no member {number} ({has}).\nChange --members.")
    return tuple(dict.fromkeys(map(int, members)))


def _listed(texts: str | Sequence[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)
