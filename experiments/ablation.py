"""`python -m experiments.ablation`: what each choice in `pear_plus_small` gives."""

import sys
from pathlib import Path
from typing import Any

from experiments import equal_budgets
from experiments.entries import train_all
from pear_jax.cli.terminal import run_command
from pear_jax.data.store import Store
from pear_jax.errors import unknown_name
from pear_jax.runs.config import Config, Stage
from pear_jax.runs.settings import override, to_settings
from pear_jax.simulation.simulator import default_store
from pear_jax.storage.outputs import check_output, staged_output
from pear_jax.training.configs import load_config

_PEAR = {"model": to_settings(load_config("pear_small").model)}

VARIANTS: dict[str, dict[str, Any]] = {
    "reference": {},
    "with_rollouts": {"training.stages": load_config("pear_plus_small").training.stages},
    "no_increment": {"forecast.increment": False},
    "one_input_time": {"forecast.history": 1},
    "no_forcings": {"forecast.forcings": ()},
    "no_augmentation": {"training.augment": ()},
    "adamw": {"training.optimiser": "adamw"},
    "constant_rate": {"training.schedule": "constant"},
    "l1_loss": {"training.loss": "l1"},
    "no_derivatives": {"model.derivative_share": 0.0},
    "pear_network": _PEAR,
    "pear_network_mended": {
        "model": _PEAR["model"] | dict.fromkeys(("level_offset", "mask_border", "flat_roll"), False)
    },
}
"""Each is one change to the reference, which is `pear_plus_small` without its rollout stage."""


def main(
    out: Path,
    data: Path | None = None,
    train: str | None = None,
    valid: str | None = None,
    samples: int = 400,
    lead: str = "3d",
    every: str | None = None,
    variants: tuple[str, ...] = tuple(VARIANTS),
    set: tuple[str, ...] = (),
    workers: int = 1,
    overwrite: bool = False,
) -> None:
    """Train PEAR+ with one choice changed at a time, each on the same number of samples.

    Args:
        out: The folder for runs and results. The same command resumes.
        data: A HEALPix store. Without it, an atmosphere is simulated.
        train: START/END of the training times.
        valid: START/END of the scored times.
        samples: Forecast steps that each variant trains on.
        lead: The longest forecast.
        every: The time between scored starts; by default all are scored.
        variants: Those to train.
        set: Changes to every config, as key=value.
        workers: Runs to train at once, on a CPU.
        overwrite: Replace what an earlier ablation left in the folder.
    """
    check_output(out / "results", overwrite)
    configs = {
        name: equal_budgets.with_samples(override(variant(name), set), samples) for name in variants
    }
    store = Store.open(data) if data else default_store(variant("reference").grid)
    entries = [(config, store.path, out / "runs" / name) for name, config in configs.items()]
    runs = train_all(entries, workers, train=train, valid=valid, overwrite=overwrite)
    scores = equal_budgets.score(runs, [store], lead, every)
    with staged_output(out / "results", overwrite) as folder:
        equal_budgets.publish(scores, runs, folder)


def variant(name: str) -> Config:
    if name not in VARIANTS:
        raise unknown_name("variant", name, VARIANTS)
    return override(
        load_config("pear_plus_small"), {"training.stages": (Stage(),)} | VARIANTS[name]
    )


if __name__ == "__main__":
    sys.exit(run_command(main, program="python -m experiments.ablation"))
