"""The files of an evaluation: scores.nc, scores.csv and report.html."""

from collections.abc import Iterable, Mapping

import xarray as xr

from pear_jax.reports import style
from pear_jax.reports.field_views import FieldView
from pear_jax.reports.globe import outlines
from pear_jax.reports.map_views import mapped_fields
from pear_jax.reports.page import (
    Content,
    banner,
    choice,
    chooser,
    facts,
    legend,
    page,
    section,
    swatch,
    table,
    tag,
)
from pear_jax.reports.scorecard import score_table, scorecard, table_leads
from pear_jax.reports.tables import write_csv, write_netcdf
from pear_jax.reports.wind_views import wind_views
from pear_jax.storage import Location, PathLike, locate, staged_output
from pear_jax.verification.scores.metrics import METRICS

_HEADLINES = (
    "mean_sea_level_pressure",
    "geopotential at 500 hPa",
    "temperature at 850 hPa",
    "2m_temperature",
)


def write_evaluation(
    scores: xr.Dataset, out: PathLike, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> Location:
    """Write the result of `evaluate` into the folder `out`, and return the report's path."""
    with staged_output(out, overwrite, inputs) as folder:
        folder.mkdir()
        write_netcdf(scores, folder / "scores.nc")
        write_csv(scores, folder / "scores.csv")
        (folder / "report.html").write_text(render_report(scores), encoding="utf-8")
    return locate(out) / "report.html"


def headline_fields(scores: xr.Dataset, most: int = 2) -> list[int]:
    """The places of the fields that forecasters look at first."""
    names = scores["field"].values.tolist()
    mapped = mapped_fields(scores)
    wanted = dict.fromkeys(name for name in (*_HEADLINES, *mapped, *names) if name in names)
    return [names.index(name) for name in list(wanted)[:most]]


def summary(scores: xr.Dataset) -> str:
    """The headline RMSEs as plain text, for a terminal."""
    tables, leads = [], table_leads(scores, 6)
    origin = ", simulated data" if scores.attrs["simulated"] else ""
    width = max(map(len, scores["model"].values.tolist())) + 2
    for index in headline_fields(scores):
        rmse = scores["rmse"].isel(field=index, lead_hours=leads, region=0)
        rows = {"": map(style.lead_label, rmse["lead_hours"].values)}
        rows |= {str(row["model"].values): map(style.number, row.values) for row in rmse}
        lines = (
            f"{name:<{width}}" + "".join(f"{cell:>10}" for cell in row)
            for name, row in rows.items()
        )
        title = f"RMSE of {rmse['field'].values} ({rmse['units'].values}{origin})"
        tables.append("\n".join([title, *lines]))
    return "\n\n".join(tables)


def render_report(scores: xr.Dataset) -> str:
    """The HTML of report.html."""
    attrs, names = scores.attrs, scores["model"].values.tolist()
    scores = scores.assign_coords(
        units=("field", list(map(style.units_label, scores["units"].values)))
    )
    styles = style.line_styles([*names, "truth"])
    own = [name for name, role in zip(names, scores["role"].values, strict=True) if role == "model"]
    subject = f"{len(own)} models" if len(own) > 3 else ", ".join(own) or "the baselines"
    return page(
        f"Evaluation of {subject}",
        banner(
            tag("b", "Simulated data. "),
            "The truth here comes from an idealised simulation, not from observed weather.",
            kind="simulated",
        )
        if attrs["simulated"]
        else None,
        (banner(tag("b", "Warning. "), text) for text in attrs["warnings"].splitlines()),
        facts(
            {
                "Truth": attrs["data"],
                "Period": attrs["period"].replace("/", " to ").replace("T", " "),
                "Start times": str(attrs["starts"]),
                "Longest lead": style.lead_label(float(scores["lead_hours"][-1])),
                "Scored on": f"{attrs['grid']}, weighted by area",
            }
        ),
        _headlines(scores, styles),
        scorecard(scores),
        _fields(scores, styles),
        wind_views(scores, styles),
        _method(scores, styles),
    )


def _headlines(scores: xr.Dataset, styles: Mapping[str, style.LineStyle]) -> Content:
    fields = (scores.isel(field=index) for index in headline_fields(scores))
    tables = (
        tag(
            "div",
            tag("h3", str(field["field"].values), " ", tag("small", str(field["units"].values))),
            score_table(field, "rmse", styles, 4),
        )
        for field in fields
    )
    return section(
        "Global RMSE",
        "Lower is better, and the best at each lead is bold. ± is the 95% interval.",
        tag("div", tables, class_="tables"),
    )


def _fields(scores: xr.Dataset, styles: Mapping[str, style.LineStyle]) -> Content:
    mapped = mapped_fields(scores)
    names, chosen = scores["field"].values.tolist(), headline_fields(scores)[0]
    suffix = " (with maps)" if len(mapped) < len(names) else ""
    options = {index: name + suffix if name in mapped else name for index, name in enumerate(names)}
    views = (
        choice("field", index, FieldView(scores.isel(field=index), styles).render(), chosen=chosen)
        for index in options
    )
    return tag(
        "section",
        outlines(coasts=not scores.attrs["simulated"]) if mapped else None,
        tag("div", chooser("field", "Field", options, chosen), legend(styles), class_="bar"),
        views,
        id="fields",
    )


def _method(scores: xr.Dataset, styles: Mapping[str, style.LineStyle]) -> Content:
    columns = ("model", "model_grid", "step_hours", "members", "trained")
    rows = [
        [
            swatch(name, styles[name]),
            grid,
            style.lead_label(step),
            str(members),
            trained.replace("/", " to "),
        ]
        for name, grid, step, members, trained in zip(
            *(scores[c].values.tolist() for c in columns), strict=True
        )
    ]
    remarks = [
        *scores.attrs["notices"].splitlines(),
        "All models start from the same times, and each lead counts every start that has a truth "
        "in the period. An ensemble is scored by its mean, and diagnosed by its first member.",
        "To compare with the PEAR paper, use MAE, which its authors' code calls RMSE, and acc with "
        "--climatology calendar-day. To compare with WeatherBench 2, use RMSE, and mean_acc with "
        "its file as --climatology.",
        f"Intervals come from a bootstrap over blocks of at least {scores.attrs['block']} of start "
        "times, paired between models. They show the luck of the weather in this period, and not "
        "that of training. A lead with fewer than three blocks has none.",
    ]
    if "power" in scores:
        most = scores.attrs["sampled_starts"]
        remarks.append(f"Spectra and balance average up to {most} evenly spread starts.")
    definitions = [[name, text] for name, text in METRICS.items() if name in scores]
    return section(
        "How these scores were made",
        None,
        tag("ul", (tag("li", text) for text in remarks)),
        table(["Model", "Grid", "Step", "Members", "Trained on"], rows),
        tag("br"),
        table(["Metric", "Definition"], definitions),
    )
