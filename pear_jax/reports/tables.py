"""Results as files for other programs: NetCDF, and a tidy table."""

import csv
import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from pear_jax.verification.scores.metrics import METRICS

COLUMNS = ("model", "variable", "level", "lead_hours", "region", "metric", "value")
DETAILS = ("lower", "upper", "units", "count", "nonfinite", "simulated")
DIMENSIONLESS = ("acc", "mean_acc", "pattern_correlation", "spread_skill_ratio")


def as_text(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if risky else text


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write a dataset with its numbers compressed."""
    numeric = (name for name, array in dataset.data_vars.items() if array.dtype.kind in "fi")
    packing = {name: {"zlib": True, "complevel": 1} for name in numeric}
    try:
        dataset.to_netcdf(path, engine="netcdf4", encoding=packing)
    except RuntimeError as error:  # How the NetCDF library reports a full disk.
        raise OSError(f"{path.name} was not written ({error}).\nCheck the free space.") from error


def write_csv(scores: xr.Dataset, path: Path) -> None:
    """Write one row a score. Undefined scores have no row; failed forecasts read `nan`."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS + DETAILS)
        writer.writerows(_rows(scores))


def _rows(scores: xr.Dataset) -> Iterator[tuple[object, ...]]:
    models, variables, units, regions = (
        [as_text(str(text)) for text in scores[name].values]
        for name in ("model", "variable", "units", "region")
    )
    levels = [_cell(level) for level in scores["level"].values]
    leads = [_cell(hours) for hours in scores["lead_hours"].values]
    counts, failures = scores["count"].values, scores["nonfinite"].values
    simulated = "true" if scores.attrs["simulated"] else "false"
    arrays = {
        metric: [scores[metric + suffix].values for suffix in ("", "_lower", "_upper")]
        for metric in METRICS
        if metric in scores
    }
    for place in zip(*counts.nonzero(), strict=True):
        model, field, lead = place
        start = (models[model], variables[field], levels[field], leads[lead])
        end = (int(counts[place]), int(failures[place]), simulated)
        for (index, region), metric in itertools.product(enumerate(regions), arrays):
            value, lower, upper = (_cell(array[(*place, index)]) for array in arrays[metric])
            if value or failures[place]:
                unit = "1" if metric in DIMENSIONLESS else units[field]
                yield (*start, region, metric, value or "nan", lower, upper, unit, *end)


def _cell(value: float) -> str:
    return f"{value:.7g}" if math.isfinite(value) else ""
