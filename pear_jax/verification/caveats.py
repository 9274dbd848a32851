"""Circumstances that change what the scores mean."""

import logging
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from jaxtyping import Int

from pear_jax.data.times import HOUR, format_duration, format_time
from pear_jax.verification.cases import Evaluation
from pear_jax.verification.scored_models import ScoredFile, ScoredModel

if TYPE_CHECKING:
    from pear_jax.runs.checkpoints import Which

_log = logging.getLogger(__name__)


@dataclass
class Caveats:
    """What a reader of the scores must know: logged at once, and kept for the files and report."""

    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def tell(self, text: str) -> None:
        """Log and keep a remark."""
        _log.info(text)
        self.notices.append(text)

    def warn(self, text: str) -> None:
        """Log and keep a warning."""
        _log.warning(text)
        self.warnings.append(text)

    def attrs(self) -> dict[str, str]:
        """Both lists as attributes of a dataset."""
        return {"notices": "\n".join(self.notices), "warnings": "\n".join(self.warnings)}


def check_setup(evaluation: Evaluation, lead: int, members: int, caveats: Caveats) -> None:
    """Add the caveats that follow from the data, the grids and the leads."""
    schedule, truth = evaluation.schedule, evaluation.truth
    store, last = truth.store, int(schedule.leads[-1])
    verified = schedule.valid_times()
    if store.simulated:
        caveats.tell(f"{store.path.name} is simulated: these scores say nothing of real weather.")
    # With files, what sharing leaves out is told for each model.
    with_files = any(isinstance(model, ScoredFile) for model in evaluation.models)
    if not with_files and last + min(model.predictor.step for model in evaluation.models) <= lead:
        caveats.warn(
            f"Leads stop at {format_duration(last)}, short of the {format_duration(lead)} asked "
            f"for: the period holds no truth for a longer one (the last is at "
            f"{format_time(verified[-1], store.calendar)}). Widen --period, and narrow the "
            "start times with --starts."
        )
    if store.grid != truth.grid:
        caveats.tell(f"The truth is regridded from {store.grid} to {truth.grid}.")
    stepped = [model for model in evaluation.models if not isinstance(model, ScoredFile)]
    if members > 1 and all(model.members == 1 for model in stepped):
        caveats.warn("No model has noise inputs, so --members has no effect.")
    for model in stepped:
        _describe_model(model, caveats)
        check_training(model, verified, caveats)


def check_scores(evaluation: Evaluation, scores: xr.Dataset, caveats: Caveats) -> None:
    """Warn of each model whose forecasts turned non-finite."""
    for model in evaluation.models:
        own = scores.sel(model=model.name)
        failed, made = own["nonfinite"].max("field").values, own["count"].max("field").values
        if failed.any():
            first = int(np.flatnonzero(failed)[0])
            lead = format_duration(round(float(scores["lead_hours"][first]) * HOUR))
            cause = "The first gap" if isinstance(model, ScoredFile) else "It stopped with"
            caveats.warn(
                f"{model.name} turns non-finite at lead {lead}, in {failed[first]} of "
                f"{made[first]} forecasts. Wherever a forecast fails, the score is NaN."
                + (f" {cause}: {model.failure}" if model.failure else "")
            )


def _describe_model(model: ScoredModel, caveats: Caveats) -> None:
    grid, store = model.predictor.grid, model.inputs.store
    if grid != model.truth.grid:
        origin = store.path.name + ("" if store.grid == grid else ", regridded")
        caveats.tell(
            f"{model.name} runs on the {grid} grid, started from {origin}. Its forecasts are "
            f"regridded to {model.truth.grid} for scoring, which smooths the smallest scales."
        )
    if model.predictor.stochastic and model.members == 1:
        caveats.tell(f"{model.name} is scored by one member. Pass --members for its ensemble.")


def check_training(model: ScoredModel, verified: Int[np.ndarray, "time"], caveats: Caveats) -> None:
    """Warn if a run learned from other data than it is scored on, or from the very same."""
    if not (run := model.run):
        return
    # Imported late, as runs need JAX.
    from pear_jax.verification.leakage import leakage_warnings

    name, store = model.name, model.truth.store
    if run.data.simulated != store.simulated:
        trained, judged = ("simulated", "real") if run.data.simulated else ("real", "simulated")
        caveats.warn(f"{name} was trained on {trained} data, and is scored on {judged} data.")
    checkpoint: Which = getattr(model.predictor, "checkpoint", "latest")
    for warning in leakage_warnings(name, run, checkpoint, store, verified):
        caveats.warn(warning)
