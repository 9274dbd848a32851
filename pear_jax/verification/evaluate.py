"""Score forecasts beside the baselines."""

import json
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np
import xarray as xr

from pear_jax.data.fields import Channel, Fields
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.store import Store
from pear_jax.data.times import HOUR, Period, format_time, parse_duration, usual_step
from pear_jax.errors import InputError
from pear_jax.forecasting.host_group import HostGroup, host_group
from pear_jax.forecasting.predictor import Predictor
from pear_jax.grids import Grid, grid_to_dict, parse_grid
from pear_jax.ingestion.forecast_index import locate_output, open_forecast_index
from pear_jax.ingestion.reading import Reading, ReadingOptions, lists_reading_options
from pear_jax.storage import PathLike, RemotePath
from pear_jax.verification import training_data
from pear_jax.verification.baselines.calendar_means import CalendarMeans
from pear_jax.verification.baselines.climatology import Climatology
from pear_jax.verification.baselines.references import ClimatologyForecast, Persistence
from pear_jax.verification.baselines.ridge import fit_ridge
from pear_jax.verification.cases import Evaluation, Observer
from pear_jax.verification.caveats import Caveats, check_scores, check_setup
from pear_jax.verification.chosen_climatology import (
    CALENDAR_DAY,
    HARMONICS,
    calendar_day_means,
    check_choice,
    file_means,
)
from pear_jax.verification.diagnostics.maps import Maps, headline_channels
from pear_jax.verification.diagnostics.ranks import Ranks
from pear_jax.verification.diagnostics.series import Drift, PointSeries
from pear_jax.verification.file_forecasts import (
    FileForecast,
    enclosing,
    files_among,
    shared_channels,
)
from pear_jax.verification.left_out import describe_sharing
from pear_jax.verification.places import (
    DEFAULT_POINTS,
    DEFAULT_REGIONS,
    Point,
    parse_points,
    parse_regions,
)
from pear_jax.verification.schedule import make_schedule
from pear_jax.verification.scored_models import reference, scored_fields, scored_models
from pear_jax.verification.scores.accumulation import Scores

if TYPE_CHECKING:
    from pear_jax.runs.checkpoints import Which
    from pear_jax.runs.run import Run

FORMAT_VERSION = 1
Model: TypeAlias = "PathLike | Run | Predictor"
_CELLS_PER_DEVICE = 8 * 12 * 32**2
"""Sets the default batch: eight forecasts at nside 32, two at nside 64."""
_LARGEST_FORECAST_BYTES = 4 * 2**30


