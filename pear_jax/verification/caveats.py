"""Circumstances that change what the scores mean."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from jaxtyping import Int

from pear_jax.data.times import HOUR, format_duration, format_time
from pear_jax.verification.cases import Contest
from pear_jax.verification.entrants import Entrant
from pear_jax.verification.notes import Notes

if TYPE_CHECKING:
    from pear_jax.runs.checkpoints import Which


def before_scoring(contest: Contest, lead: int, members: int, notes: Notes) -> None:
    schedule, truth = contest.schedule, contest.truth
    store, last = truth.store, int(schedule.leads[-1])
    verified = schedule.valid_times()
    if store.simulated:
        notes.tell(f"{store.path.name} is simulated: these scores say nothing of real weather.")
    if last + min(entrant.predictor.step for entrant in contest.entrants) <= lead:
        notes.warn(
            f"Leads stop at {format_duration(last)}, short of the {format_duration(lead)} asked "
            f"for: the period holds no truth for a longer one (the last is at "
            f"{format_time(verified[-1], store.calendar)}). Widen --period, and narrow the "
            "start times with --starts."
        )
    if store.grid != truth.grid:
        notes.tell(f"The truth is regridded from {store.grid} to {truth.grid}.")
    if members > 1 and all(entrant.members == 1 for entrant in contest.entrants):
        notes.warn("No model has noise inputs, so --members has no effect.")
    for entrant in contest.entrants:
        _describe_entrant(entrant, notes)
        of_training(entrant, verified, notes)


def after_scoring(contest: Contest, scores: xr.Dataset, notes: Notes) -> None:
    for entrant in contest.entrants:
        own = scores.sel(model=entrant.name)
        failed, made = own["nonfinite"].max("field").values, own["count"].max("field").values
        if failed.any():
            first = int(np.flatnonzero(failed)[0])
            lead = format_duration(round(float(scores["lead_hours"][first]) * HOUR))
            notes.warn(
                f"{entrant.name} turns non-finite at lead {lead}, in {failed[first]} of "
                f"{made[first]} forecasts. Wherever a forecast fails, the score is NaN."
                + (f" It stopped with: {entrant.failure}" if entrant.failure else "")
            )


def _describe_entrant(entrant: Entrant, notes: Notes) -> None:
    grid, store = entrant.predictor.grid, entrant.inputs.store
    if grid != entrant.truth.grid:
        origin = store.path.name + ("" if store.grid == grid else ", regridded")
        notes.tell(
            f"{entrant.name} runs on the {grid} grid, started from {origin}. Its forecasts are "
            f"regridded to {entrant.truth.grid} for scoring, which smooths the smallest scales."
        )
    if entrant.predictor.stochastic and entrant.members == 1:
        notes.tell(f"{entrant.name} is scored by one member. Pass --members for its ensemble.")


def of_training(entrant: Entrant, verified: Int[np.ndarray, "time"], notes: Notes) -> None:
    """Warn if a run learned from other data than it is scored on, or from the very same."""
    if not (run := entrant.run):
        return
    # Imported late, as runs need JAX.
    from pear_jax.verification.leakage import leakage_warnings

    name, store = entrant.name, entrant.truth.store
    if run.data.simulated != store.simulated:
        trained, judged = ("simulated", "real") if run.data.simulated else ("real", "simulated")
        notes.warn(f"{name} was trained on {trained} data, and is scored on {judged} data.")
    checkpoint: Which = getattr(entrant.predictor, "checkpoint", "latest")
    for warning in leakage_warnings(name, run, checkpoint, store, verified):
        notes.warn(warning)
