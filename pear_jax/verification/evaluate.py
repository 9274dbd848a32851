"""Score forecasts beside the baselines."""

import json
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.times import HOUR, Period, format_time, parse_duration, usual_step
from pear_jax.errors import InputError
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import Grid, grid_to_dict, parse_grid
from pear_jax.storage.outputs import PathLike
from pear_jax.verification import caveats, provenance
from pear_jax.verification.baselines.references import Normal, Persistence
from pear_jax.verification.baselines.ridge import fit_ridge
from pear_jax.verification.cases import Contest, Observer
from pear_jax.verification.diagnostics.maps import Maps, headline_channels
from pear_jax.verification.diagnostics.ranks import Ranks
from pear_jax.verification.diagnostics.series import Drift, PointSeries
from pear_jax.verification.entrants import enter, reference, scored_fields
from pear_jax.verification.notes import Notes
from pear_jax.verification.places import (
    DEFAULT_POINTS,
    DEFAULT_REGIONS,
    Point,
    parse_points,
    parse_regions,
)
from pear_jax.verification.schedule import make_schedule
from pear_jax.verification.scores.accumulation import Scores
from pear_jax.verification.states import States

if TYPE_CHECKING:
    from pear_jax.runs.checkpoints import Which
    from pear_jax.runs.run import Run

FORMAT_VERSION = 1
Model: TypeAlias = "PathLike | Run | Predictor"
_CELLS_PER_DEVICE = 8 * 12 * 32**2
"""Sets the default batch: eight forecasts at nside 32, two at nside 64."""
_LARGEST_FORECAST_BYTES = 4 * 2**30


