"""Whole steps of `pear train` for the small configs: loader, augmentation, network and optimiser.

With `--against`, another checkout takes the same steps in turns with this one.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import numpy as np

from benchmarks.harness import Timing, report
from pear_jax.cli.terminal import run_command
from pear_jax.data.fields import PEAR_FIELDS, Fields
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import DAY, parse_duration
from pear_jax.errors import InputError
from pear_jax.grids import parse_grid
from pear_jax.training.configs import load_config, named_configs

FIELDS = {2: Fields(("mean_sea_level_pressure",), ("vorticity",), (850,)), 69: PEAR_FIELDS}
"""Those of the winter sample, and the paper's."""

_TIMES = 32
_FIRST_STEPS = 2
_LOSS_TOLERANCE = 1e-3


class Worker:
    """A process that trains with the package of one checkout."""

    def __init__(self, checkout: Path, stack: ExitStack) -> None:
        self.checkout = checkout.resolve()
        if not (self.checkout / "pear_jax").is_dir():
            raise InputError(f"{checkout} has no pear_jax folder.\nName a checkout of pear-jax.")
        command = [sys.executable, "-P", str(Path(__file__).with_name("step_worker.py"))]
        environment = os.environ | {"PYTHONPATH": str(self.checkout)}
        self.process = stack.enter_context(
            subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True
            )
        )

    def send(self, **request: object) -> None:
        print(json.dumps(request), file=self.process.stdin, flush=True)

    def receive(self) -> dict[str, Any]:
        assert self.process.stdout
        if not (line := self.process.stdout.readline()):
            raise RuntimeError(f"the worker of {self.checkout} has ended")
        return json.loads(line)


def ask(workers: Sequence[Worker], **request: object) -> list[dict[str, Any]]:
    """The answers of workers that all work at once."""
    for worker in workers:
        worker.send(**request)
    return [worker.receive() for worker in workers]


def at_rest(name: str, level: float | None) -> tuple[float, float]:
    """A field's mean in an isothermal atmosphere, and a spread that a dynamical core can bear."""
    if name == "geopotential" and level:
        return 287 * 260 * math.log(1000 / level), 10
    known = {"pressure": (1e5, 10), "temperature": (260, 0.1), "humidity": (1e-4, 1e-6)}
    return known.get(name.rpartition("_")[2], (0, 1e-5 if name == "vorticity" else 0.1))


def noise_store(folder: Path, config: str, fields: Fields) -> Path:
    """Seeded noise on the config's grid. A step's time does not depend on the weather."""
    settings = load_config(config)
    grid, step = parse_grid(settings.grid), parse_duration(settings.forecast.step or "6h")
    path = folder / f"{settings.grid}-{fields.size}-{step / DAY}.zarr"
    if not path.exists():
        mean, spread = np.array([at_rest(*channel) for channel in fields.channels]).T[..., None]
        random = np.random.default_rng(0)
        with write_store(path, grid, fields, simulated=True) as writer:
            for time in step * np.arange(_TIMES):
                noise = random.standard_normal((1, fields.size, grid.size), np.float32)
                writer.append(np.array([time]), mean + spread * noise)
    return path


def time_stage(
    workers: Sequence[Worker], stage: int, rounds: int, seconds: float
) -> tuple[list[Timing], float]:
    """Each worker's time for a step, and how far the first losses differ between them."""
    first = ask(workers, stage=stage, steps=_FIRST_STEPS)
    ours, theirs = np.array(first[0]["losses"]), np.array(first[-1]["losses"])
    steps = max(round(seconds / max(one["seconds"] for one in first)), _FIRST_STEPS)
    taken = [
        [ask([worker], stage=stage, steps=steps)[0]["seconds"] for worker in workers]
        for _ in range(rounds)
    ]
    timings = [Timing.of(times) for times in zip(*taken, strict=True)]
    return timings, float(np.abs(ours / theirs - 1).max())


def measure(
    workers: Sequence[Worker], config: str, store: Path, rounds: int, seconds: float
) -> list[dict[str, object]]:
    """A row for each stage, and one for the mean step of the whole recipe."""
    answers = ask(workers, config=config, store=str(store))
    started = [worker for worker, one in zip(workers, answers, strict=True) if "stages" in one]
    if refusals := [one["refused"] for one in answers if "refused" in one]:
        ask(started)
        print(f"{config} is left out on {store.name}: {refusals[0]}")
        return []
    stages, rows, medians = answers[0]["stages"], [], []
    for index, stage in enumerate(stages):
        timings, difference = time_stage(workers, index, rounds, seconds)
        # Rounding grows from step to step, so only the very first losses have to agree.
        if index == 0 and not difference < _LOSS_TOLERANCE:
            raise RuntimeError(f"the first losses of {config} differ by {difference:.2g}")
        print(f"{config} on {store.name}, stage {index + 1}:", *timings, sep="  ", flush=True)
        medians.append([timing.median for timing in timings])
        row = _row(f"{stage['steps']} of rollout {stage['rollout']}", timings, medians[-1])
        rows.append(row | ({"losses differ by": difference} if len(workers) > 1 else {}))
    ask(workers)
    if len(stages) > 1:
        weights = [stage["steps"] for stage in stages]
        means = [statistics.fmean(times, weights) for times in zip(*medians, strict=True)]
        rows.append(_row("all", [f"{1e3 * mean:.1f} ms" for mean in means], means))
    return rows


def _row(steps: str, shown: Sequence[object], seconds: Sequence[float]) -> dict[str, object]:
    row = {"steps": steps, "a step": shown[0]}
    return row | {"against": shown[1], "ratio": seconds[1] / seconds[0]} if shown[1:] else row


def main(
    configs: tuple[str, ...] = (),
    fields: tuple[Literal[2, 69], ...] = (2, 69),
    against: Path | None = None,
    rounds: int = 3,
    seconds: float = 1.0,
    out: Path = Path("out/training_steps.json"),
) -> None:
    """Time each stage of each config, with its own recipe and grid, on a store of noise.

    Args:
        configs: Names from `pear configs`. By default, all that end in `_small`.
        fields: The winter sample's two fields, the paper's 69, or both.
        against: Another checkout, such as a `git worktree` of a release.
        rounds: Interleaved rounds, after a few steps to warm up.
        seconds: About how long a turn lasts.
        out: Where to write the figures.
    """
    configs = configs or tuple(name for name in named_configs() if name.endswith("_small"))
    checkouts = [Path(__file__).parents[1], *([against] if against else [])]
    rows = []
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        workers = [Worker(checkout, stack) for checkout in checkouts]
        packages = [worker.receive()["package"] for worker in workers]
        for config in configs:
            for count in fields:
                store = noise_store(folder, config, FIELDS[count])
                found = measure(workers, config, store, max(rounds, 1), seconds)
                rows += [{"config": config, "fields": count} | row for row in found]
    if not rows:
        raise InputError("no config could be trained.\nChoose other --configs or --fields.")
    report(rows, out, packages=" against ".join(packages))


if __name__ == "__main__":
    sys.exit(run_command(main))
