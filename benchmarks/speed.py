"""PEAR's forward pass and training step, against plain einsum and PyTorch."""

import importlib.util
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import tyro

from benchmarks.harness import report, time_interleaved
from benchmarks.workloads import Workload
from pear_jax.allocator import retain_freed_memory
from pear_jax.kernels.backends import requested_backend
from pear_jax.runs.compilation import enable_compilation_cache

OURS = "pear-jax"
BFLOAT16 = "torch.compile with bfloat16 autocast"
TORCH = {
    "eager PyTorch": {"fused": False},
    "PyTorch with SDPA": {"fused": True},
    "torch.compile": {"fused": False, "compiled": True},
    "torch.compile with SDPA": {"fused": True, "compiled": True},
    BFLOAT16: {"fused": False, "compiled": True, "bfloat16": True},
}


def contenders(
    workload: Workload, task: str, without: Collection[str] = ()
) -> dict[str, Callable[[], Any]]:
    backends = {OURS: requested_backend(), "plain einsum": "einsum"}
    found = {
        name: workload.runner(task, workload.compile(task, backend))
        for name, backend in backends.items()
        if name == OURS or name not in without
    }
    if importlib.util.find_spec("torch") is None:
        print("PyTorch is left out; install the `torch` extra to include it.")
    elif jax.default_backend() != "tpu":
        from benchmarks.torch_runs import runner

        found |= {
            name: runner(workload, task, **options)
            for name, options in TORCH.items()
            if name not in without
        }
    return found


def check_agreement(results: dict[str, Any]) -> None:
    """All start from the same weights, so they must give the same outputs or the same loss."""
    for name, result in results.items():
        tolerance = 1e-3 if jax.default_backend() == "cpu" and name != BFLOAT16 else 0.1
        for a, b in zip(jax.tree.leaves(result), jax.tree.leaves(results[OURS]), strict=True):
            found = a.float().cpu() if hasattr(a, "cpu") else a
            np.testing.assert_allclose(found, b, rtol=0, atol=tolerance, err_msg=name)


def main(
    tasks: tuple[Literal["forward", "step"], ...] = ("forward", "step"),
    without: tuple[str, ...] = (),
    rounds: int = 5,
    default_allocator: bool = False,
    out: Path = Path("out/speed.json"),
) -> None:
    """Time `pear_nside64` at batch 1. PEAR_KERNELS picks the first row's back end.

    All contenders share one process, with the allocator settings of the `pear` commands.

    Args:
        tasks: The forward pass, the training step, or both.
        without: Contenders to leave out. Each `torch.compile` first takes minutes to compile.
        rounds: Interleaved rounds, after one to warm up.
        default_allocator: Leave glibc's settings as they are, for all contenders.
        out: Where to write the figures.
    """
    if not default_allocator:
        retain_freed_memory()
    enable_compilation_cache()
    workload, rows, notes = Workload(), [], {}
    for task in tasks:
        timings = time_interleaved(contenders(workload, task, without), rounds, check_agreement)
        ratios = {name: timing.median / timings[OURS].median for name, timing in timings.items()}
        rows += [
            {"task": task, "contender": name, "time": timing, f"times {OURS}'s": ratios[name]}
            for name, timing in timings.items()
        ]
        if rivals := [ratios[name] for name in ratios if name in TORCH and name != BFLOAT16]:
            notes[f"{task}_lead_over_the_fastest_float32_PyTorch"] = min(rivals)
    report(rows, out, **notes, default_allocator=default_allocator)


if __name__ == "__main__":
    tyro.cli(main)