@lists_reading_options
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
    across_hosts: bool = False,
    climatology: PathLike | None = None,
    **reading: Unpack[ReadingOptions],
) -> xr.Dataset:
    """Score runs, forecast files or predictors alike, beside persistence and climatology.

    The first store of `data` is the truth. `period` holds both the starts and their truths, and
    defaults to the runs' validation period. The other arguments are the flags of `pear evaluate`;
    `maps=()` and `diagnostics=False` leave only the scores. With `across_hosts`, every joined host
    must make this call: they split the work, and each gets the whole result.

    With a file among the `runs`, all are scored on the starts, leads and fields that they share.
    `climatology` is `harmonics`, `calendar-day` or a file, and adds the score `mean_acc`.

    The result is indexed like `scores.rmse.sel(model=..., field="geopotential at 500 hPa",
    lead_hours=72, region="global")`.
    """
    _check_at_least(members=(members, 1), batch_size=(batch_size, 1), seed=(seed, 0))
    boxes, places, length = parse_regions(regions), parse_points(points), parse_duration(block)
    timing = partial(make_schedule, lead=lead, starts=starts, every=every, details=detail_leads)
    options = Reading(**reading)
    check_choice(climatology)
    with host_group(across_hosts) as group, ExitStack() as stack:
        stores = _open_stores(data)
        store, caveats = stores[0], Caveats()
        predictors = [_predictor(each, checkpoint, store, options, stack) for each in _listed(runs)]
        truth, scored = _truth(predictors, store, parse_grid(grid or store.grid), members)
        mapped = headline_channels(truth.fields, maps, scored)
        weights = {box.name: box.weights(truth.grid) for box in boxes}
        models = scored_models(predictors, stores, truth, members)
        training_data.check_calendars(models, stores)
        training_data.check_like_training(models, caveats)
        span = training_data.find_period(models, store, period, caveats)

        steps = (each.predictor.step for each in models)
        step = math.gcd(*steps) or usual_step(store.times) or HOUR
        models.append(reference(Persistence(truth.grid, truth.fields, step), truth))
        # Scheduling once before the fits finds bad flags before any long wait.
        draft = Evaluation(models, truth, timing(models, store, span))
        training, trained = training_data.training_states(models, truth, span, train)
        flags = boxes, places, mapped, members, ridge, train, diagnostics, length, seed
        kind = climatology if climatology in (None, HARMONICS, CALENDAR_DAY) else "file"
        _check_hosts_agree(group, draft, training, trained, (*flags, kind))
        channels = [index for index, each in enumerate(truth.fields.channels) if each in scored]
        normals: Climatology | CalendarMeans
        if climatology is None or climatology == HARMONICS:
            normals = training_data.find_climatology(
                models, training, trained, span, not train, caveats, group
            )
        else:
            valid = draft.schedule.valid_times()
            normals = (
                calendar_day_means(training, trained, valid, caveats)
                if climatology == CALENDAR_DAY
                else file_means(climatology, truth, channels, valid, options, stack, caveats)
            )
            if group.count > 1:
                group.check_same(climatology=normals.at(int(valid[0])))
        fitted: list[Predictor] = [ClimatologyForecast(normals, truth.grid, truth.fields, step)]
        smooth = normals if isinstance(normals, Climatology) else None
        for history in (1, 2) if ridge else ():
            fitted.append(
                fit_ridge(training, trained, history, step, climatology=smooth, group=group)
            )
        models += [reference(predictor, truth) for predictor in fitted]
        evaluation = Evaluation(models, truth, timing(models, store, span))
        check_setup(evaluation, parse_duration(lead), members, caveats)
        if files_among(predictors):
            describe_sharing(evaluation, scored, span, parse_duration(lead), caveats)

        chosen = climatology is not None
        observers: list[Observer] = [Scores(evaluation, normals, weights, length, seed, chosen)]
        if any(model.members > 1 for model in models):
            observers.append(Ranks(evaluation))
        if mapped:
            observers.append(Maps(evaluation, mapped))
        if diagnostics:
            observers += _diagnostics(evaluation, places, caveats)
        batch_size = batch_size or _default_batch(evaluation)
        scores = _observe(evaluation, observers, batch_size, seed, group).isel(field=channels)
    check_scores(evaluation, scores, caveats)
    return scores.assign_attrs(_describe(evaluation, span) | caveats.attrs())


def _truth(
    predictors: Sequence[Predictor], store: Store, grid: Grid, members: int
) -> tuple[RegriddedStates, Sequence[Channel]]:
    """The true states, and those of their channels that are scored. Files are set to read them."""
    files = files_among(predictors)
    scored: Sequence[Channel] = (
        shared_channels(predictors, store) if files else scored_fields(predictors, store).channels
    )
    fields = enclosing(scored, store.fields)
    _check_size(grid, fields, max([members, *(len(file.index.members) for file in files)]))
    for file in files:
        file.select(scored, grid)
    return RegriddedStates(store, grid, fields), scored


