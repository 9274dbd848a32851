"""HMgNO against its two halves, on a simulated truth that the core cannot match by itself.

The truth has twice the core's resolution, and friction, heating and rain, which the core lacks.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import xarray as xr

from pear_jax.cli.terminal import run_command
from pear_jax.data.simulator import simulate
from pear_jax.runs.config import Config
from pear_jax.training.configs import load_config
from pear_jax.training.optimisers import phases
from pear_jax.training.session import train
from pear_jax.verification.evaluate import evaluate

TRAIN = "2001-01-01/2001-04-15"
TEST = "2001-05-03/2001-05-30"
"""The days between the two served to choose the configs."""
SMALL_SCALES = slice(16, None)


def main(out: Path = Path("runs/hybrid"), period: str = TEST, seed: int = 0) -> None:
    """Simulate, train and print the table. The same command resumes.

    Args:
        out: The folder for the truth, the runs and the scores.
        period: The days to score.
        seed: Seeds the training; the truth stays the same.
    """
    truth = simulate(out / "truth.zarr", "F16", days=150, truncation=42)
    hybrid, alone = (
        load_config(name, f"training.seed={seed}", "valid_samples=0")
        for name in ("hmgno_small", "smgno_small")
    )
    # The last stage is a run of its own, so that the weights before it can be scored too.
    unrefined = out / "hmgno_small_unrefined"
    configs = {
        unrefined: some_stages(hybrid, slice(-1)),
        out / "hmgno_small": some_stages(hybrid, slice(-1, None), init_from=unrefined),
        out / "smgno_small": alone,
    }
    runs = [train(config, truth.path, path, train=TRAIN) for path, config in configs.items()]
    scores = evaluate(runs, truth, period, "3d", every="1d", detail_leads=["3d"], maps=())
    scores.to_netcdf(out / "scores.nc")
    print(table(scores))


def some_stages(config: Config, chosen: slice, init_from: Path | None = None) -> Config:
    kept = phases(config.training, config.training.steps or 0)[chosen]
    training = dataclasses.replace(
        config.training,
        stages=tuple(phase.stage for phase in kept),
        steps=sum(len(phase.steps) for phase in kept),
        init_from=str(init_from) if init_from else None,
    )
    return dataclasses.replace(config, training=training)


def table(scores: xr.Dataset) -> str:
    """At day 3 and 500 hPa, but for the errors, which are means over all levels."""
    rmse = scores.rmse.sel(field="geopotential at 500 hPa", lead_hours=72, region="global")
    ratio = scores.wind_ratio.sel(detail_hours=72)
    energy = scores.kinetic_energy.sel(detail_hours=72, degree=SMALL_SCALES)
    share = energy.sum("degree") / energy.sel(source="truth").sum("degree")
    columns = {
        "Z500 RMSE (m²/s²)": (rmse.rename(model="source"), ".0f"),
        "Wind ratio": (ratio.sel(wind_level=500), ".3f"),
        "Its error, all levels": (abs(ratio - ratio.sel(source="truth")).mean("wind_level"), ".3f"),
        "Small-scale energy / truth": (share.sel(wind_level=500), ".2f"),
        "Its log error, all degrees and levels": (
            abs(np.log(energy / energy.sel(source="truth"))).mean(["wind_level", "degree"]),
            ".2f",
        ),
    }
    rows = [["Day 3", *columns], ["---"] * (len(columns) + 1)]
    for name in [*scores.source.values, "persistence"]:
        cells = (
            format(float(values.sel(source=name)), style) if name in values.source else ""
            for values, style in columns.values()
        )
        rows.append([name, *cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    sys.exit(run_command(main))
