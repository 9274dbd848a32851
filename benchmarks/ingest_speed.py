"""Ingest behind latency, on two cores, and at ten times the files and times. Linux only.

Every figure is that of a whole `pear` command in a process of its own, on synthetic data.
"""

import os
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
import zarr

from benchmarks.commands import run_pear
from benchmarks.ingest_memory import write_series
from benchmarks.sources import served, times_from, weatherbench_dataset, write_weatherbench
from benchmarks.targets import Row, growth, speed_up
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.data.store import Store

_TIMES_IN_FOUR_YEARS = 4 * 1461
_COARSE = ("--nside=4", "--workers=2")
"""With more cores to spare, the longer ingest would start more processes."""


def behind_latency(folder: Path, times: int = 67, latency: float = 0.2) -> list[Row]:
    """The preset, from a server that answers one request at a time and one that answers all."""
    write_weatherbench(folder / "served.zarr", times_from("2007-01-01", times, hours=24), rows=37)
    seconds: list[float] = []
    for one_at_a_time in (True, False):
        with served(folder, latency, one_at_a_time) as server:
            out = folder / f"streamed{len(seconds)}.zarr"
            source = f"{server.url}/served.zarr"
            cost = run_pear("ingest", source, "--preset=era5-lite", "--nside=8", "--out", out)
            seconds.append(cost.seconds)
    _check_equal(folder / "streamed0.zarr", folder / "streamed1.zarr")
    what = f"{times * len(PEAR_FIELDS.variables)} chunks at {latency:g} s, one at a time / many"
    return [speed_up(what, seconds[0], seconds[1], target=8)]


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
        rows.append(speed_up(f"{what}, one core / two", seconds[0], seconds[1], target=1.7))
        for out in outs:
            shutil.rmtree(out)
    return rows


def at_ten_times_the_files(folder: Path, files: int = 1000) -> list[Row]:
    """NetCDF files of one field at one time. The append adds ten."""
    write_series(folder / "one.nc", times=1, rows=19)
    costs = []
    for count in (files, 10 * files):
        source, out = folder / f"files{count}", folder / f"files{count}.zarr"
        _copy_with_later_times(folder / "one.nc", source, range(count), hours=6)
        found = {"ingest": run_pear("ingest", source, *_COARSE, "--out", out)}
        found["info"] = run_pear("info", source)
        _copy_with_later_times(folder / "one.nc", source, range(count, count + 10), hours=6)
        found["ingest --append"] = run_pear("ingest", source, "--append", "--out", out)
        assert Store.open(out).times.size == count + 10
        costs.append(found)
    return growth(f"{files:,} files / {10 * files:,}", *costs)


def at_ten_times_the_times(folder: Path, times: int = _TIMES_IN_FOUR_YEARS) -> list[Row]:
    """One NetCDF file of one six-hourly field, which grows by ten times for the append."""
    costs = []
    for count in (times, 10 * times):
        source, out = folder / f"times{count}.nc", folder / f"times{count}.zarr"
        write_series(source, count, rows=19)
        found = {"ingest": run_pear("ingest", source, *_COARSE, "--out", out)}
        found["info"] = run_pear("info", source)
        write_series(source, count + 10, rows=19)
        found["ingest --append"] = run_pear("ingest", source, "--append", "--out", out)
        assert Store.open(out).times.size == count + 10
        costs.append(found)
    return growth(f"{times:,} times / {10 * times:,}", *costs)


def _check_equal(first: Path, second: Path) -> None:
    stores = Store.open(first), Store.open(second)
    for index in range(max(store.times.size for store in stores)):
        np.testing.assert_array_equal(stores[0].read([index]), stores[1].read([index]))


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
            array.append(np.asarray(array[:1]) + 24 * np.arange(1, times))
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
