"""The files of an equivariance measurement: equivariance.nc, equivariance.csv and report.html."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from pear_jax.reports.charts import Axis, Line, chart
from pear_jax.reports.page import (
    Content,
    Html,
    banner,
    choice,
    chooser,
    facts,
    legend,
    page,
    panels,
    section,
    table,
    tag,
)
from pear_jax.reports.style import LineStyle, lead_label, line_styles, number
from pear_jax.reports.tables import as_text, write_netcdf
from pear_jax.storage import Location, PathLike, locate, staged_output

_QUARTER_TURNS = [90.0, 180.0, 270.0]
_MEASURES = ("peak error", "quarter turns", "interpolation", "change", "RMSE")
_ANGLE = Axis("angle (degrees east)", include=(0, 360), unit=45)
_LEVEL = Axis("level (hPa)")
_FROM_ZERO = Axis(include=(0,))


def write_equivariance(
    result: xr.Dataset, out: PathLike, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> Location:
    """Write the result of `measure_equivariance` into `out`, and return the report's path."""
    with staged_output(out, overwrite, inputs) as folder:
        folder.mkdir()
        write_netcdf(result, folder / "equivariance.nc")
        _write_csv(result, folder / "equivariance.csv")
        (folder / "report.html").write_text(_render(result), encoding="utf-8")
    return locate(out) / "report.html"


def summary(result: xr.Dataset) -> str:
    """Each variable's table as plain text, for a terminal."""
    origin = ", simulated data" if result.attrs["simulated"] else ""
    width = max(map(len, ["persistence", *result["model"].values])) + 2
    lines = []
    for name, fields in _variables(result):
        lines += ["", f"{name} at {lead_label(result.attrs['lead_hours'])}{origin}"]
        for label, *cells in [["", *_header(fields)], *_rows(fields)]:
            lines.append(label.ljust(width) + "  ".join(cell.rjust(13) for cell in cells))
    return "\n".join(lines[1:])


