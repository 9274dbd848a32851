"""Chapter 4 of the equivariance thesis: five architectures, by equivariance error and RMSE.

python -m experiments.equivariance_architectures [--data STORE --train ... --valid ...]
"""

import sys
from pathlib import Path

from experiments.entries import train_all
from experiments.equivariance_sampling import SHORT_RECIPE
from pear_jax.cli.terminal import run_command
from pear_jax.equivariance.measure import measure_equivariance
from pear_jax.reports.equivariance import summary, write_equivariance
from pear_jax.simulation.simulator import simulate
from pear_jax.training.configs import load_config

CONFIGS = (
    "pear_small",
    "pear_isolatitude_small",
    "pear_isolatitude_conv3_small",
    "pear_isolatitude_conv5_small",
    "pear_isolatitude_convnext_small",
)


def main(
    out: Path = Path("runs/equivariance_architectures"),
    data: Path | None = None,
    train: str | None = None,
    valid: str | None = None,
    configs: tuple[str, ...] = CONFIGS,
    steps: int = 200,
    angle_step: float = 15.0,
    samples: int = 1,
    workers: int = 1,
) -> None:
    """Train each architecture alike, one step of the store ahead, and compare them.

    Args:
        out: The folder for runs and the report. The same command resumes.
        data: A store. By default 14 simulated days at nside 16, two hours apart.
        train: The training period, START/END. By default all but the last tenth.
        valid: The period to measure on, START/END. By default what follows training.
        configs: The named configs to compare.
        steps: Optimiser steps per run.
        angle_step: Degrees between angles.
        samples: Start times to turn.
        workers: Runs to train at once, on a CPU.
    """
    recipes = {
        name: load_config(name, *SHORT_RECIPE, f"training.steps={steps}") for name in configs
    }
    store = data or simulate(out / "2h.zarr", "H16", 14, "2h", truncation=21).path
    entries = [(config, store, out / Path(name).stem) for name, config in recipes.items()]
    runs = train_all(entries, workers, train=train, valid=valid)
    result = measure_equivariance(runs, store, valid, angle_step=angle_step, samples=samples)
    report = write_equivariance(result, out / "report", overwrite=True)
    print(f"{summary(result)}\n\nReport: {report}")


if __name__ == "__main__":
    sys.exit(run_command(main))
