"""The maps of one field: a row for each model, and a set for each lead."""

import json

import numpy as np
import xarray as xr

from pear_jax.grids import grid_from_dict
from pear_jax.reports.globe import ColourScale, globe
from pear_jax.reports.page import Content, Html, choice, chooser, tag
from pear_jax.reports.style import lead_label

_RUNAWAY = 3
"""A model with this many times the best one's error has no say in the colour scales."""


def mapped_fields(scores: xr.Dataset) -> list[str]:
    """The names of the fields that have maps."""
    return scores["map_field"].values.tolist() if "map_field" in scores.coords else []


def map_views(field: xr.Dataset) -> Content:
    """One field's maps, with a menu of leads."""
    hours = field["detail_hours"].values
    chosen, own = int(np.abs(hours - 72).argmin()), field.sel(map_field=field["field"].item())
    views = (_maps_at(own.sel(detail_hours=lead, lead_hours=lead)) for lead in hours)
    return [
        chooser("lead", "Lead", dict(enumerate(map(lead_label, hours))), chosen),
        *(choice("lead", index, view, chosen=chosen) for index, view in enumerate(views)),
    ]


def _maps_at(scores: xr.Dataset) -> Html:
    grid = grid_from_dict(json.loads(scores.attrs["grid_definition"]))
    *names, _ = scores["source"].values.tolist()
    states, rmse, bias = (scores[name].values for name in ("example_map", "rmse_map", "bias_map"))
    errors, overall = states - states[-1], rmse.mean(axis=-1)
    sane = overall <= _RUNAWAY * np.fmin.reduce(overall)
    columns = {
        "forecast": (states, ColourScale.spanning(states[-1])),
        "error": (errors, ColourScale.around_zero(errors[sane])),
        "RMSE": (rmse, ColourScale.from_zero(rmse[sane])),
        "bias": (bias, ColourScale.around_zero(bias[sane])),
    }
    lead = lead_label(scores["lead_hours"].item())
    cells = [globe(states[-1], grid, columns["forecast"][1], f"truth after {lead}")]
    cells += [tag("div")] * (len(columns) - 1)
    cells += [
        globe(values[source], grid, scale, f"{name}: {kind}")
        for source, name in enumerate(names)
        if scores["count"].values[source]
        for kind, (values, scale) in columns.items()
    ]
    bars = [scale.bar(scores["units"].item()) for _, scale in columns.values()]
    return tag("div", cells, bars if names else bars[0], class_="maps")