def _variables(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    for name in result["variable"].values.tolist():
        fields = result.isel(field=result["field_variable"].values == name).sel(variable=name)
        yield name, fields


def _header(fields: xr.Dataset) -> list[str]:
    units = str(fields["units"].values[0])
    return [*_MEASURES[:-1], f"RMSE ({units})" if units else "RMSE"]


def _rows(fields: xr.Dataset) -> list[list[str]]:
    """One variable's figures, each averaged over its levels."""
    columns = [
        fields["peak_error"],
        fields["error"].sel(angle=_QUARTER_TURNS).max("angle", skipna=False),
        fields["interpolation_error"].max("angle", skipna=False),
        fields["change"],
        fields["rmse"],
    ]
    values = np.transpose([column.mean("field") for column in columns]).tolist()
    values.append([0, 0, 0, 0, float(fields["persistence_rmse"].mean())])
    names = [*fields["model"].values.tolist(), "persistence"]
    return [
        [name, *(number(value) if value else "0" for value in row)]
        for name, row in zip(names, values, strict=True)
    ]


def _write_csv(result: xr.Dataset, path: Path) -> None:
    measures = ["error", "interpolation_error", "change", "rmse", "persistence_rmse"]
    labels = ["model", "field_variable", "level", "angle"]
    frame = result[measures].to_dataframe(["model", "field", "angle"]).reset_index()
    frame = frame.dropna(subset=["error", "rmse"], how="all")[[*labels, *measures, "units"]]
    for text in ("model", "field_variable", "units"):
        frame[text] = frame[text].map(as_text)
    frame = frame.rename(columns={"field_variable": "variable"}).assign(
        lead_hours=result.attrs["lead_hours"],
        simulated=str(bool(result.attrs["simulated"])).lower(),
    )
    frame.to_csv(path, index=False, float_format="%.7g")


def _render(result: xr.Dataset) -> str:
    attrs, styles = result.attrs, line_styles(result["model"].values.tolist())
    simulated = {
        "simulated": "The data is simulated. These figures say nothing about real weather.",
        "trained_on_simulated": "Some of these runs were trained on simulated data.",
    }
    tables = (
        tag("div", tag("h3", name), table(["", *_header(fields)], _rows(fields), "numbers"))
        for name, fields in _variables(result)
    )
    return page(
        "Equivariance under turns about the polar axis",
        [banner(text, kind="simulated") for key, text in simulated.items() if attrs[key]][:1],
        map(banner, attrs["warnings"].splitlines()),
        facts(
            {
                "Data": attrs["data"],
                "Period": attrs["period"],
                "Lead": lead_label(attrs["lead_hours"]),
                "Angles": str(result.sizes["angle"]),
                "Interpolation": attrs["interpolation"],
                "Starts": f"{attrs['samples']} turned, {attrs['starts']} scored",
            }
        ),
        section(
            "Error beside skill",
            "The error is the root mean square difference between forecasting from a turned globe "
            "and turning the forecast, in the normalised units of each run. The peak is its "
            "maximum over angles. All figures are means over levels. Change is how far the "
            "forecast moves the state, in the same units: standing still has no error either.",
            tag("div", tables, class_="tables"),
        ),
        section(
            "Error against angle",
            "Dotted lines show the interpolation's own part: the error when the globe is turned "
            "there and back, so that only the interpolation is left. It interpolates twice, so it "
            "is an upper estimate.",
            legend(styles),
            _by_angle(result, styles),
        ),
        _by_level(result, styles),
        [tag("p", text, class_="explanation") for text in attrs["notices"].splitlines()],
    )


def _by_angle(result: xr.Dataset, styles: dict[str, LineStyle]) -> Content:
    def charts(chosen: np.ndarray) -> Html:
        return panels(
            _angle_chart(result.isel(field=index), styles) for index in np.flatnonzero(chosen)
        )

    levels = result["level"].values
    aloft = list(dict.fromkeys(levels[~np.isnan(levels)].tolist()))
    return [
        chooser("level", "Level", {index: f"{level:g} hPa" for index, level in enumerate(aloft)}),
        [
            choice("level", index, charts(np.isnan(levels) | (levels == level)))
            for index, level in enumerate(aloft or [np.nan])
        ],
    ]


def _angle_chart(field: xr.Dataset, styles: dict[str, LineStyle]) -> Html:
    angles = np.append(field["angle"].values, 360)
    lines = [
        Line(
            name,
            LineStyle(style.colour, dashes or style.dashes),
            angles,
            np.resize(values, angles.size),
        )
        for measure, dashes in (("error", ()), ("interpolation_error", (1, 2)))
        for (name, style), values in zip(styles.items(), field[measure].values, strict=True)
    ]
    return chart(field["field"].item(), lines, _ANGLE, _FROM_ZERO)


def _by_level(result: xr.Dataset, styles: dict[str, LineStyle]) -> Content:
    upper = [item for item in _variables(result) if item[1]["level"].notnull().all()]
    if not upper:
        return None
    styles = styles | line_styles(["persistence"])

    def against_level(name: str, fields: xr.Dataset, rows: Iterable[np.ndarray], unit: str) -> Html:
        levels = fields["level"].values
        drawn = zip(styles, rows, strict=False)
        lines = [Line(model, styles[model], levels, row) for model, row in drawn]
        return chart(name, lines, _LEVEL, Axis(unit, include=(0,)))

    errors, misses = [], []
    for name, fields in upper:
        rmse = [*fields["rmse"].values, fields["persistence_rmse"].values]
        errors.append(against_level(name, fields, fields["peak_error"].values, ""))
        misses.append(against_level(name, fields, rmse, str(fields["units"].values[0])))
    return section(
        "Against level",
        None,
        legend(styles),
        tag("h3", "Peak error over all angles"),
        panels(errors),
        tag("h3", "RMSE"),
        panels(misses),
    )
