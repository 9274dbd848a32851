"""What PEAR's gradient needs on a TPU, found by compiling for one. It needs `jax[tpu]`, no TPU."""

import sys
import time
from itertools import product
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.harness import report
from benchmarks.workloads import Workload, loss, temporary_bytes
from pear_jax.cli.terminal import run_command
from pear_jax.kernels import use_backend
from pear_jax.training.plan import tpu_devices


def main(
    configs: tuple[str, ...] = ("pear_nside64", "pear_plus_nside64"),
    precisions: tuple[Literal["float32", "bfloat16"], ...] = ("float32", "bfloat16"),
    backends: tuple[str, ...] = ("einsum", "pallas"),
    topology: str = "v5e:2x2",
    out: Path = Path("out/tpu.json"),
) -> None:
    """Compile the loss and its gradient for one chip, and read the compiler's own accounts.

    Blocks are unrolled, since XLA counts what a loop's body moves only once.

    Args:
        configs: Names from `pear configs`.
        precisions: Of the computation. Weights, data and the loss stay in float32, as in training.
        backends: The back ends to compare.
        topology: The TPUs to compile for.
        out: Where to write the figures.
    """
    jax.config.update("jax_enable_compilation_cache", False)
    chip = tpu_devices(topology)[0]
    mesh, rows = Mesh(np.array([chip]), "chip"), []
    for config, precision, backend in product(configs, precisions, backends):
        start = time.process_time()
        with use_backend(backend):
            program = _gradient(Workload(config), precision, mesh)
        rows.append(
            {
                "config": config,
                "precision": precision,
                "back end": backend,
                "temporaries, GB": temporary_bytes(program) / 1e9,
                "moved, GB": program.cost_analysis()["bytes accessed"] / 1e9,
                "compiling, CPU s": time.process_time() - start,
            }
        )
    report(rows, out, compiled_for=f"{chip.device_kind}, and not run")


def _gradient(workload: Workload, precision: str, mesh: Mesh) -> Any:
    def loss_in_precision(model: Any, batch: list[jax.Array]) -> jax.Array:
        model, inputs = jax.tree.map(lambda x: jnp.asarray(x, precision), (model, batch[:2]))
        return loss(model, inputs + batch[2:])

    workload.model.set_attributes(scan=False, raise_if_not_found=False)
    whole = NamedSharding(mesh, PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        gradient = jax.jit(jax.value_and_grad(loss_in_precision), in_shardings=whole)
        return gradient.trace(workload.model, workload.batch).lower().compile()


if __name__ == "__main__":
    sys.exit(run_command(main))
