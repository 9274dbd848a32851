"""Chapter 3 of the equivariance thesis: do denser sampling or a shorter horizon help?

python -m experiments.equivariance_sampling
"""

import sys
from pathlib import Path

from pear_jax.cli.terminal import run_command
from pear_jax.data.store import Store
from pear_jax.data.times import Period
from pear_jax.equivariance.measure import measure_equivariance
from pear_jax.reports.equivariance import summary, write_equivariance
from pear_jax.simulation.simulator import simulate
from pear_jax.training.configs import load_config
from pear_jax.training.session import train

SHORT_RECIPE = (
    "forecast.increment=true",
    "training.schedule=cosine",
    "training.learning_rate=2e-3",
    "training.warmup_steps=30",
    "execution.valid_samples=0",
)
"""In a few hundred steps PEAR's recipe does not even learn the identity, so all get this one."""

_HELD_OUT_DAYS = 6


def main(
    out: Path = Path("runs/equivariance_sampling"),
    nside: int = 16,
    times: int = 96,
    steps: int = 200,
    angle_step: float = 15.0,
    samples: int = 1,
) -> None:
    """Train one PEAR on daily and two on two-hourly simulated states, and compare their errors.

    Args:
        out: The folder for stores, runs and reports. The same command resumes.
        nside: The resolution.
        times: Training times in either sampling: so many days, or a twelfth as many.
        steps: Optimiser steps per run.
        angle_step: Degrees between angles.
        samples: Start times to turn.
    """
    grid = f"H{nside}"
    daily = simulate(out / "daily.zarr", grid, times, "24h", seed=1, truncation=21)
    dense = simulate(out / "2h.zarr", grid, times / 12 + _HELD_OUT_DAYS, "2h", truncation=21)
    setups = {
        "daily_24h": (daily, "24h"),
        "two_hourly_24h": (dense, "24h"),
        "two_hourly_2h": (dense, "2h"),
    }
    runs = []
    for name, (store, step) in setups.items():
        changes = (*SHORT_RECIPE, f"forecast.step={step}", f"training.steps={steps}")
        config = load_config("pear_small", *changes)
        runs.append(train(config, store.path, out / name, train=_period(store, 0, times - 1)))

    # The thesis measures each model over its own step; the 2 h one also runs on to 24 h here.
    for lead, measured in (("24h", runs), ("2h", runs[2:])):
        result = measure_equivariance(
            measured, dense, _period(dense, times, -1), lead, angle_step=angle_step, samples=samples
        )
        report = write_equivariance(result, out / f"report_{lead}", overwrite=True)
        print(f"{summary(result)}\n\nReport: {report}\n")


def _period(store: Store, first: int, last: int) -> str:
    return Period(int(store.times[first]), int(store.times[last])).format(store.calendar)


if __name__ == "__main__":
    sys.exit(run_command(main))
