"""How PEAR's time and memory grow with the number of cells."""

import sys
from pathlib import Path

import numpy as np

from benchmarks.harness import report, time_interleaved
from benchmarks.workloads import Workload, temporary_bytes
from pear_jax.cli.terminal import run_command
from pear_jax.kernels.backends import requested_backend
from pear_jax.runs.compilation import enable_compilation_cache


def main(
    nsides: tuple[int, ...] = (32, 64, 128, 256),
    tasks: tuple[str, ...] = ("forward", "step"),
    rounds: int = 3,
    out: Path = Path("out/growth.json"),
) -> None:
    """Time the published model on each grid. The step at nside 256 needs about 10 GB.

    Args:
        nsides: The HEALPix resolutions.
        tasks: `forward`, `step` or both.
        rounds: Interleaved rounds, after one to warm up.
        out: Where to write the figures.
    """
    enable_compilation_cache()
    workloads = {nside: Workload(grid=f"H{nside}") for nside in nsides}
    cells = [workload.grid.size for workload in workloads.values()]
    rows, exponents = [], {}
    for task in tasks:
        programs = {n: w.compile(task, requested_backend()) for n, w in workloads.items()}
        timings = time_interleaved(
            {n: workloads[n].runner(task, program) for n, program in programs.items()}, rounds
        )
        seconds = [timing.median for timing in timings.values()]
        sizes = [temporary_bytes(program) for program in programs.values()]
        rows += [
            {
                "task": task,
                "nside": nside,
                "time": timings[nside],
                "microseconds per cell": 1e6 * timings[nside].median / count,
                "temporaries, MB": size / 1e6,
                "bytes per cell": size / count,
            }
            for nside, count, size in zip(workloads, cells, sizes, strict=True)
        ]
        if len(cells) > 1:
            for name, values in (("time", seconds), ("memory", sizes)):
                slope, _ = np.polyfit(np.log(cells), np.log(values), 1)
                exponents[f"{task}_{name}_exponent"] = slope
    report(rows, out, **exponents)


if __name__ == "__main__":
    sys.exit(run_command(main))
