"""`pear train` with the published model at full size, on one device and on four."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import report, resident_gigabytes
from pear_jax.cli.terminal import run_command
from pear_jax.errors import InputError
from pear_jax.training.metrics import read_rows


def pear(*arguments: object, devices: int = 1) -> float:
    """Run a command, emulating devices if it runs on a CPU, and return its peak memory in GB."""
    command = [sys.executable, "-m", "pear_jax", *map(str, arguments)]
    process = subprocess.Popen(command, env={**os.environ, "JAX_NUM_CPU_DEVICES": str(devices)})
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise InputError(f"`pear {arguments[0]}` failed.\nIts own message is above.")
    return resident_gigabytes(usage)


def main(
    data: Path | None = None,
    steps: int = 20,
    devices: tuple[int, ...] = (1, 4),
    out: Path = Path("out/full_size.json"),
) -> None:
    """Train `pear_nside64` at batch 1, and report its loss and the process's peak memory.

    Args:
        data: A store at nside 64. By default, 20 simulated days of PEAR's 69 fields.
        steps: Steps per run.
        devices: The device counts to run on. Several devices share the sample's cells.
        out: Where to write the figures.
    """
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        store = data or Path(folder, "simulated.zarr")
        if data is None:
            pear(
                "simulate",
                f"--out={store}",
                "--nside=64",
                "--days=20",
                "--step=24h",
                "--truncation=21",
            )
        for count in devices:
            run = Path(folder, f"run{count}")
            flags = f"--data={store}", f"--out={run}", f"--steps={steps}", f"--devices={count}"
            peak = pear("train", "--config=pear_nside64", *flags, devices=count)
            losses = [row["loss"] for row in read_rows(run / "metrics.jsonl") if "loss" in row]
            rows.append(
                {
                    "devices": count,
                    "first loss": f"{losses[0]:.5f}",
                    f"loss at step {steps}": f"{losses[-1]:.5f}",
                    "process's peak, GB": peak,
                }
            )
    report(rows, out, data=str(data or "simulated"))


if __name__ == "__main__":
    sys.exit(run_command(main))
