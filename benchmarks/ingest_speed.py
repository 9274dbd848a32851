"""Ingest behind latency, on two cores, and at ten times the files and times. Linux only.

Every figure is that of a whole `pear` command in a process of its own, on synthetic data.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import netCDF4
import numpy as np
import psutil
import xarray as xr
import zarr

from benchmarks.harness import report
from benchmarks.ingest_memory import write_series
from benchmarks.sources import served, times_from, weatherbench_dataset, write_weatherbench
from pear_jax.cli.terminal import run_command
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.store import Store
from pear_jax.progress import track

Row = dict[str, object]
Part = Literal["latency", "cores", "files", "times"]

_TIMES_IN_FOUR_YEARS = 4 * 1461
_COARSE = ("--nside=4", "--workers=2")
"""With more cores to spare, the longer ingest would start more processes."""


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    """The peak of the command and its workers together."""


def run_pear(*arguments: object, cores: Collection[int] = ()) -> Usage:
    pinned = ["taskset", "--cpu-list", ",".join(map(str, cores))] if cores else []
    command = [*pinned, sys.executable, "-m", "pear_jax", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=output, stderr=output)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children()]
                peak = max(peak, sum(one.memory_info().rss for one in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.2)
        seconds = time.perf_counter() - start
        if process.returncode:
            output.seek(0)
            raise subprocess.SubprocessError(f"{' '.join(command)} failed:\n{output.read()}")
    return Usage(seconds, peak / 1e6)


def behind_latency(folder: Path, times: int = 67, latency: float = 0.2) -> list[Row]:
    """The preset, from a server that answers one request at a time and one that answers all."""
    write_weatherbench(folder / "served.zarr", times_from("2007-01-01", times, hours=24), rows=37)
    seconds = []
    for one_at_a_time in (True, False):
        with served(folder, latency, one_at_a_time) as server:
            out = folder / f"streamed{len(seconds)}.zarr"
            source = f"{server.url}/served.zarr"
            usage = run_pear("ingest", source, "--preset=era5-lite", "--nside=8", "--out", out)
            seconds.append(usage.seconds)
    _check_equal(folder / "streamed0.zarr", folder / "streamed1.zarr")
    what = f"{times * len(PEAR_FIELDS.variables)} chunks at {latency:g} s, one at a time / many"
    return [_speed_up(what, *seconds, target=8)]


def on_two_cores(folder: Path, zarr_times: int = 180, netcdf_times: int = 45) -> list[Row]:
    """The preset's 69 fields at 0.25 degrees to nside 64, as Zarr and as compressed NetCDF."""
    cores, rows = sorted(os.sched_getaffinity(0))[:2], []
    sources = {
        f"{zarr_times} times of Zarr": _repeating_zarr(folder / "fine.zarr", zarr_times),
        f"{netcdf_times} times of NetCDF": _repeating_netcdf(folder / "fine", netcdf_times),
    }
    for what, source in sources.items():
        outs = [folder / f"cores{count}.zarr" for count in (1, 2)]
        seconds = [
            run_pear("ingest", source, "--preset=era5-lite", "--out", out, cores=used).seconds
            for out, used in zip(outs, (cores[:1], cores), strict=True)
        ]
        _check_equal(*outs)
        rows.append(_speed_up(f"{what}, one core / two", *seconds, target=1.7))
        for out in outs:
            shutil.rmtree(out)
    return rows


def at_ten_times_the_files(folder: Path, files: int = 1000) -> list[Row]:
    """NetCDF files of one field at one time. The append adds ten."""
    write_series(folder / "one.nc", times=1, rows=19)
    usages = []
    for count in (files, 10 * files):
        source, out = folder / f"files{count}", folder / f"files{count}.zarr"
        _copy_with_later_times(folder / "one.nc", source, range(count), hours=6)
        found = {"ingest": run_pear("ingest", source, *_COARSE, "--out", out)}
        found["info"] = run_pear("info", source)
        _copy_with_later_times(folder / "one.nc", source, range(count, count + 10), hours=6)
        found["ingest --append"] = run_pear("ingest", source, "--append", "--out", out)
        assert Store.open(out).times.size == count + 10
        usages.append(found)
    return _growth(f"{files:,} files / {10 * files:,}", *usages)


