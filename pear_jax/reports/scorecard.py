"""The report's overview: headline figures, and every field's RMSE against a reference."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from pear_jax.reports.page import Content, Html, choice, chooser, section, swatch, table, tag
from pear_jax.reports.style import LineStyle, lead_label, number

_BETTER, _WORSE = (33, 102, 172), (178, 24, 43)
_MAIN_LEVELS = (250, 500, 850)
_CELLS_ACROSS = 26
_USUAL_HOURS = (24, 72, 120, 240, 48, 168, 12, 96)


def table_leads(scores: xr.Dataset, most: int) -> list[int]:
    """The places of up to `most` leads: the last, the usual ones, and the first."""
    hours = scores["lead_hours"].values.tolist()
    if len(hours) <= most:
        return list(range(len(hours)))
    wanted = [hours[-1], *scores["detail_hours"].values.tolist(), hours[0], *_USUAL_HOURS]
    known = dict.fromkeys(hours.index(hour) for hour in wanted if hour in hours)
    return sorted(list(known)[:most])


def score_table(field: xr.Dataset, metric: str, styles: Mapping[str, LineStyle], most: int) -> Html:
    """One field's global scores by model and lead, the lowest of each lead in bold."""
    shown = field.isel(lead_hours=table_leads(field, most), region=0)
    values, failed = shown[metric].values, shown["nonfinite"].values
    margins = shown[f"{metric}_upper"].values - values
    best = np.fmin.reduce(values)

    def cell(model: int, lead: int) -> Content:
        if failed[model, lead]:
            return tag("span", "non-finite", class_="failed")
        value, margin = values[model, lead], margins[model, lead]
        text = tag("b", number(value)) if value == best[lead] else number(value)
        percent = 100 * margin / value if value > 0 else np.nan
        interval = f" ±{percent:.1f}%" if percent < 0.95 else f" ±{percent:.0f}%"
        return [text, tag("small", interval) if np.isfinite(percent) else None]

    leads = range(values.shape[1])
    rows: list[Sequence[Content]] = [
        [swatch(name, styles[name]), *(cell(model, lead) for lead in leads)]
        for model, name in enumerate(shown["model"].values.tolist())
        if field["count"].values[model].any()
    ]
    counts = shown["count"].values.max(axis=0)
    rows.append([tag("small", "forecasts"), *(tag("small", str(count)) for count in counts)])
    return table(["", *map(lead_label, shown["lead_hours"].values)], rows, "numbers")


def scorecard(scores: xr.Dataset) -> Html:
    """The table of each field's change in RMSE against a reference that the reader picks."""
    names, roles = scores["model"].values.tolist(), scores["role"].values
    models = [index for index, role in enumerate(roles) if role != "reference"]
    models = models or list(range(len(names)))
    leads = table_leads(scores, min(max(_CELLS_ACROSS // len(models), 4), 9))
    shown, chosen = scores.isel(lead_hours=leads, region=0), names.index("persistence")
    cards = (
        choice("reference", index, _card(shown, index, models), chosen=chosen)
        for index in range(len(names))
        if models != [index]
    )
    options = {index: name for index, name in enumerate(names) if models != [index]}
    return section(
        "Scorecard",
        "Change in global RMSE against the reference, in percent. Blue is better and red is "
        "worse; pale italics mark a change that lies within its 95% interval. Click a field to "
        "see its curves and maps.",
        chooser("reference", "Reference", options, chosen),
        tag("label", tag("input", type="checkbox"), " All levels", class_="chooser unfold")
        if _minor_levels(scores)
        else None,
        cards,
    )


def _card(scores: xr.Dataset, reference: int, models: Sequence[int]) -> Html:
    models = [model for model in models if model != reference]
    rmse, failed = scores["rmse"].values, scores["nonfinite"].values
    lower, upper = (
        scores[f"rmse_difference_{end}"].values[:, reference] for end in ("lower", "upper")
    )
    changes = rmse / np.where(rmse[reference] > 0, rmse[reference], np.nan) - 1
    unsure, hours = (lower <= 0) & (upper >= 0), scores["lead_hours"].values
    columns = list(itertools.product(models, range(hours.size)))

    names = (
        tag("th", str(scores["model"].values[m]), colspan=hours.size, class_="first")
        for m in models
    )
    leads = (tag("th", lead_label(hours[k]), class_=None if k else "first") for _, k in columns)
    head = tag(
        "thead", tag("tr", tag("th", colspan=2), names), tag("tr", tag("th", colspan=2), leads)
    )
    rows: dict[str, list[Html]] = {}
    levels, minor = scores["level"].values, _minor_levels(scores)
    for field, variable in enumerate(scores["variable"].values.tolist()):
        level = levels[field]
        if np.isnan(level):
            labels = [tag("th", _link(variable, field), colspan=2)]
        else:
            labels = [tag("th", None if level in minor else variable)]
            labels.append(tag("th", _link(f"{level:g} hPa", field), class_="level"))
        cells = (
            _cell(changes[m, field, k], unsure[m, field, k], failed[m, field, k], first=not k)
            for m, k in columns
        )
        row = tag("tr", labels, cells, class_="minor" if level in minor else None)
        # Fields run from the ground up, and the table from the top down.
        rows.setdefault(variable, []).insert(0, row)
    groups = (tag("tbody", group) for group in rows.values())
    return tag("div", tag("table", head, groups, class_="card"), class_="scroll")


def _minor_levels(scores: xr.Dataset) -> set[float]:
    """The levels that are folded away at first, if there are many."""
    levels = np.unique(scores["level"].dropna("field").values)
    if levels.size <= len(_MAIN_LEVELS) + 2:
        return set()
    return set(levels) - {levels[np.abs(levels - main).argmin()] for main in _MAIN_LEVELS}


def _link(text: str, field: int) -> Html:
    return tag("a", text, href="#fields", data_shows="field", data_index=field)


def _cell(change: float, unsure: bool, failed: int, first: bool) -> Html:
    classes = ["first"] if first else []
    if failed:
        return tag("td", "NaN", class_=" ".join([*classes, "failed"]), title="non-finite forecasts")
    if not np.isfinite(change):
        return tag("td", class_=" ".join(classes) or None)
    strength = min(abs(change), 1) ** 0.7 * (0.3 if unsure else 0.95)
    if unsure:
        classes.append("unsure")
    elif strength > 0.72:
        classes.append("dark")
    colour = "#" + bytes([*(_BETTER if change < 0 else _WORSE), round(255 * strength)]).hex()
    text = ">999" if change > 9.99 else f"{round(100 * change):+d}".replace("+0", "0")
    return tag("td", text, class_=" ".join(classes) or None, style=f"background:{colour}")
