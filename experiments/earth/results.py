"""Score each part's runs, and write its report, tables and figures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from experiments import compare, equal_budgets
from experiments.earth import claim, climate, recipes
from experiments.earth.resampling import OnNeutralGrid
from experiments.tables import markdown
from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.forecasting.trained import load
from pear_jax.reports.evaluation import write_evaluation
from pear_jax.runs.run import Run
from pear_jax.storage import staged_output
from pear_jax.training.metrics import read_rows
from pear_jax.verification.evaluate import evaluate

TRAINING, SCORED = "2001/2004", "2005"
_EVERY = "174h"
"""A week and six hours, so that starts share little weather and take every time of day."""
_SCORES_ALONE: dict[str, Any] = {"maps": (), "diagnostics": False}
_SHARES_OF_TRAINING = (0.2, 0.5, 0.8, 0.9)
_PRESSURE = "mean_sea_level_pressure"
_CLAIM_FIELDS = (_PRESSURE, "geopotential at 500 hPa", "temperature at 850 hPa")


def of_claim(runs: Sequence[Run], neutral: Store, winter: Store | None, out: Path) -> None:
    """Scores to ten days on the neutral grid, and the climate of a year's run of the best two."""
    models = {run.name: OnNeutralGrid(load(run), neutral.grid) for run in runs}
    scores = evaluate(
        list(models.values()), neutral, SCORED, "10d",
        every=_EVERY, regions=claim.regions(), ridge=True, train=TRAINING, **_SCORES_ALONE,
    )  # fmt: skip
    at_day_3 = scores.rmse.sel(model=list(models), region="global", lead_hours=72)
    ranked = at_day_3.model.sortby(np.log(at_day_3).mean("field", skipna=False)).values.tolist()
    year = Period.parse(SCORED)
    truth = climate.Climate.of_store(neutral, year)
    climates = {"Simulation": truth} | {
        name: climate.Climate.of_free_run(models[name], neutral, truth.times) for name in ranked[:2]
    }
    tables = [
        *(equal_budgets.table(scores, field, runs) for field in _CLAIM_FIELDS),
        *(relative_table(scores, other, (24, 72, 240)) for other in ("persistence", "ridge_2")),
        claim.ratio_table(scores, (24, 72, 120, 240)),
        validation_table(runs),
        climate.table(climates),
        *([climate.beside_analyses(truth, winter)] if winter else []),
    ]
    with staged_output(out, overwrite=True) as folder:
        _publish(scores, tables, folder)
        later_seeds = [name for name in models if not name.endswith("_0")]
        compare.draw(scores.drop_sel(model=[*later_seeds, "ridge_1"]), folder / "comparison.png")
        climate.draw(climates, folder / "climate.png")


def of_recipes(runs: Sequence[Run], store: Store, out: Path) -> None:
    """`laptop` beside `pear_plus_small`, on each set of simulated fields."""
    scores = evaluate(
        runs, store, SCORED, "3d", every="366h", regions=(), train=TRAINING, **_SCORES_ALONE
    )
    tables = [
        *(equal_budgets.table(scores, f, runs) for f in (_PRESSURE, "10m_u_component_of_wind")),
        *(
            relative_table(
                scores.sel(model=[f"laptop_on_{label}", f"pear_plus_small_on_{label}"]),
                f"pear_plus_small_on_{label}",
                (6, 24, 72),
            )
            for label in recipes.SIMULATED_FIELDS
        ),
    ]
    with staged_output(out, overwrite=True) as folder:
        _publish(scores, tables, folder)


def of_winter(runs: Sequence[Run], store: Store, out: Path) -> None:
    """February's scores of the runs that trained on December and January."""
    real = [run for run in runs if not run.data.simulated]
    scores = evaluate(real, store, lead="3d", members=8, regions=(), ridge=True, **_SCORES_ALONE)
    pressure = scores.sel(field=_PRESSURE, region="global", lead_hours=[6, 24, 72])
    single, ensemble = (pressure.sel(model=name) for name in ("laptop", "laptop_ensemble"))
    figures = {
        "MAE of laptop": single.mae,
        "CRPS of the ensemble": ensemble.crps,
        "Its mean's RMSE over laptop's": ensemble.rmse / single.rmse,
        "Its spread over skill": ensemble.spread_skill_ratio,
    }
    rows = [[name, *(f"{x:.3g}" for x in values.values)] for name, values in figures.items()]
    header = ["Sea-level pressure", *(f"{lead:g} h" for lead in pressure.lead_hours.values)]
    tables = [equal_budgets.table(scores, _PRESSURE, real), markdown(header, rows)]
    with staged_output(out, overwrite=True) as folder:
        _publish(scores, tables, folder)


def relative_table(scores: xr.Dataset, other: str, hours: Sequence[int]) -> str:
    """Each model's RMSE over `other`'s: the geometric mean over fields, and the worst field's."""
    errors = scores.rmse.sel(region="global", lead_hours=list(hours))
    forecast = scores["count"].sel(model=other, lead_hours=hours[0]) > 0
    ratios = (errors / errors.sel(model=other)).isel(field=forecast.values).drop_sel(model=other)
    mean = np.exp(np.log(ratios).mean("field", skipna=False))
    worst = ratios.max("field", skipna=False)
    rows = [
        [model, *map("{:.2f} ({:.2f})".format, mean.loc[model].values, worst.loc[model].values)]
        for model in ratios.model.values.tolist()
    ]
    return markdown([f"Over {other} (worst field)", *(f"{lead} h" for lead in hours)], rows)


def validation_table(runs: Sequence[Run]) -> str:
    """Whether the curves have flattened: each validation loss, as a multiple of the run's last."""
    rows = []
    for run in runs:
        validated = [row for row in read_rows(run.path / "metrics.jsonl") if "valid_loss" in row]
        steps, losses = np.transpose([(row["step"], row["valid_loss"]) for row in validated])
        curve = np.interp(_SHARES_OF_TRAINING, steps / steps[-1], losses / losses[-1])
        rows.append([run.name, *(f"{x:.3f}" for x in curve)])
    return markdown(["Validation loss", *(f"At {x:.0%}" for x in _SHARES_OF_TRAINING)], rows)


def _publish(scores: xr.Dataset, tables: list[str], folder: Path) -> None:
    write_evaluation(scores, folder)
    (folder / "tables.md").write_text("\n".join(tables), encoding="utf-8")
    print("\n".join(tables))