def evaluate(
    runs: "Model | Sequence[Model]",
    data: PathLike | Store | Sequence[PathLike | Store],
    period: str | None = None,
    lead: str = "10d",
    *,
    starts: str | None = None,
    every: str | None = None,
    grid: str | Grid | None = None,
    regions: Sequence[str] = DEFAULT_REGIONS,
    members: int = 1,
    ridge: bool = False,
    train: str | None = None,
    maps: Sequence[str] | None = None,
    diagnostics: bool = True,
    points: Sequence[str] = DEFAULT_POINTS,
    detail_leads: Sequence[str] = (),
    block: str = "2d",
    checkpoint: "Which" = "latest",
    batch_size: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Score runs or predictors on the same start times, beside persistence and climatology.

    The first store of `data` is the truth. `period` holds both the starts and their truths, and
    defaults to the runs' validation period. The other arguments are the flags of `pear evaluate`;
    `maps=()` and `diagnostics=False` leave only the scores.

    The result is indexed like `scores.rmse.sel(model=..., field="geopotential at 500 hPa",
    lead_hours=72, region="global")`.
    """
    _check_at_least(members=(members, 1), batch_size=(batch_size, 1), seed=(seed, 0))
    boxes, places, length = parse_regions(regions), parse_points(points), parse_duration(block)
    stores = _open_stores(data)
    predictors = [_predictor(each, checkpoint) for each in _listed(runs)]
    store, notes = stores[0], Notes()
    grid, fields = parse_grid(grid or store.grid), scored_fields(predictors, store)
    _check_size(grid, fields, members)
    truth = States(store, grid, fields)
    mapped = headline_channels(truth.fields, maps)
    weights = {box.name: box.weights(truth.grid) for box in boxes}
    entrants = enter(predictors, stores, truth, members)
    provenance.check_calendars(entrants, stores)
    span = provenance.find_period(entrants, store, period, notes)

    # Scheduling once before the fits finds bad flags before any long wait.
    timing = partial(make_schedule, lead=lead, starts=starts, every=every, details=detail_leads)
    step = math.gcd(*(each.predictor.step for each in entrants)) or usual_step(store.times) or HOUR
    entrants.append(reference(Persistence(truth.grid, truth.fields, step), truth))
    timing(entrants, store, span)
    training, trained = provenance.training_states(entrants, truth, span, train)
    climatology = provenance.find_climatology(entrants, training, trained, span, not train, notes)
    fitted: list[Predictor] = [Normal(climatology, truth.grid, truth.fields, step)]
    if ridge:
        fitted += [fit_ridge(training, trained, n, step, climatology=climatology) for n in (1, 2)]
    entrants += [reference(predictor, truth) for predictor in fitted]
    contest = Contest(entrants, truth, timing(entrants, store, span))
    caveats.before_scoring(contest, parse_duration(lead), members, notes)

    observers: list[Observer] = [Scores(contest, climatology, weights, length, seed)]
    if any(entrant.members > 1 for entrant in entrants):
        observers.append(Ranks(contest))
    if mapped:
        observers.append(Maps(contest, mapped))
    if diagnostics:
        observers += _diagnostics(contest, places, notes)
    scores = _observe(contest, observers, batch_size or _default_batch(contest), seed)
    caveats.after_scoring(contest, scores, notes)
    return scores.assign_attrs(_describe(contest, span) | notes.attrs())


def _diagnostics(contest: Contest, points: Sequence[Point], notes: Notes) -> list[Observer]:
    # Imported late, as the harmonics need JAX.
    from pear_jax.verification.diagnostics.balance import NEEDED, Balance
    from pear_jax.verification.diagnostics.spectra import Spectra

    observers: list[Observer] = [Drift(contest), Spectra(contest)]
    if points:
        observers.append(PointSeries(contest, points))
    if missing := [name for name in NEEDED if name not in contest.truth.fields.upper]:
        notes.tell(f"Geostrophic balance is left out: it needs {', '.join(missing)} on levels.")
    else:
        observers.append(Balance(contest))
    return observers


def _observe(
    contest: Contest, observers: Sequence[Observer], batch_size: int, seed: int
) -> xr.Dataset:
    # Forecasts that overflow are counted and reported, so NumPy need not speak of each.
    with np.errstate(invalid="ignore", over="ignore"):
        for case in contest.cases(batch_size, seed):
            for observer in observers:
                observer.add(case)
        results = [observer.result() for observer in observers]
    scores = xr.merge(results, join="exact", compat="equals", combine_attrs="no_conflicts")
    return scores.assign_coords(contest.coords())


def _describe(contest: Contest, period: Period) -> dict[str, str | int]:
    store, grid, schedule = contest.truth.store, contest.truth.grid, contest.schedule
    runs = [entrant.run for entrant in contest.entrants if entrant.run]
    times = store.times[period.contains(store.times)]
    simulated = any(entrant.inputs.store.simulated for entrant in contest.entrants)
    return {
        "format_version": FORMAT_VERSION,
        "data": store.path.resolve().name,
        "simulated": int(simulated),
        "trained_on_simulated": int(any(run.data.simulated for run in runs)),
        "grid": str(grid),
        "grid_definition": json.dumps(grid_to_dict(grid)),
        "period": Period(times[0], times[-1]).format(store.calendar),
        "starts": schedule.starts.size,
        "example_start": format_time(schedule.starts[schedule.example], store.calendar),
    }


def _default_batch(contest: Contest) -> int:
    cells = max(each.predictor.grid.size * each.members for each in contest.entrants)
    size = min(max(_CELLS_PER_DEVICE // cells, 1), 16)
    if not any(entrant.run for entrant in contest.entrants):
        return size
    import jax

    return size * jax.local_device_count()


def _predictor(model: Model, checkpoint: "Which") -> Predictor:
    if isinstance(model, Predictor):
        return model
    # Imported late, so that scoring baselines or NumPy predictors does not wait for JAX.
    from pear_jax.forecasting.trained import load

    return load(model, checkpoint)


def _open_stores(data: PathLike | Store | Sequence[PathLike | Store]) -> list[Store]:
    stores = list(map(Store.open, _listed(data)))
    if not stores:
        raise InputError("there is no data to score against.\nName a store with --data.")
    return stores


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _check_at_least(**flags: tuple[int | None, int]) -> None:
    for name, (value, least) in flags.items():
        if value is not None and value < least:
            raise InputError(f"--{name.replace('_', '-')} is {value}.\nPass {least} or more.")


def _check_size(grid: Grid, fields: Fields, members: int) -> None:
    if (size := 4 * members * fields.size * grid.size) > _LARGEST_FORECAST_BYTES:
        raise InputError(
            f"{members:,} member(s) of {fields.size} fields on the {grid} grid take "
            f"{size / 2**30:,.1f} GiB, past the limit of {_LARGEST_FORECAST_BYTES // 2**30} GiB "
            "for one forecast.\nPass fewer --members, or a coarser --grid."
        )
