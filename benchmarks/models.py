"""Inference time and parameters of PEAR, Pangu and Pangu-Large, which share their kernels."""

import sys
from pathlib import Path

from benchmarks.harness import report, time_interleaved
from benchmarks.workloads import Workload
from pear_jax.cli.terminal import run_command
from pear_jax.kernels.backends import requested_backend
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.program_cost import matrix_flops


def main(
    configs: tuple[str, ...] = ("pear_nside64", "pangu", "pangu_large"),
    rounds: int = 7,
    out: Path = Path("out/models.json"),
) -> None:
    """Time one forward pass of each, on 69 fields, in float32 at batch 1.

    Args:
        configs: Names from `pear configs`. The first is the yardstick.
        rounds: Interleaved rounds, after one to warm up.
        out: Where to write the figures.
    """
    enable_compilation_cache()
    workloads = {name: Workload(name) for name in configs}
    runs = {
        name: workload.runner("forward", workload.compile("forward", requested_backend()))
        for name, workload in workloads.items()
    }
    timings = time_interleaved(runs, rounds)
    rows = [
        {
            "config": name,
            "cells": workload.grid.size,
            "parameters": workload.parameters,
            "GFLOP": matrix_flops(workload.trace("forward", "einsum").jaxpr.jaxpr) / 1e9,
            "forward": timings[name],
            "times the first's": timings[name].median / timings[configs[0]].median,
        }
        for name, workload in workloads.items()
    ]
    report(rows, out)


if __name__ == "__main__":
    sys.exit(run_command(main))