def _check_hosts_agree(
    group: HostGroup,
    evaluation: Evaluation,
    training: RegriddedStates,
    trained: Period,
    flags: object,
) -> None:
    """Refuse hosts whose runs, data or flags differ, as a host's own copy may be out of date."""
    if group.count == 1:
        return
    schedule, truth, times = evaluation.schedule, evaluation.truth, training.store.times
    grids = [model.inputs.store.grid for model in evaluation.models]
    first_state = truth.store.read(np.searchsorted(truth.store.times, schedule.starts[:1]))
    group.check_same(
        runs=[model.predictor.identity() for model in evaluation.models],
        data=(grids, first_state),
        times=(schedule.starts, schedule.leads, schedule.verified, schedule.detail_leads),
        training_times=times[trained.contains(times)],
        flags=flags,
    )


def _diagnostics(
    evaluation: Evaluation, points: Sequence[Point], caveats: Caveats
) -> list[Observer]:
    # Imported late, as the harmonics need JAX.
    from pear_jax.verification.diagnostics.balance import NEEDED, Balance
    from pear_jax.verification.diagnostics.spectra import Spectra

    observers: list[Observer] = [Drift(evaluation), Spectra(evaluation)]
    if points:
        observers.append(PointSeries(evaluation, points))
    if missing := [name for name in NEEDED if name not in evaluation.truth.fields.upper]:
        caveats.tell(f"Geostrophic balance is left out: it needs {', '.join(missing)} on levels.")
    else:
        observers.append(Balance(evaluation))
    return observers


def _observe(
    evaluation: Evaluation,
    observers: Sequence[Observer],
    batch_size: int,
    seed: int,
    group: HostGroup,
) -> xr.Dataset:
    # Forecasts that overflow are counted and reported, so NumPy need not speak of each.
    with np.errstate(invalid="ignore", over="ignore"):
        for case in evaluation.cases(batch_size, seed, group):
            for observer in observers:
                observer.add(case)
        _pool_hosts(evaluation, observers, group)
        results = [observer.result() for observer in observers]
    scores = xr.merge(results, join="exact", compat="equals", combine_attrs="no_conflicts")
    return scores.assign_coords(evaluation.coords())


def _pool_hosts(evaluation: Evaluation, observers: Sequence[Observer], group: HostGroup) -> None:
    """Leave every host as if it had seen all cases."""
    for observer in observers:
        for sums in observer.sums():
            group.add_up(sums)
    for model in evaluation.models:
        for start, message in group.from_all((model.failed_start, model.failure)):
            if start is not None and message is not None:
                model.record_failure(start, message)


def _describe(evaluation: Evaluation, period: Period) -> dict[str, str | int]:
    store, grid, schedule = evaluation.truth.store, evaluation.truth.grid, evaluation.schedule
    runs = [model.run for model in evaluation.models if model.run]
    times = store.times[period.contains(store.times)]
    simulated = any(model.inputs.store.simulated for model in evaluation.models)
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


def _default_batch(evaluation: Evaluation) -> int:
    cells = max(each.inputs.grid.size * each.members for each in evaluation.models)
    size = min(max(_CELLS_PER_DEVICE // cells, 1), 16)
    if not any(model.run for model in evaluation.models):
        return size
    import jax

    return size * jax.local_device_count()


def _predictor(
    model: Model, checkpoint: "Which", truth: Store, reading: Reading, stack: ExitStack
) -> Predictor:
    """A file stays open as long as `stack`."""
    if isinstance(model, Predictor):
        return model
    if isinstance(model, str | os.PathLike | RemotePath) and not _is_run(model, reading):
        index = open_forecast_index(model, reading, truth.fields.variables)
        return FileForecast(stack.enter_context(index), truth)
    # Imported late, so that scoring baselines or NumPy predictors does not wait for JAX.
    from pear_jax.forecasting.trained import load

    return load(model, checkpoint)


def _is_run(path: PathLike, reading: Reading) -> bool:
    place, _ = locate_output(path, reading.credentials)
    # A public bucket may refuse the names that it lacks.
    with suppress(PermissionError):
        return (place / "run.json").is_file()
    return False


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
