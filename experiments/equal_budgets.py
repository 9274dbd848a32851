"""Train several configs on equal budgets and score them together."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from experiments.tables import markdown
from pear_jax.data.store import Store
from pear_jax.errors import InputError
from pear_jax.reports.evaluation import write_evaluation
from pear_jax.reports.style import lead_label, number
from pear_jax.runs.config import Config
from pear_jax.runs.run import Run
from pear_jax.runs.settings import override
from pear_jax.verification.evaluate import evaluate

_TABLE_HOURS = (6, 24, 72)
_USUAL_FIELDS = ("mean_sea_level_pressure", "temperature at 850 hPa")


def with_samples(config: Config, samples: int) -> Config:
    """Train on `samples` forecast steps in all, so a rollout of four costs four."""
    if samples < 1:
        raise InputError(f"--samples is {samples}.\nPass 1 or more.")
    steps = max(round(samples / config.training.forecasts_per_step), 1)
    return override(config, {"training.steps": steps})


def score(runs: Sequence[Run], stores: Sequence[Store], lead: str, every: str | None) -> xr.Dataset:
    """Score on the runs' validation period and the first store's grid."""
    return evaluate(
        runs, stores, lead=lead, every=every, regions=(), ridge=True, maps=(), diagnostics=False
    )


def publish(scores: xr.Dataset, runs: Sequence[Run], folder: Path) -> None:
    """Write the report and the tables of the headline fields, and print those."""
    write_evaluation(scores, folder)
    tables = "\n".join(table(scores, field, runs) for field in headline_fields(scores))
    (folder / "tables.md").write_text(tables, encoding="utf-8")
    print(tables)


def headline_fields(scores: xr.Dataset) -> list[str]:
    """Those of the usual fields that were scored, filled up with others."""
    fields = scores.field.values.tolist()
    return sorted(fields, key=lambda field: field not in _USUAL_FIELDS)[: len(_USUAL_FIELDS)]


def table(scores: xr.Dataset, field: str, runs: Sequence[Run]) -> str:
    """One field's global RMSE in Markdown, with half the width of each 95% interval."""
    scores = scores.sel(field=field, region="global")
    sizes = {run.name: f"{run.count_parameters():,}" for run in runs}
    leads = scores.lead_hours.values.tolist()
    hours = [lead for lead in leads if lead in _TABLE_HOURS or lead == leads[-1]]
    header = ["Model", "Parameters", *map(lead_label, hours)]
    rows = []
    for model in scores.model.values.tolist():
        at_leads = (scores.sel(model=model, lead_hours=lead) for lead in hours)
        rows.append([model, sizes.get(model, ""), *map(_with_interval, at_leads)])
    lines = markdown(header, rows)
    return f"RMSE of {field} in {scores.units.item()}{simulated_mark(scores)}:\n\n{lines}"


def _with_interval(scores: xr.Dataset) -> str:
    value, upper = float(scores.rmse), float(scores.rmse_upper)
    return number(value) + (f" ± {number(upper - value, 2)}" if upper >= value else "")


def simulated_mark(scores: xr.Dataset) -> str:
    return ", on simulated data" if scores.attrs["simulated"] else ""
