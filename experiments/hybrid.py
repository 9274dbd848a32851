"""HMgNO against its two halves, on a simulated truth that the core cannot match by itself.

The truth has twice the core's resolution, and friction, heating and rain, which the core lacks.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import xarray as xr

from experiments.tables import markdown
from pear_jax.cli.terminal import run_command
from pear_jax.ingestion.ingest import ingest
from pear_jax.reports.evaluation import write_evaluation
from pear_jax.reports.style import figure, line_styles
from pear_jax.runs.config import Config
from pear_jax.runs.run import Run
from pear_jax.simulation.simulator import simulate
from pear_jax.storage import Location
from pear_jax.training.configs import load_config
from pear_jax.training.optimisers import phases
from pear_jax.training.session import train
from pear_jax.verification.evaluate import evaluate

TRAIN = "2001-01-01/2001-03-11"
VALID = "2001-03-12/2001-03-25"
"""For choosing settings, with --period."""
TEST = "2001-03-29/2001-04-20"
SMALL_SCALES = slice(16, None)
Z500 = {"field": "geopotential at 500 hPa", "region": "global"}


def main(
    out: Path = Path("runs/hybrid"), period: str = TEST, seed: int = 0, healpix: bool = False
) -> None:
    """Simulate, train, and write the table, a figure and a report. The same command resumes.

    Args:
        out: The folder for the truth, the runs and the scores.
        period: The days to score.
        seed: Seeds the training; the truth stays the same.
        healpix: Regrid the truth to nside 16, and try pear_hybrid_small on it instead.
    """
    truth = simulate(out / "truth.zarr", "F16", days=110, truncation=42).path
    if healpix:
        source, truth = truth, out / "truth_healpix.zarr"
        if not truth.exists():
            ingest(source, truth, "H16")
    runs = [
        run
        for name in (["pear_hybrid_small"] if healpix else ["hmgno_small", "smgno_small"])
        for run in trained(load_config(name, f"training.seed={seed}"), truth, out / name)
    ]
    # Starts 30 hours apart spread the eight that the diagnostics sample over the whole period.
    scores = evaluate(runs, truth, period, "3d", every="30h", detail_leads=["3d"])
    folder = out / ("scores_healpix" if healpix else "scores")
    write_evaluation(scores, folder, overwrite=True)
    draw(scores, folder / "hybrid.png")
    (folder / "table.md").write_text(table(scores), encoding="utf-8")
    print(table(scores))


def trained(config: Config, data: Location, path: Path) -> list[Run]:
    """The last stage is a run of its own, so that the weights before it can be scored too."""
    before = path.with_name(f"{path.name}_unrefined")
    parts = {
        before: some_stages(config, slice(-1)),
        path: some_stages(config, slice(-1, None), before),
    }
    return [train(part, data, place, train=TRAIN, valid=VALID) for place, part in parts.items()]


def some_stages(config: Config, chosen: slice, init_from: Path | None = None) -> Config:
    kept = phases(config.training, config.training.steps or 0)[chosen]
    training = dataclasses.replace(
        config.training,
        stages=tuple(phase.stage for phase in kept),
        steps=sum(len(phase.steps) for phase in kept),
        init_from=str(init_from.resolve()) if init_from else None,
    )
    # Only the last weights are used, so validating would cost a compilation for nothing.
    execution = dataclasses.replace(config.execution, valid_samples=0)
    return dataclasses.replace(config, training=training, execution=execution)


def table(scores: xr.Dataset) -> str:
    """At day 3 and 500 hPa, but for the errors, which are means over all levels."""
    at_day_3 = scores.sel(Z500).sel(lead_hours=72, detail_hours=72)
    rmse, upper = (at_day_3[name].rename(model="source") for name in ("rmse", "rmse_upper"))
    ratio, energy = at_day_3.wind_ratio, at_day_3.kinetic_energy.sel(degree=SMALL_SCALES)
    share = energy.sum("degree") / energy.sel(source="truth").sum("degree")
    misfit = abs(np.log(energy / energy.sel(source="truth"))).mean(["wind_level", "degree"])
    columns = {
        "Z500 RMSE (m²/s²)": (rmse, ".0f"),
        "±": (upper - rmse, ".0f"),
        "Wind ratio": (ratio.sel(wind_level=500), ".3f"),
        "Its error, all levels": (abs(ratio - ratio.sel(source="truth")).mean("wind_level"), ".3f"),
        "Small-scale energy / truth": (share.sel(wind_level=500), ".2f"),
        "Its log error, all levels": (misfit, ".2f"),
    }
    rows = []
    for name in [*scores.source.values, "persistence", "climatology"]:
        cells = (
            format(float(values.sel(source=name)), style) if name in values.source else ""
            for values, style in columns.values()
        )
        rows.append([name, *cells])
    return markdown(["Day 3, simulated", *columns], rows)


def draw(scores: xr.Dataset, path: Path) -> None:
    rmse, day_3 = scores.rmse.sel(Z500), scores.sel(detail_hours=72)
    spectra = day_3.kinetic_energy.sel(wind_level=500, degree=slice(1, None))
    with figure(10, 3.5) as sheet:
        errors, balance, energy = sheet.subplots(1, 3)
        lines = {}
        for name, line_style in line_styles([*scores.source.values, "persistence"]).items():
            style = line_style.matplotlib()
            if name in rmse.model:
                (lines[name],) = errors.plot(rmse.lead_hours / 24, rmse.sel(model=name), **style)
            if name in scores.source:
                balance.plot(day_3.wind_ratio.sel(source=name), day_3.wind_level, **style)
                (lines[name],) = energy.semilogy(spectra.degree, spectra.sel(source=name), **style)
        errors.set(title="Z500 RMSE, simulated data", xlabel="days", ylabel="m²/s²", ylim=0)
        balance.set(title="Ageostrophic over geostrophic wind, day 3", ylabel="hPa", xlim=0)
        balance.invert_yaxis()
        energy.set(title="Kinetic energy at 500 hPa, day 3", xlabel="degree", ylabel="m²/s²")
        energy.yaxis.set_major_formatter("{x:g}")
        sheet.legend(lines.values(), lines, loc="outside lower center", ncols=4)
        sheet.savefig(path, dpi=100)


if __name__ == "__main__":
    sys.exit(run_command(main))
