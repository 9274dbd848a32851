"""Simulate five years, train every model on four, score them on the fifth, and run the best on."""

import sys
from pathlib import Path
from typing import Literal, get_args

from experiments.earth import claim, recipes, results
from experiments.earth.resampling import pressure_and_vorticity, resampled_store
from experiments.entries import Entry, train_all
from pear_jax.cli.terminal import run_command
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.store import Store
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid, parse_grid
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.run import Run
from pear_jax.simulation.simulator import simulate

Part = Literal["claim", "recipes", "winter"]

_DAYS = 1885
"""To the end of February 2006, whose first two months give the validation curves."""


def main(
    out: Path,
    winter: Path | None = None,
    parts: tuple[Part, ...] = get_args(Part),
    samples: int = 10_000,
    seeds: int = 3,
    workers: int = 1,
) -> None:
    """Write the tables and figures of docs/comparison.md.

    Args:
        out: The folder for 20 GB of stores, the runs and the results. The same command resumes.
        winter: The ERA5 winter sample at nside 32. Without it, the part `winter` is left out.
        parts: The paper's claim; `laptop` on simulated fields; `laptop` on the winter sample.
        samples: Forecast steps that each model of the claim trains on.
        seeds: Runs of PEAR, and of Pangu.
        workers: Runs to train at once, on a CPU.
    """
    if min(seeds, workers) < 1:
        raise InputError(f"--seeds is {seeds} and --workers {workers}.\nPass 1 or more.")
    if parts == ("winter",) and not winter:
        raise InputError("the part `winter` needs the winter sample.\nPass --winter STORE.")
    enable_compilation_cache()
    configs, real = claim.configs(samples, seeds), Store.open(winter) if winter else None
    earth = simulate(out / "earth.zarr", "F24", _DAYS, atmosphere="earth")
    if {"claim", "recipes"} & {*parts}:
        healpix = resampled_store(earth, PEAR_FIELDS, claim.HEALPIX, out / "healpix.zarr")

    def trained(entries: list[Entry]) -> list[Run]:
        return train_all(entries, workers, train=results.TRAINING, valid="2006")

    if "claim" in parts:
        latlon = resampled_store(earth, claim.FIELDS, claim.LATLON, out / "latlon.zarr")
        neutral = resampled_store(earth, claim.FIELDS, earth.grid, out / "neutral.zarr")
        entries: list[Entry] = []
        for name, config in configs.items():
            store = healpix if isinstance(parse_grid(config.grid), HealpixGrid) else latlon
            entries.append((config, store.path, out / f"runs_{samples}" / name))
        results.of_claim(trained(entries), neutral, real, out / f"claim_{samples}")
    if "recipes" in parts:
        runs = trained(recipes.on_simulation(healpix, out / "runs"))
        results.of_recipes(runs, healpix, out / "recipes")
    if "winter" in parts and real:
        simulated = pressure_and_vorticity(earth, real.grid, out / "two_fields.zarr")
        runs = trained(recipes.on_winter(real, simulated, out / "runs"))
        results.of_winter(runs, real, out / "winter")


if __name__ == "__main__":
    sys.exit(run_command(main, program="python -m experiments.earth"))
