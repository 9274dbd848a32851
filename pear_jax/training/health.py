"""What looks wrong in a run."""

from collections.abc import Iterator

from pear_jax.runs.checkpoints import DamagedCheckpointError
from pear_jax.runs.run import Run
from pear_jax.training.metrics import read_rows

_WORSENING = 1.2


def problems(run: Run) -> Iterator[str]:
    """Yield a sentence for a damaged checkpoint, unfinished training or a rising loss."""
    steps, total = run.checkpoints.steps(), run.config.training.steps or 0
    resumable = bool(steps) and run.checkpoints.can_resume()
    items = ("model", "training") if resumable else ("model",)
    for step in steps:
        try:
            run.checkpoints.read(step, *items)
        except DamagedCheckpointError as error:
            yield f"the checkpoint {error}."
    if (resumable or not steps) and (last := max(steps, default=0)) < total:
        yield f"training is at step {last} of {total}; the same command resumes it."
    losses = [
        row["valid_loss"] for row in read_rows(run.path / "metrics.jsonl") if "valid_loss" in row
    ]
    if losses and len(run.config.training.stages) == 1 and losses[-1] > _WORSENING * min(losses):
        yield (
            f"the validation loss rose from {min(losses):.4g} to {losses[-1]:.4g}; "
            "--checkpoint best takes the earlier weights."
        )
