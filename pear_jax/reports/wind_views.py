"""The report's sections on the wind as a whole: its energy spectrum and its balance."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pear_jax.reports.charts import Axis, Line, chart
from pear_jax.reports.field_views import spectrum_charts
from pear_jax.reports.page import Content, choice, chooser, legend, panels, section
from pear_jax.reports.style import LineStyle, lead_label


def wind_views(scores: xr.Dataset, styles: Mapping[str, LineStyle]) -> Content:
    """The sections on kinetic energy and on balance, where the scores have them."""
    shown = legend({name: styles[name] for name in scores["source"].values.tolist()})
    parts = []
    if "kinetic_energy" in scores:
        levels = scores["wind_level"].values
        chosen = int(np.abs(levels - 500).argmin())
        energy = (scores["kinetic_energy"].isel(wind_level=index) for index in range(levels.size))
        spectra = (spectrum_charts(at_level, styles, "m² s⁻²") for at_level in energy)
        parts.append(
            section(
                "Kinetic-energy spectrum",
                "Energy per unit mass at each degree; the sum is the global mean of ½|V|².",
                chooser("level", "Level", dict(enumerate(f"{p:g} hPa" for p in levels)), chosen),
                shown,
                (choice("level", index, view, chosen=chosen) for index, view in enumerate(spectra)),
            )
        )
    if "wind_ratio" in scores:
        parts.append(
            section(
                "Geostrophic balance",
                "Mean speeds poleward of 20°, by level. The geostrophic wind follows from the "
                "geopotential, and the ageostrophic wind is the rest. A ratio above the truth's "
                "means that a model's wind and mass fields have come apart.",
                shown,
                _balance(scores, styles, "wind_ratio", "Ageostrophic over geostrophic", ""),
                _balance(scores, styles, "geostrophic_wind", "Geostrophic", "m s⁻¹"),
                _balance(scores, styles, "ageostrophic_wind", "Ageostrophic", "m s⁻¹"),
            )
        )
    return parts


def _balance(
    scores: xr.Dataset, styles: Mapping[str, LineStyle], name: str, title: str, units: str
) -> Content:
    values, levels, sources = (
        scores[name].values,
        scores["wind_level"].values,
        scores["source"].values,
    )
    # One axis for all leads, cut where a runaway would flatten the truth.
    top = np.fmin(np.fmax.reduce(values, axis=None), 10 * np.fmax.reduce(values[-1], axis=None))
    y = Axis(units, include=(0, 1.04 * top), limits=(0, top)) if top > 0 else Axis(units)
    return panels(
        chart(
            f"{title}, {lead_label(hours)}",
            [
                Line(source, styles[source], levels, values[i, detail])
                for i, source in enumerate(sources)
            ],
            Axis("pressure (hPa)"),
            y,
        )
        for detail, hours in enumerate(scores["detail_hours"].values)
    )
