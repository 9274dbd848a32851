"""Peak memory of PEAR's forward pass and training step, each in a process of its own."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import tyro

from benchmarks.harness import report, resident_gigabytes
from benchmarks.workloads import Workload, temporary_bytes
from pear_jax.kernels.backends import requested_backend
from pear_jax.runs.compilation import enable_compilation_cache


def measure(config: str, task: str, backend: str) -> dict[str, object]:
    enable_compilation_cache()
    workload = Workload(config)
    program = workload.compile(task, backend)
    run = workload.runner(task, program)
    for _ in range(2):
        jax.block_until_ready(run())
    row = {
        "task": task,
        "back end": backend,
        "temporaries, GB": temporary_bytes(program) / 1e9,
        "process's peak, GB": resident_gigabytes(resource.getrusage(resource.RUSAGE_SELF)),
    }
    if device := jax.local_devices()[0].memory_stats():
        row["device's peak, GB"] = device["peak_bytes_in_use"] / 1e9
    return row


def main(config: str = "pear_nside64", out: Path = Path("out/memory.json")) -> None:
    """Measure in float32 at batch 1. A process's peak includes Python, JAX and the compiler.

    Args:
        config: A name from `pear configs`.
        out: Where to write the figures.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh:
        rows = [
            fresh.submit(measure, config, task, backend).result()
            for task in ("forward", "step")
            for backend in (requested_backend(), "einsum")
        ]
    report(rows, out)


if __name__ == "__main__":
    tyro.cli(main)
