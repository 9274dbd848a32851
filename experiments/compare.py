"""`python -m experiments.compare`: small PEAR, PEAR+, Pangu and KAI on one budget and one grid."""

import logging
import math
import sys
from pathlib import Path

import numpy as np
import xarray as xr

from experiments import equal_budgets
from experiments.entries import train_all
from pear_jax.cli.terminal import run_command
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.grids import Grid, HealpixGrid, LatLonGrid, parse_grid
from pear_jax.grids.regrid import regridder
from pear_jax.progress import track
from pear_jax.reports.style import figure, line_styles
from pear_jax.simulation.simulator import default_store
from pear_jax.storage.outputs import check_output, staged_output
from pear_jax.training.configs import load_config

MODELS = ("pear_small", "pear_plus_small", "pangu_small", "kai_small")
_SIMULATED_DAYS = 100

_log = logging.getLogger("pear_jax.experiments")


def main(
    out: Path,
    data: Path | None = None,
    nside: int = 32,
    train: str | None = None,
    valid: str | None = None,
    samples: int = 1000,
    lead: str = "3d",
    every: str | None = None,
    models: tuple[str, ...] = MODELS,
    set: tuple[str, ...] = (),
    workers: int = 1,
    overwrite: bool = False,
) -> None:
    """Train each model on the same times and number of samples, and score all on HEALPix.

    Args:
        out: The folder for stores, runs and results. The same command resumes.
        data: A store, which is regridded for the models that need the other kind of grid.
            Latitude-longitude is the fairer source. Without it, an atmosphere is simulated.
        nside: The HEALPix resolution, unless the store has its own.
        train: START/END of the training times.
        valid: START/END of the scored times.
        samples: Forecast steps that each model trains on.
        lead: The longest forecast.
        every: The time between scored starts; by default all are scored.
        models: Named configs or TOML files.
        set: Changes to every config, as key=value.
        workers: Runs to train at once, on a CPU.
        overwrite: Replace what an earlier comparison left in the folder.
    """
    check_output(out / "results", overwrite)
    configs = {
        Path(m).stem: equal_budgets.with_samples(load_config(m, *set), samples) for m in models
    }
    source = Store.open(data) if data else default_store(_like(HealpixGrid(nside)), _SIMULATED_DAYS)
    if isinstance(source.grid, HealpixGrid):
        _log.warning("latitude-longitude models are regridded twice, which adds to their error.")
        healpix, latlon = source, _regridded(source, _like(source.grid), out, overwrite)
    else:
        healpix, latlon = _regridded(source, HealpixGrid(nside), out, overwrite), source

    entries = []
    for name, config in configs.items():
        store = healpix if isinstance(parse_grid(config.grid), HealpixGrid) else latlon
        entries.append((config, store.path, out / "runs" / name))
    runs = train_all(entries, workers, train=train, valid=valid, overwrite=overwrite)
    scores = equal_budgets.score(runs, [healpix, latlon], lead, every)
    with staged_output(out / "results", overwrite) as folder:
        equal_budgets.publish(scores, runs, folder)
        draw(scores, folder / "comparison.png")


def draw(scores: xr.Dataset, path: Path) -> None:
    """RMSE against lead for the headline fields, with the models' intervals shaded."""
    fields, styles = (
        equal_budgets.headline_fields(scores),
        line_styles(scores.model.values.tolist()),
    )
    days = scores.lead_hours / 24
    with figure(3.6 * len(fields) + 1.4, 3.2) as picture:
        for axes, field in zip(np.ravel(picture.subplots(1, len(fields))), fields, strict=True):
            shown = scores.sel(field=field, region="global")
            for model, style in styles.items():
                own = shown.sel(model=model)
                axes.plot(days, own.rmse, label=model, **style.matplotlib())
                if not style.dashes:
                    bounds = own.rmse_lower, own.rmse_upper
                    axes.fill_between(days, *bounds, color=style.colour, alpha=0.15, linewidth=0)
            axes.set(xlabel="Lead (days)", ylabel=f"RMSE ({shown.units.item()})", xlim=0)
            axes.set_title(field.replace("_", " ") + equal_budgets.simulated_mark(scores))
            # One model that blows up must not flatten the others.
            axes.set_ylim(
                0, min(axes.get_ylim()[1], 1.5 * shown.rmse.sel(model="persistence").max())
            )
        picture.legend(*axes.get_legend_handles_labels(), loc="outside right center")
        picture.savefig(path)


def _like(grid: HealpixGrid) -> LatLonGrid:
    """A latitude-longitude grid with about as many cells."""
    rows = 2 * round(math.sqrt(grid.size / 8))
    return LatLonGrid.equiangular(rows, 2 * rows)


def _regridded(source: Store, grid: Grid, out: Path, overwrite: bool) -> Store:
    path, origin = out / "regridded.zarr", {"regridded_from": str(source.path.resolve())}
    if path.exists() and not overwrite:
        kept = Store.open(path)
        same = kept.grid == grid and np.array_equal(kept.times, source.times)
        if same and origin.items() <= kept.attrs.items():
            return kept
    regrid = regridder(source.grid, grid)
    with write_store(
        path,
        grid,
        source.fields,
        calendar=source.calendar,
        statics={name: regrid(source.read_static([name]))[0] for name in source.statics},
        attrs=origin,
        variable_attrs={name: source.variable_attrs(name) for name in source.fields.variables},
        simulated=source.simulated,
        overwrite=overwrite,
    ) as writer:
        for index in track(range(source.times.size), "Regridding", source.times.size):
            writer.append(source.times[[index]], regrid(source.read([index])))
    return Store.open(path)


if __name__ == "__main__":
    sys.exit(run_command(main, program="python -m experiments.compare"))
