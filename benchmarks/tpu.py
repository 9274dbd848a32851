"""What PEAR's gradient needs on a TPU, found by compiling for one. It needs `jax[tpu]`, no TPU."""

import sys
import time
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.harness import report
from benchmarks.workloads import Workload, temporary_bytes
from pear_jax.cli.terminal import run_command
from pear_jax.training.plan import tpu_devices


def main(
    config: str = "pear_nside64",
    backends: tuple[str, ...] = ("einsum", "pallas"),
    topology: str = "v5e:2x2",
    out: Path = Path("out/tpu.json"),
) -> None:
    """Compile the loss and its gradient for one chip, and read the compiler's own accounts.

    Args:
        config: A name from `pear configs`.
        backends: The back ends to compare.
        topology: The TPUs to compile for.
        out: Where to write the figures.
    """
    jax.config.update("jax_enable_compilation_cache", False)
    chip = tpu_devices(topology)[0]
    mesh = Mesh(np.array([chip]), "chip")
    workload, rows = Workload(config), []
    for backend in backends:
        start = time.process_time()
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            whole = NamedSharding(mesh, PartitionSpec())
            program = workload.trace("gradient", backend, in_shardings=whole).lower().compile()
        rows.append(
            {
                "back end": backend,
                "temporaries, GB": temporary_bytes(program) / 1e9,
                "moved, GB": program.cost_analysis()["bytes accessed"] / 1e9,
                "compiling, CPU s": time.process_time() - start,
            }
        )
    report(rows, out, compiled_for=f"{chip.device_kind}, and not run")


if __name__ == "__main__":
    sys.exit(run_command(main))
