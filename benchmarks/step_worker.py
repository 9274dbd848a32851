"""Takes training steps on request, for `benchmarks.training_steps`.

It is run as a script with any checkout on PYTHONPATH, so it uses only what the first release had.
Requests and answers are lines of JSON. A request with a `config` starts `pear_jax.train`, and one
with a `stage` times that stage's steps. Any other ends the training.
"""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import pear_jax
from pear_jax.allocator import retain_freed_memory
from pear_jax.data.loader import shuffled_batches
from pear_jax.errors import InputError
from pear_jax.training.feed import device_batches
from pear_jax.training.loop import Trainer
from pear_jax.training.optimisers import Phase, learning_rate, phases

_WARM_UP_STEPS = 1


def losses(trainer: Trainer, phase: Phase) -> Iterator[float]:
    """Take steps as the training loop does: each loss is read once the next step has started."""
    recipe, task = trainer.recipe, trainer.task
    samples = task.samples(trainer.store, task.run.data.train, phase.stage, True)
    order = shuffled_batches(len(samples), recipe.batch_size, recipe.seed)
    span, running = range(phase.steps.start, 10**9), None
    with closing(device_batches(trainer.steps, samples, order, span)) as batches:  # type: ignore[type-var]
        for step, batch in zip(span, batches, strict=True):
            rate = np.float32(learning_rate(recipe, phase, min(step, phase.steps.stop - 1)))
            trainer.state, report = trainer.steps.train(
                phase.stage, trainer.state, batch, np.int32(step), rate, trainer._stop_flags[0]
            )
            if running is not None:
                yield float(running.loss)
            running = report


def time_steps(trainer: Trainer, phase: Phase, steps: int) -> dict[str, Any]:
    """The seconds that a step takes once the loader is under way, and the losses."""
    with closing(losses(trainer, phase)) as stream:  # type: ignore[type-var]
        seen = [next(stream) for _ in range(_WARM_UP_STEPS)]
        start = time.perf_counter()
        seen += [next(stream) for _ in range(steps)]
        seconds = (time.perf_counter() - start) / steps
    np.asarray(next(iter(trainer.state.weights.values())))  # Waits for the step in flight.
    return {"seconds": seconds, "losses": seen}


def serve(trainer: Trainer) -> None:
    """Stands in for `Trainer.run`."""
    stages = phases(trainer.recipe, trainer.total)
    answer({"stages": [{"steps": len(p.steps), "rollout": p.stage.rollout} for p in stages]})
    while "stage" in (request := json.loads(sys.stdin.readline() or "{}")):
        answer(time_steps(trainer, stages[request["stage"]], request["steps"]))


def answer(content: dict[str, Any]) -> None:
    print(json.dumps(content), flush=True)


def main() -> None:
    retain_freed_memory()
    answer({"package": str(Path(pear_jax.__file__).parent)})
    for line in sys.stdin:
        request = json.loads(line)
        with tempfile.TemporaryDirectory() as folder:
            try:
                config = pear_jax.load_config(request["config"])
                if config.model.task == "diffusion":
                    coder = pear_jax.load_config("field_space_small", "steps=1")
                    run = pear_jax.train(coder, request["store"], f"{folder}/coder")
                    config = pear_jax.load_config(config, f"model.autoencoder={run.path}")
                with mock.patch.object(Trainer, "run", serve):
                    pear_jax.train(config, request["store"], f"{folder}/run")
                answer({})
            except InputError as error:
                answer({"refused": str(error).partition("\n")[0]})


if __name__ == "__main__":
    main()