def at_ten_times_the_times(folder: Path, times: int = _TIMES_IN_FOUR_YEARS) -> list[Row]:
    """One NetCDF file of one six-hourly field, which grows by ten times for the append."""
    usages = []
    for count in (times, 10 * times):
        source, out = folder / f"times{count}.nc", folder / f"times{count}.zarr"
        write_series(source, count, rows=19)
        found = {"ingest": run_pear("ingest", source, *_COARSE, "--out", out)}
        found["info"] = run_pear("info", source)
        write_series(source, count + 10, rows=19)
        found["ingest --append"] = run_pear("ingest", source, "--append", "--out", out)
        assert Store.open(out).times.size == count + 10
        usages.append(found)
    return _growth(f"{times:,} times / {10 * times:,}", *usages)


def _speed_up(what: str, slow: float, fast: float, target: float) -> Row:
    ratio = slow / fast
    return {
        "what": what,
        "first (s)": slow,
        "second (s)": fast,
        "ratio": ratio,
        "met": ratio >= target,
    }


def _growth(what: str, small: dict[str, Usage], large: dict[str, Usage]) -> list[Row]:
    rows: list[Row] = []
    for step in small:
        seconds, memory = (
            after / before for before, after in zip(small[step], large[step], strict=True)
        )
        rows.append(
            {
                "what": f"{step}, {what}",
                "first (s)": small[step].seconds,
                "second (s)": large[step].seconds,
                "ratio": seconds,
                "met": seconds <= 11 and memory <= 1.5,
                "second (MB)": large[step].megabytes,
                "memory ratio": memory,
            }
        )
    return rows


def _check_equal(first: Path, second: Path) -> None:
    stores = Store.open(first), Store.open(second)
    for index in range(max(store.times.size for store in stores)):
        np.testing.assert_array_equal(*(store.read([index]) for store in stores))


def _noisy_day() -> xr.Dataset:
    """Smooth fields would decompress far faster than weather does."""
    day, random = weatherbench_dataset(times_from("2007-01-01", 1), 721), np.random.default_rng(0)
    for name in PEAR_FIELDS.variables:
        day[name].values *= 1 + 1e-3 * random.random(day[name].shape, np.float32)
    return day


def _repeating_zarr(path: Path, times: int) -> Path:
    """Each day's chunks are links to the first day's, which spares minutes of writing."""
    day = _noisy_day()
    encoding = {name: {"chunks": day[name].shape} for name in PEAR_FIELDS.variables}
    day.to_zarr(path, zarr_format=2, consolidated=False, encoding=encoding)
    for name, array in zarr.open_group(path).arrays():
        if name == "time":
            array.append(array[:1] + 24 * np.arange(1, times))
        elif name in PEAR_FIELDS.variables:
            array.resize((times, *array.shape[1:]))
            rest = ".0" * (array.ndim - 1)
            for index in range(1, times):
                (path / name / f"{index}{rest}").hardlink_to(path / name / f"0{rest}")
    zarr.consolidate_metadata(path)
    return path


def _repeating_netcdf(folder: Path, times: int) -> Path:
    """A file a day, packed to 16 bits and compressed field by field."""
    day, first = _noisy_day()[list(PEAR_FIELDS.variables)], folder.with_suffix(".nc")
    for array in day.data_vars.values():
        low, high = float(array.min()), float(array.max())
        packing = {"scale_factor": (high - low) / 65_000, "add_offset": (high + low) / 2}
        chunks = (1,) * (array.ndim - 2) + array.shape[-2:]
        array.encoding = packing | {"dtype": "i2", "_FillValue": -32767, "chunksizes": chunks}
        array.encoding |= {"zlib": True, "complevel": 1}
    day.to_netcdf(first)
    _copy_with_later_times(first, folder, range(times), hours=24)
    return folder


def _copy_with_later_times(first: Path, folder: Path, numbers: range, hours: int) -> None:
    folder.mkdir(exist_ok=True)
    for number in numbers:
        with netCDF4.Dataset(shutil.copyfile(first, folder / f"{number:05}.nc"), "a") as file:
            file["time"][0] += hours * number


def main(
    parts: tuple[Part, ...] = ("latency", "cores", "files", "times"),
    out: Path = Path("out/ingest_speed.json"),
) -> None:
    """Time ingest against its targets.

    Args:
        parts: Which of the measurements to take.
        out: Where to write the figures.
    """
    measures: dict[Part, Callable[[Path], list[Row]]] = {
        "latency": behind_latency,
        "cores": on_two_cores,
        "files": at_ten_times_the_files,
        "times": at_ten_times_the_times,
    }
    rows = []
    for part in track(parts, "Measuring", len(parts)):
        with tempfile.TemporaryDirectory() as folder:
            rows += measures[part](Path(folder))
    report(rows, out)


if __name__ == "__main__":
    sys.exit(run_command(main))
