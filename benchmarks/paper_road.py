"""The commands of docs/reproducing.md at their real grids and models, on a few days of data."""

import shlex
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.commands import Cost, on_two_hosts, run_pear
from benchmarks.sources import served, times_from, write_weatherbench
from pear_jax.runs.run import Run, is_run
from pear_jax.storage import local_copy, locate
from pear_jax.training.metrics import read_rows

PAGE = Path(__file__).parents[1] / "docs" / "reproducing.md"
_TRAINING_DAYS, _SCORED_DAYS, _STEPS = 12, 4, 8


def page_commands(address: str) -> list[list[str]]:
    lines = PAGE.read_text(encoding="utf-8").replace("$AT", address).splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("pear ")]


def follow_the_page(address: str, folder: Path, report: Path) -> Iterator[tuple[str, Cost]]:
    """Run each command with its outputs under `address`, and copy the last one's to `report`."""
    ingest, pear, *pangus, evaluate = page_commands(address)
    days = [
        times_from("2007-01-01", 2 * _TRAINING_DAYS, 12),
        times_from("2019-01-01", 2 * _SCORED_DAYS, 12),
    ]
    write_weatherbench(folder / "era5.zarr", np.concatenate(days), rows=73)
    with served(folder, latency=0.2) as server:
        yield "ingest", run_pear("ingest", f"{server.url}/era5.zarr", *ingest[1:])

    short = ["--set", "valid_samples=1", "checkpoint_every=2", "--steps"]
    yield "train PEAR on two hosts, after a kill", _train_with_a_kill([*pear, *short, str(_STEPS)])
    for pangu in pangus:
        yield f"train {_out(pangu).rpartition('/')[2]}", run_pear(*pangu, *short, 1)

    first, second = on_two_hosts([*evaluate, "--lead", "2d"])
    yield "evaluate on two hosts", first.finish()
    second.finish()
    with local_copy(_out(evaluate)) as scores:
        if not np.isfinite(xr.load_dataset(scores / "scores.nc")["rmse"]).all():
            raise RuntimeError("some scores are not finite")
        report.write_bytes((scores / "report.html").read_bytes())


def _train_with_a_kill(command: list[str]) -> Cost:
    run, hosts = _out(command), on_two_hosts(command)
    while not (is_run(run) and Run.open(run).checkpoints.steps()):
        for host in hosts:
            if host.process.poll() is not None:
                host.finish()
        time.sleep(0.5)
    for host in hosts:
        host.process.kill()
        host.finish(succeeds=False)
    first, second = on_two_hosts(command)
    cost, _ = first.finish(), second.finish()
    steps = [row["step"] for row in read_rows(locate(run) / "metrics.jsonl")]
    if "Resuming" not in cost.output or steps != list(range(1, _STEPS + 1)):
        raise RuntimeError(f"the run did not resume, or logged the steps {steps}:\n{cost.output}")
    return cost


def _out(command: list[str]) -> str:
    return command[command.index("--out") + 1]
