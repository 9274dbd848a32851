"""The equivariance error: how much a forecast depends on which way the globe is turned."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from pear_jax.data.fields import channel_name
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.store import Store
from pear_jax.data.times import HOUR, Period, format_duration
from pear_jax.equivariance.turned_forecasts import TurnedForecasts
from pear_jax.errors import InputError
from pear_jax.forecasting.starts import lead_steps
from pear_jax.forecasting.trained import TrainedPredictor, load
from pear_jax.grids import Grid
from pear_jax.grids.rings import ring_layout
from pear_jax.grids.rotation import Interpolation
from pear_jax.progress import track
from pear_jax.runs.checkpoints import Which
from pear_jax.runs.run import Run
from pear_jax.storage import PathLike
from pear_jax.verification import training_data
from pear_jax.verification.caveats import Caveats, check_training
from pear_jax.verification.scored_models import ScoredModel, scored_fields, scored_models

FORMAT_VERSION = 1
QUARTER_TURNS = (90.0, 180.0, 270.0)

_MOST_SKILL_STARTS = 64
_FINEST_ANGLE_STEP = 0.1

Starts = Int[np.ndarray, "start"]


def measure_equivariance(
    runs: PathLike | Run | Sequence[PathLike | Run],
    data: PathLike | Store,
    period: str | None = None,
    lead: str | None = None,
    *,
    angle_step: float = 3.0,
    samples: int = 4,
    interpolation: Interpolation = "spectral",
    chunk: int | None = None,
    checkpoint: Which = "latest",
) -> xr.Dataset:
    """Measure |f(turned x) - turned f(x)| for each run's forecast f, beside its skill.

    The arguments are the flags of `pear equivariance`. The result is indexed like
    `result.error.sel(model=..., field="geopotential at 500 hPa", angle=45)`.
    """
    angles = _angles(angle_step)
    for flag, value in (("samples", samples), ("chunk", chunk)):
        if value is not None and value < 1:
            raise InputError(f"--{flag} is {value}.\nPass 1 or more.")
    listed = runs if isinstance(runs, Sequence) and not isinstance(runs, str) else [runs]
    if not listed:
        raise InputError("there is no run to measure.\nName a folder that `pear train` wrote.")
    store = data if isinstance(data, Store) else Store.open(data)
    predictors = [load(run, checkpoint) for run in listed]
    lead = lead or format_duration(math.lcm(*(each.step for each in predictors)))
    steps = [lead_steps(lead, each.step) for each in predictors]
    seconds, caveats = steps[0] * predictors[0].step, Caveats()

    truth = RegriddedStates(store, store.grid, scored_fields(predictors, store))
    models = scored_models(predictors, [store], truth, members=1)[: len(predictors)]
    training_data.check_calendars(models, [store])
    training_data.check_like_training(models, caveats)
    span = training_data.find_period(models, store, period, caveats)
    starts = _verifiable_starts(models, store, span, seconds)
    turned, scored = _spread(starts, samples), _spread(starts, _MOST_SKILL_STARTS)

    parts = []
    for model, predictor, count in zip(models, predictors, steps, strict=True):
        check_training(model, scored + seconds, caveats)
        if predictor.run.config.model.task == "hybrid" and predictor.run.statics.size:
            caveats.warn(f"Orography in the core of {model.name} stays put, adding to its error.")
        forecasts = TurnedForecasts(predictor, count, interpolation, chunk)
        errors = _errors(model, predictor, forecasts, turned, angles)
        parts.append(errors.merge(_skill(model, predictor, scored, seconds), join="outer"))
        if not np.isfinite(errors["error"]).all():
            caveats.warn(f"Forecasts of {model.name} are not finite. Try a shorter --lead.")
    coords = _field_coords(truth)
    result = xr.concat([part.reindex(field=coords["field"]) for part in parts], "model")
    result = result.assign_coords(coords | {"model": [model.name for model in models]})
    persistence = [_squares(truth.at(t) - truth.at(t + seconds), truth.grid) for t in scored]
    result["persistence_rmse"] = "field", np.sqrt(np.mean(persistence, axis=0))
    return _summarised(result).assign_attrs(
        format_version=FORMAT_VERSION,
        data=store.path.resolve().name,
        simulated=int(store.simulated),
        trained_on_simulated=int(any(each.simulated for each in predictors)),
        period=span.format(store.calendar),
        lead_hours=seconds / HOUR,
        interpolation=interpolation,
        samples=turned.size,
        starts=scored.size,
        **caveats.attrs(),
    )


def _angles(step: float) -> Float[np.ndarray, "angle"]:
    """Multiples of `step`, and the quarter turns whether or not they are among them."""
    if not _FINEST_ANGLE_STEP <= step <= 360:
        raise InputError(f"--angle-step is {step:g}.\nPass {_FINEST_ANGLE_STEP} to 360 degrees.")
    angles = np.union1d(np.arange(0, 360, step).round(6), QUARTER_TURNS)
    return angles[angles < 360]


def _verifiable_starts(
    models: Sequence[ScoredModel], store: Store, span: Period, lead: int
) -> Starts:
    times = store.times[span.contains(store.times)]
    starts = times[np.isin(times + lead, times)]
    if not starts.size:
        held = Period(int(store.times[0]), int(store.times[-1])).format(store.calendar)
        raise InputError(
            f"{store.path} has no two times {format_duration(lead)} apart in "
            f"{span.format(store.calendar)} (it holds {held}).\nChange --period or --lead."
        )
    for model in models:
        starts = model.possible_starts(starts)
    return starts


def _spread(starts: Starts, count: int) -> Starts:
    return starts[np.linspace(0, starts.size - 1, min(count, starts.size)).round().astype(int)]


def _errors(
    model: ScoredModel,
    predictor: TrainedPredictor,
    forecasts: TurnedForecasts,
    starts: Starts,
    angles: Float[np.ndarray, "angle"],
) -> xr.Dataset:
    """The error at each angle, and the same with a turn there and back in place of the turn."""
    # What interpolation does to a field is even in the angle, and repeats with the grid.
    repeat = 360 / np.gcd.reduce(ring_layout(predictor.grid).lengths)
    offsets = np.abs((angles + repeat / 2) % repeat - repeat / 2).round(6)
    trips, trip_of = np.unique(offsets, return_inverse=True)
    turns = np.concatenate([np.outer(angles, [1, 0]), np.outer(trips, [1, -1])])

    earlier = predictor.step * np.arange(1 - predictor.history, 1)
    rows = (
        row
        for start in starts
        for row in forecasts.errors(model.inputs.read(start + earlier), start, turns)
    )
    found = list(track(rows, f"Turning {model.name}", starts.size * len(turns)))
    mean = np.reshape(found, (starts.size, len(turns), -1)).mean(axis=0).T
    dims = "field", "angle"
    return xr.Dataset(
        {
            "error": (dims, mean[:, : angles.size]),
            "interpolation_error": (dims, mean[:, angles.size + trip_of]),
        },
        {"field": list(map(channel_name, predictor.fields.channels)), "angle": angles},
    )


def _skill(
    model: ScoredModel, predictor: TrainedPredictor, starts: Starts, lead: int
) -> xr.Dataset:
    """The RMSE, and how far the forecast moves the state: standing still is equivariant too."""
    truth, misses, changes = model.truth, [], []
    for start in track(starts, f"Scoring {model.name}", starts.size):
        forecast = next(model.forecasts(start[None], np.array([lead]), seed=0))
        assert forecast is not None
        misses.append(_squares(forecast[0, 0] - truth.at(start + lead), truth.grid))
        changes.append(_squares(forecast[0, 0] - truth.at(start), truth.grid))
    own = predictor.fields.positions_in(truth.fields, model.name)
    rmse, change = np.sqrt(np.mean([misses, changes], axis=1))[:, own]
    return xr.Dataset(
        {"rmse": ("field", rmse), "change": ("field", change / predictor.run.statistics.scale)},
        {"field": list(map(channel_name, predictor.fields.channels))},
    )


def _squares(x: Float[np.ndarray, "channel cell"], grid: Grid) -> Float[np.ndarray, "channel"]:
    return np.square(x, dtype=np.float64) @ grid.area_weights / grid.size


def _field_coords(truth: RegriddedStates) -> dict[str, Any]:
    channels = truth.fields.channels
    levels = [np.nan if level is None else float(level) for _, level in channels]
    return {
        "field": list(map(channel_name, channels)),
        "field_variable": ("field", [name for name, _ in channels]),
        "level": ("field", levels, {"units": "hPa"}),
        "units": ("field", [truth.store.units(name) or "" for name, _ in channels]),
    }


def _summarised(result: xr.Dataset) -> xr.Dataset:
    """Add each field's peak over angles, and the thesis's mean of those over levels."""
    peak = result["error"].max("angle", skipna=False)
    variables = list(dict.fromkeys(result["field_variable"].values.tolist()))
    means = peak.groupby("field_variable").mean().rename(field_variable="variable")
    means = means.sel(variable=variables).assign_coords(variable=variables)
    result["angle"].attrs["units"] = "degrees_east"
    return result.assign(peak_error=peak, mean_max_error=means)
