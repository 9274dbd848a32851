"""How close a network's forward pass and step come to the machine's rate for matrix products."""

import sys
from pathlib import Path

import jax.numpy as jnp

from benchmarks.harness import report, time_interleaved
from benchmarks.workloads import Workload
from pear_jax.cli.terminal import run_command
from pear_jax.kernels.backends import requested_backend
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.program_cost import matrix_flops

MATMUL_SIDE = 2048


def main(
    configs: tuple[str, ...] = ("pear_nside64", "pear_plus_nside64"),
    rounds: int = 7,
    out: Path = Path("out/matmul_share.json"),
) -> None:
    """Time each on 69 fields, in float32 at batch 1, in turns with one large product.

    A network's median counts against the product's best time. Its arithmetic is that of the
    products in plain JAX, without exponentials or anything that the kernels compute twice.

    Args:
        configs: Names from `pear configs`.
        rounds: Interleaved rounds, after one to warm up.
        out: Where to write the figures.
    """
    enable_compilation_cache()
    square, runs, flops = jnp.ones((MATMUL_SIDE, MATMUL_SIDE)), {}, {}
    for config in configs:
        workload = Workload(config)
        for task in ("forward", "step"):
            runs[config, task] = workload.runner(task, workload.compile(task, requested_backend()))
            flops[config, task] = matrix_flops(workload.trace(task, "einsum").jaxpr.jaxpr)
    timings = time_interleaved(runs | {("matmul", ""): lambda: square @ square}, rounds)
    rate = 2 * MATMUL_SIDE**3 / timings["matmul", ""].least
    rows = [
        {
            "config": config,
            "task": task,
            "GFLOP": count / 1e9,
            "time": timings[config, task],
            "share of matmul rate": count / timings[config, task].median / rate,
        }
        for (config, task), count in flops.items()
    ]
    report(rows, out, matmul_gflop_per_second=rate / 1e9)


if __name__ == "__main__":
    sys.exit(run_command(main))
