"""PEAR's forward pass and training step, against plain einsum and eager PyTorch."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import tyro

from benchmarks.harness import report, time_interleaved
from benchmarks.workloads import Workload
from pear_jax.allocator import retain_freed_memory
from pear_jax.kernels.backends import requested_backend
from pear_jax.runs.compilation import enable_compilation_cache
from pear_jax.runs.program_cost import matrix_flops

OURS = "pear-jax"
MATMUL_SIDE = 2048


def contenders(workload: Workload, task: str) -> dict[str, Callable[[], Any]]:
    backends = {OURS: requested_backend(), "plain einsum": "einsum"}
    found = {
        name: workload.runner(task, workload.compile(task, backend))
        for name, backend in backends.items()
    }
    if importlib.util.find_spec("torch") is None:
        print("PyTorch is left out; install the `torch` extra to include it.")
    elif jax.default_backend() != "tpu":
        from benchmarks.torch_runs import runner

        found["eager PyTorch"] = runner(workload, task, fused=False)
        found["PyTorch with SDPA"] = runner(workload, task, fused=True)
    return found


def check_agreement(results: dict[str, Any]) -> None:
    """All start from the same weights, so they must give the same outputs or the same loss."""
    tolerance = 1e-3 if jax.default_backend() == "cpu" else 0.1
    for name, result in results.items():
        for a, b in zip(jax.tree.leaves(result), jax.tree.leaves(results[OURS]), strict=True):
            found = a.cpu() if hasattr(a, "cpu") else a
            np.testing.assert_allclose(found, b, rtol=0, atol=tolerance, err_msg=name)


def main(rounds: int = 5, retain_memory: bool = False, out: Path = Path("out/speed.json")) -> None:
    """Time `pear_nside64` in float32 at batch 1. PEAR_KERNELS picks the first row's back end.

    Args:
        rounds: Interleaved rounds, after one to warm up.
        retain_memory: Give all contenders the allocator settings of the `pear` commands.
        out: Where to write the figures.
    """
    if retain_memory:
        retain_freed_memory()
    enable_compilation_cache()
    workload, square = Workload(), jnp.ones((MATMUL_SIDE, MATMUL_SIDE))
    rows, rates = [], []
    for task in ("forward", "step"):
        runs = contenders(workload, task) | {"matmul": lambda: square @ square}
        timings = time_interleaved(runs, rounds, lambda first: check_agreement(_models(first)))
        rates.append(2 * MATMUL_SIDE**3 / timings["matmul"].least / 1e9)
        flops = matrix_flops(workload.trace(task, "einsum").jaxpr.jaxpr)
        rows += [
            {
                "task": task,
                "contender": name,
                "time": timing,
                f"times {OURS}'s": timing.median / timings[OURS].median,
                "GFLOP/s": flops / timing.median / 1e9,
            }
            for name, timing in _models(timings).items()
        ]
    rows = [row | {"share of matmul rate": row["GFLOP/s"] / max(rates)} for row in rows]
    report(rows, out, matmul_gflop_per_second=max(rates), retain_memory=retain_memory)


def _models(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: entry for name, entry in entries.items() if name != "matmul"}


if __name__ == "__main__":
    tyro.cli(main)
