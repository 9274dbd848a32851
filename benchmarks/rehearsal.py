"""Rehearse docs/reproducing.md on synthetic data and an emulated bucket. Linux only.

The command moves itself into a network namespace that has only loopback.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Literal, get_args

from benchmarks import ingest_speed
from benchmarks.bucket_training import seconds_per_step
from benchmarks.buckets import emulated
from benchmarks.decades import costs_by_years
from benchmarks.harness import report
from benchmarks.isolation import become_isolated, can_isolate, is_isolated
from benchmarks.paper_road import follow_the_page
from benchmarks.targets import Row, growth, speed_up
from pear_jax.cli.terminal import run_command
from pear_jax.errors import InputError
from pear_jax.progress import track

Part = Literal["page", "latency", "cores", "files", "times", "decades"]


def in_a_bucket(folder: Path, provider: str, scores_report: Path) -> list[Row]:
    """Follow the page, then train from its store with and without latency."""
    with emulated(provider, folder) as emulator:
        os.environ.update(emulator.environment)
        rows: list[Row] = [
            {"what": step, "second (s)": cost.seconds, "MB": cost.megabytes}
            for step, cost in follow_the_page(emulator.address, folder, scores_report)
        ]
        seconds = seconds_per_step(emulator, f"{emulator.address}/era5.zarr", folder)
    what = "a training step, disk / bucket at 50 ms"
    return [*rows, speed_up(what, seconds["disk"], seconds["bucket"], target=0.9)]


def over_decades(folder: Path) -> list[Row]:
    costs = costs_by_years(folder, (4, 40))
    return growth("4 years / 40 of 69 fields", costs[4], costs[40])


def main(
    parts: tuple[Part, ...] = get_args(Part),
    provider: Literal["gs", "s3"] = "gs",
    out: Path = Path("out/rehearsal.json"),
) -> None:
    """Run the page's commands, and measure each step against its target.

    Args:
        parts: Which of the measurements to take.
        provider: Whose bucket to emulate.
        out: Where to write the figures. The evaluation's report goes beside them.
    """
    if not is_isolated():
        if not can_isolate():
            raise InputError("no network namespace can be made here.\nAllow `unshare --net`.")
        become_isolated(sys.orig_argv)
    measures: dict[Part, Callable[[Path], list[Row]]] = {
        "page": lambda folder: in_a_bucket(folder, provider, out.with_suffix(".html")),
        "latency": ingest_speed.behind_latency,
        "cores": ingest_speed.on_two_cores,
        "files": ingest_speed.at_ten_times_the_files,
        "times": ingest_speed.at_ten_times_the_times,
        "decades": over_decades,
    }
    out.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    for part in track(parts, "Rehearsing", len(parts)):
        with tempfile.TemporaryDirectory() as folder:
            rows += measures[part](Path(folder))
    report(rows, out)


if __name__ == "__main__":
    sys.exit(run_command(main))
