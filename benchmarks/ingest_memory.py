"""The peak memory of `pear ingest`, at a usual length and at ten times that."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np

from benchmarks.harness import report
from pear_jax.cli.terminal import run_command

_PEAK_OF_COMMAND = """
import pathlib, re, sys
from pear_jax.cli.main import main
assert main(sys.argv[2:]) == 0
status = pathlib.Path("/proc/self/status").read_text()
pathlib.Path(sys.argv[1]).write_text(re.search(r"VmHWM:\\s*(\\d+)", status)[1])
"""


def write_series(path: Path, times: int, rows: int) -> None:
    """Six-hourly random pressure, written one time after another."""
    axes = {
        "time": 6.0 * np.arange(times),
        "latitude": np.linspace(90, -90, rows),
        "longitude": np.linspace(0, 360, 2 * rows - 2, endpoint=False),
    }
    with netCDF4.Dataset(path, "w") as file:
        for name, values in axes.items():
            file.createDimension(name, values.size)
            file.createVariable(name, "f8", (name,))[:] = values
        file["time"].units = "hours since 2020-01-01"
        pressure, random = file.createVariable("msl", "f4", tuple(axes)), np.random.default_rng(0)
        for index in range(times):
            pressure[index] = 1e5 + 1e3 * random.random(pressure.shape[1:], np.float32)


def measure(times: int, rows: int) -> dict[str, object]:
    """In a process of its own, which reports its peak as Linux counts it."""
    with tempfile.TemporaryDirectory() as name:
        source, store, peak = (Path(name, part) for part in ("in.nc", "out.zarr", "peak"))
        write_series(source, times, rows)
        start = time.perf_counter()
        command = [sys.executable, "-c", _PEAK_OF_COMMAND, peak, "ingest", source, "--out", store]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return {
            "times": times,
            "input (MB)": source.stat().st_size / 1e6,
            "peak memory (MB)": int(peak.read_text()) * 1024 / 1e6,
            "seconds": time.perf_counter() - start,
        }


def main(times: int = 304, rows: int = 181, out: Path = Path("out/ingest_memory.json")) -> None:
    """Ingest one field to nside 64.

    Args:
        times: The usual length; 304 is that of the ERA5 winter sample.
        rows: Latitudes in the input; 181 is one degree.
        out: Where to write the figures.
    """
    report([measure(length, rows) for length in (times, 10 * times)], out)


if __name__ == "__main__":
    sys.exit(run_command(main))
