"""The whole road on simulated weather: simulate, train, forecast, score, draw."""

import logging

import xarray as xr

from pear_jax.forecasting.from_files import forecast
from pear_jax.plotting.plot import plot
from pear_jax.reports.evaluation import write_evaluation
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.config import Config
from pear_jax.runs.run import is_run
from pear_jax.simulation.simulator import simulate
from pear_jax.storage import PathLike, check_output, locate
from pear_jax.training.configs import load_config
from pear_jax.training.session import train
from pear_jax.verification.evaluate import evaluate

_DAYS = 90
_TRAINING, _HELD_OUT = "2001-01-01/2001-03-16", "2001-03-17/2001-03-31"
_LEAD = "5d"

_log = logging.getLogger(__name__)


def demo(
    out: PathLike = "demo", config: Config | PathLike = "demo", overwrite: bool = False
) -> xr.Dataset:
    """Fill `out` with a store, a run, a forecast, its page and a report; return the scores.

    Called again, it keeps the simulation and resumes the run.
    """
    config, folder = load_config(config), locate(out)
    store, run = folder / "simulated.zarr", folder / "run"
    forecast_file, page, report = (
        folder / "forecast.nc",
        folder / "forecast.html",
        folder / "scores",
    )
    # Beside the run of an earlier demo, these are that demo's own.
    replace = overwrite or is_run(run)
    for path in (forecast_file, page, report):
        check_output(path, replace)
    enable_compilation_cache()

    _log.info("[1/5] Simulating an atmosphere. Nothing here is real weather.")
    simulate(store, config.grid, _DAYS, truncation=21, overwrite=overwrite)
    _log.info("[2/5] Training on %s.", _TRAINING)
    train(config, store, run, train=_TRAINING, valid=_HELD_OUT, overwrite=overwrite)
    _log.info("[3/5] Forecasting %s ahead, to %s.", _LEAD, forecast_file)
    start = _HELD_OUT.partition("/")[0]
    forecast(run, store, forecast_file, start=start, lead=_LEAD, grid=3, overwrite=replace)
    _log.info("[4/5] Scoring on %s, which the model did not train on.", _HELD_OUT)
    scores = evaluate(run, store, lead=_LEAD, every="18h")
    write_evaluation(scores, report, replace)
    _log.info("[5/5] Drawing the forecast beside its truth.")
    plot(forecast_file, page, truth=store, overwrite=replace)
    return scores
