"""How long PEAR takes to compile, at first and from JAX's persistent cache."""

import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import jax

from benchmarks.harness import Timing, report
from benchmarks.workloads import Workload
from pear_jax.cli.terminal import run_command
from pear_jax.kernels.backends import describe_backend, requested_backend


def phases(workload: Workload, task: str, backend: str, cache: Path) -> dict[str, float]:
    """CPU seconds, over all threads, for each phase, starting from nothing in memory or on disk."""
    for entry in cache.iterdir():
        entry.unlink()
    seconds: dict[str, float] = {}
    for name in ("compiling", "from the cache"):
        jax.clear_caches()
        start = time.process_time()
        lowered = workload.trace(task, backend).lower()
        traced = time.process_time()
        lowered.compile()
        seconds |= {"tracing": traced - start, name: time.process_time() - traced}
    return seconds


def main(
    config: str = "pear_nside64", rounds: int = 3, out: Path = Path("out/compiling.json")
) -> None:
    """Time the tracing and compiling of the forward pass and the training step.

    Args:
        config: A name from `pear configs`.
        rounds: Interleaved rounds.
        out: Where to write the figures.
    """
    taken: dict[tuple[str, str], list[dict[str, float]]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        describe_backend()  # Builds the C++ kernels, if this is their first use.
        workload = Workload(config)
        for _ in range(rounds):
            for task in ("forward", "step"):
                for backend in (requested_backend(), "einsum"):
                    taken[task, backend].append(phases(workload, task, backend, Path(cache)))
    rows = [
        {"task": task, "back end": backend}
        | {phase: Timing.of([run[phase] for run in runs]) for phase in runs[0]}
        for (task, backend), runs in taken.items()
    ]
    report(rows, out, clock="CPU time of all threads")


if __name__ == "__main__":
    sys.exit(run_command(main))
