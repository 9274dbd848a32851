"""Everything that the report shows of one field."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pear_jax.reports.charts import Axis, Line, chart
from pear_jax.reports.map_views import map_views, mapped_fields
from pear_jax.reports.page import Content, Html, panels, tag
from pear_jax.reports.scorecard import score_table
from pear_jax.reports.style import LineStyle, lead_label

_RUNAWAY = 1.7
"""Axes end at this many times the largest error of the reference forecasts."""


def part(title: str, explanation: str, *content: Content) -> list[Html]:
    """A heading, an explanation and what it explains."""
    return [tag("h3", title), tag("p", explanation, class_="explanation"), tag("div", content)]


def spectrum_charts(spectra: xr.DataArray, styles: Mapping[str, LineStyle], label: str) -> Html:
    """A chart for each detail lead, of an array by source, lead and degree."""
    spectra = spectra.transpose("source", "detail_hours", "degree")
    values, degrees = spectra.values[..., 1:], spectra["degree"].values[1:]
    truth = values[-1][values[-1] > 0]
    if not truth.size:
        return Html()
    limits = (max(truth.min() / 30, truth.max() * 1e-9), truth.max() * 100)
    shown = values[values > 0].clip(*limits)
    y = Axis(label, log=True, limits=limits, include=(shown.min() / 1.3, shown.max() * 1.3))
    names = spectra["source"].values.tolist()
    return panels(
        chart(
            f"After {lead_label(hours)}",
            [
                Line(name, styles[name], degrees, own)
                for name, own in zip(names, at_lead, strict=True)
            ],
            Axis("spherical harmonic degree", log=True),
            y,
        )
        for hours, at_lead in zip(
            spectra["detail_hours"].values, values.swapaxes(0, 1), strict=True
        )
    )


@dataclass(frozen=True, eq=False)
class FieldView:
    """The report's charts, tables and maps of one field."""

    scores: xr.Dataset
    """Of one field."""
    styles: Mapping[str, LineStyle]

    @property
    def name(self) -> str:
        return str(self.scores["field"].values)

    @property
    def units(self) -> str:
        return str(self.scores["units"].values)

    def render(self) -> Content:
        parts = (
            self._scores,
            self._ensemble,
            self._maps,
            self._regions,
            self._spectra,
            self._series,
        )
        return [tag("h2", self.name), *(build() for build in parts)]

    def _scores(self) -> Content:
        errors = self._error_axis()
        return part(
            "Global scores",
            "Shading is the 95% interval, drawn where the period is long enough to give one.",
            panels(
                self._curves("RMSE", "rmse", errors),
                self._curves("ACC", "acc", Axis(include=(1,))),
                self._curves("ACC, averaged over starts", "mean_acc", Axis(include=(1,)))
                if "mean_acc" in self.scores
                else None,
                self._curves("MAE", "mae", errors),
                self._curves("Bias", "bias", self._signed_axis()),
            ),
            tag("h3", "RMSE ", tag("small", self.units)),
            score_table(self.scores, "rmse", self.styles, 9),
        )

    def _regions(self) -> Content:
        regions = list(enumerate(self.scores["region"].values.tolist()))
        order = regions[1:] + regions[:1]
        errors = [
            self._curves(f"RMSE, {_words(name)}", "rmse", self._error_axis(i), i)
            for i, name in order
        ]
        patterns = [
            self._curves(
                f"Correlation, {_words(name)}", "pattern_correlation", Axis(include=(1,)), i
            )
            for i, name in order
        ]
        return part(
            "Regions",
            "RMSE, and the pattern correlation of each forecast's anomaly with the true one.",
            panels(errors) if len(regions) > 1 else None,
            panels(patterns),
        )

    def _ensemble(self) -> Content:
        if "crps" not in self.scores:
            return None
        shares = self.scores["rank_histogram"].sel(lead_hours=self.scores["detail_hours"])
        ranks = shares["rank"].values
        x = Axis(
            "rank of the truth among the members", include=(0.5, ranks.size + 0.5), least_step=1
        )
        relative = shares * (self.scores["members"] + 1)
        histograms = (
            chart(
                f"Ranks after {lead_label(hours)}",
                self._lines(relative.isel(detail_hours=index), ranks, bars=True),
                x,
                Axis("relative to flat", include=(0, 2), mark=1),
            )
            for index, hours in enumerate(shares["detail_hours"].values)
        )
        ratio = Axis("1 is calibrated", include=(0, 1.2), mark=1)
        return part(
            "Ensemble",
            "The CRPS of a single forecast is its MAE. A ratio below 1, or a histogram shaped like "
            "a U, means that the members are too alike.",
            panels(
                self._curves("CRPS", "crps", self._error_axis()),
                self._curves("Spread", "spread", self._error_axis()),
                self._curves("Spread over skill", "spread_skill_ratio", ratio),
            ),
            panels(histograms),
            tag("h3", "CRPS ", tag("small", self.units)),
            score_table(self.scores, "crps", self.styles, 9),
        )

    def _maps(self) -> Content:
        if self.name not in mapped_fields(self.scores):
            return None
        return part(
            "Maps",
            f"The forecast from {self.scores.attrs['example_start']} and its error, then the RMSE "
            "and the bias over all starts. Mollweide projection, centred on longitude 0.",
            map_views(self.scores),
        )

    def _spectra(self) -> Content:
        if "power" not in self.scores:
            return None
        squared = ""
        if self.units:
            squared = f"{self.units}²" if self.units.isalpha() else f"({self.units})²"
        return part(
            "Power spectrum",
            "A forecast that falls below the truth at high degrees is blurred; one above is noisy.",
            spectrum_charts(self.scores["power"], self.styles, squared),
        )

    def _series(self) -> Content:
        if "drift" not in self.scores:
            return None
        leads, x = self._lead_axis()
        limit = self._error_axis().limits[1]
        drift = self._lines(self.scores["drift"], leads)
        charts = [chart("Drift of the global mean", drift, x, self._signed_axis())]
        for index in range(self.scores.sizes.get("point", 0)):
            series = self.scores["point_series"].isel(point=index)
            truth = series.values[-1]
            y = Axis(
                self.units,
                limits=(np.fmin.reduce(truth) - 4 * limit, np.fmax.reduce(truth) + 4 * limit),
            )
            charts.append(chart(str(series["point"].values), self._lines(series, leads), x, y))
        return part(
            "Drift and points",
            "The change of the global mean since the start, averaged over starts; and the forecast "
            f"from {self.scores.attrs['example_start']} in the cell nearest to each point.",
            panels(charts),
        )

    def _curves(self, title: str, metric: str, y: Axis, region: int = 0) -> Html:
        leads, x = self._lead_axis()
        values, lower, upper = (
            self.scores[metric + suffix].values[..., region] for suffix in ("", "_lower", "_upper")
        )
        banded = (self.scores["role"].values != "reference") & (region == 0)
        lines = [
            Line(
                name,
                self.styles[name],
                leads,
                values[i],
                (lower[i], upper[i]) if banded[i] else None,
            )
            for i, name in enumerate(self.scores["model"].values.tolist())
        ]
        return chart(title, lines, x, y)

    def _lines(self, array: xr.DataArray, x: np.ndarray, bars: bool = False) -> list[Line]:
        """A line for each entry of the first dimension."""
        rows = zip(array[array.dims[0]].values.tolist(), array.values, strict=True)
        return [Line(name, self.styles[name], x, y, bars=bars) for name, y in rows]

    def _lead_axis(self) -> tuple[np.ndarray, Axis]:
        hours = self.scores["lead_hours"].values
        if hours[-1] > 72:
            return hours / 24, Axis("lead (days)", include=(0,), least_step=1)
        return hours, Axis("lead (hours)", include=(0,), unit=6)

    def _error_axis(self, region: int = 0) -> Axis:
        references = self.scores["rmse"].values[
            self.scores["role"].values == "reference", :, region
        ]
        largest = np.fmax.reduce(references, axis=None)
        return Axis(
            self.units, include=(0,), limits=(0, _RUNAWAY * largest if largest > 0 else np.inf)
        )

    def _signed_axis(self) -> Axis:
        limit = self._error_axis().limits[1]
        return Axis(self.units, include=(0,), mark=0, limits=(-limit, limit))


def _words(name: str) -> str:
    return name.replace("northern_", "N. ").replace("southern_", "S. ").replace("_", " ")
