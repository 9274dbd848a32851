"""What the one training loop can optimise."""

import pkgutil

from pear_jax.runs.run import Run
from pear_jax.training.tasks.interface import Task

_TASKS = {
    "forecast": "ForecastTask",
    "hybrid": "HybridTask",
    "autoencoder": "AutoencoderTask",
    "diffusion": "DiffusionTask",
}


def task_for(run: Run) -> Task:
    """The task that trains the run's model."""
    name = run.config.model.task
    return pkgutil.resolve_name(f"{__name__}.{name}:{_TASKS[name]}")(run)
