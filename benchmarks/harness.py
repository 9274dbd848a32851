"""Timing, tables and JSON, which all benchmarks share."""

import json
import os
import platform
import resource
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TypeVar

import jax

from pear_jax.kernels import describe_backend

Name = TypeVar("Name")


@dataclass(frozen=True)
class Timing:
    """Seconds."""

    median: float
    least: float
    most: float

    @classmethod
    def of(cls, seconds: Sequence[float]) -> "Timing":
        return cls(statistics.median(seconds), min(seconds), max(seconds))

    def __str__(self) -> str:
        median, least, most = (
            f"{1e3 * x:.{0 if self.median >= 0.1 else 2}f}" for x in asdict(self).values()
        )
        return f"{median} ms ({least} to {most})"


def time_interleaved(
    contenders: Mapping[Name, Callable[[], object]],
    rounds: int,
    check: Callable[[dict[Name, object]], None] = lambda results: None,
) -> dict[Name, Timing]:
    """Warm each up, then run them in turns, so that a slow spell of the machine hits all alike.

    `check` is given the results of the warm-up.
    """
    check({name: jax.block_until_ready(run()) for name, run in contenders.items()})
    seconds: dict[Name, list[float]] = {name: [] for name in contenders}
    for _ in range(max(rounds, 1)):
        for name, run in contenders.items():
            start = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - start)
    return {name: Timing.of(taken) for name, taken in seconds.items()}


def report(rows: Sequence[Mapping[str, object]], out: Path, **notes: object) -> None:
    """Print the rows as a table and the notes below it, and write both to `out` as JSON."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, *([_cell(row.get(name)) for name in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    notes |= machine()
    for name, value in notes.items():
        print(f"{name.replace('_', ' ')}: {_cell(value)}")
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(json.dumps({"rows": rows, **notes}, indent=1, default=asdict) + "\n")
    print(f"Wrote {out}")


def resident_gigabytes(usage: resource.struct_rusage) -> float:
    """A process's peak, which macOS counts in bytes and Linux in KiB."""
    return usage.ru_maxrss * (1 if platform.system() == "Darwin" else 1024) / 1e9


def machine() -> dict[str, str]:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "host": f"{cores} cores of {names[0] if names else platform.machine()}",
        "device": jax.devices()[0].device_kind,
        "software": f"JAX {jax.__version__}, {describe_backend()}",
    }


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 100 else f"{value:,.0f}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "" if value is None else str(value)
