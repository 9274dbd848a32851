"""Resuming, appending, sampling in time, and the store as others see it."""

import logging
import signal
import tracemalloc

import numpy as np
import pytest
import xarray as xr

from pear_jax.cli.main import main
from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter
from pear_jax.errors import InputError
from pear_jax.ingestion import resumable
from pear_jax.ingestion.ingest import ingest
from tests.ingestion.files import (
    PRESSURE,
    TIMES,
    assert_same,
    at_cells,
    clean,
    ingested,
    pattern,
    written,
)
from tests.toys import finish, start_python

HOURLY = TIMES[0] + np.arange(60).astype("timedelta64[h]")
KILLED_IN_THE_THIRD_TIME = """
import os, sys
from pear_jax.cli.main import main
from pear_jax.data.store_writer import StoreWriter
append, calls = StoreWriter.append, []
def append_and_die(self, times, states):
    calls.append(append(self, times, states * (len(calls) < 2)))
    if len(calls) == 3:
        os.kill(os.getpid(), 9)
StoreWriter.append = append_and_die
main(sys.argv[1:])
"""


def opened(path):
    return xr.open_zarr(path, chunks=None).load()


@pytest.fixture
def disk_fills_after_one_time(monkeypatch):
    append, calls = StoreWriter.append, []

    def failing(self, *arguments):
        calls.append(self)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")
        append(self, *arguments)

    return lambda: monkeypatch.setattr(StoreWriter, "append", failing)


@pytest.mark.slow
def test_a_killed_ingest_leaves_no_store_and_goes_on(tmp_path, expected, capsys):
    command = ["ingest", *map(str, written(tmp_path, clean())), "--nside", "4"]
    command += ["--out", str(tmp_path / "out.zarr")]
    finish(start_python("-c", KILLED_IN_THE_THIRD_TIME, *command), -signal.SIGKILL)
    assert not (tmp_path / "out.zarr").exists()
    assert main(command) == 0
    assert "Resuming after 2 of 4 times" in capsys.readouterr().err
    xr.testing.assert_equal(opened(tmp_path / "out.zarr"), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.zarr", "part0.nc"]
    assert main(command) == 0
    assert "already holds this data" in capsys.readouterr().err


def test_a_file_that_was_replaced_starts_the_ingest_anew(
    tmp_path, expected, disk_fills_after_one_time
):
    disk_fills_after_one_time()
    with pytest.raises(OSError, match="No space"):
        ingested(tmp_path, clean() * 1.001)
    assert_same(ingested(tmp_path, clean()), expected)


def test_a_stop_after_the_store_is_published_harms_no_later_ingest(tmp_path, expected, monkeypatch):
    paths = written(tmp_path, clean())
    with monkeypatch.context() as patch:
        patch.setattr(resumable, "remove", lambda _: None)
        ingested(tmp_path, *paths)
    assert_same(ingested(tmp_path, *paths), expected)


def test_a_failed_append_keeps_the_store_and_goes_on(
    tmp_path, expected, disk_fills_after_one_time, caplog
):
    early, late = written(tmp_path, clean().isel(time=[0, 1]), clean().isel(time=[1, 2, 3]))
    out = ingest(early, tmp_path / "out.zarr", "H4").path
    disk_fills_after_one_time()
    with pytest.raises(OSError, match="No space"):
        ingest(late, out, append=True)
    xr.testing.assert_equal(opened(out), expected.isel(time=[0, 1]))
    for sources in (late, tmp_path):
        with caplog.at_level(logging.INFO, "pear_jax"):
            ingest(sources, out, append=True)
        xr.testing.assert_equal(opened(out), expected)
    assert "Resuming after 1 of 2 times" in caplog.text


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (clean() * 1.001, {"period": "2020-01-31T18/2021"}, "already has .* disagree"),
        (clean(), {}, "2020-01-31T12:00 is before the end"),
        (clean()[["t"]], {}, "has no mean_sea_level_pressure"),
        (clean(), {"grid": "H8"}, "has the grid HEALPix nside 4"),
        (clean(), {"levels": [500]}, "has the levels"),
        (clean(), {"method": "bilinear"}, "has the method auto"),
        (clean().assign_attrs(simulated="true"), {}, "real, not simulated"),
    ],
)
def test_what_does_not_continue_a_store_is_not_appended(tmp_path, data, options, cause):
    before = ingested(tmp_path, clean().isel(time=[1]))
    with pytest.raises(InputError, match=cause):
        ingest(written(tmp_path, data), tmp_path / "out.zarr", append=True, **options)
    xr.testing.assert_identical(opened(tmp_path / "out.zarr"), before)


def test_an_occupied_or_busy_output_is_refused(tmp_path):
    paths = written(tmp_path, clean())
    out = ingest(paths, tmp_path / "out.zarr", "H4").path
    with pytest.raises(InputError, match="--overwrite"):
        ingest(paths, out, "H8")
    with pytest.raises(InputError, match="would remove"):
        ingest(paths, tmp_path, overwrite=True)
    with resumable.workspace(out), pytest.raises(InputError, match="another ingest"):
        ingest(paths, out, "H8", overwrite=True)
    assert Store.open(out).grid.nside == 4


def test_a_store_that_appears_before_the_lock_is_held_is_kept(tmp_path, monkeypatch):
    paths, workspace = written(tmp_path, clean()), resumable.workspace
    theirs = ingest(paths, tmp_path / "theirs.zarr", "H4").path

    def after_another_ingest(out):
        theirs.rename(out)
        return workspace(out)

    monkeypatch.setattr(resumable, "workspace", after_another_ingest)
    with pytest.raises(InputError, match="already exists"):
        ingest(paths, tmp_path / "out.zarr", "H2")
    assert Store.open(tmp_path / "out.zarr").grid.nside == 4


def test_two_hourly_sampling_and_daily_means(tmp_path, caplog):
    paths = written(tmp_path, clean(times=HOURLY[1:])[["msl"]])
    hourly = ingested(tmp_path, *paths)
    assert_same(ingested(tmp_path, *paths, every="2h"), hourly.sel(time=HOURLY[2::2]))
    means = hourly.sel(time=HOURLY[12:]).resample(time="1D").mean()
    assert_same(
        ingested(tmp_path, *paths, daily_mean=True, period="2020-01-31/2020-02-01"),
        means.isel(time=[0]),
    )
    assert "skipped 1 day" in caplog.text
    ingest(paths, tmp_path / "out.zarr", append=True)
    assert_same(opened(tmp_path / "out.zarr"), means)


def test_memory_does_not_grow_with_ten_times_the_length(tmp_path):
    def peak(count):
        data = clean(np.linspace(90, -90, 91), np.arange(0, 360, 2.0), HOURLY[:count])[["t"]]
        paths = written(tmp_path, data)
        tracemalloc.start()
        ingest(paths, tmp_path / "out.zarr", "H32", overwrite=True)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(60) < 1.2 * peak(6)


@pytest.mark.parametrize("options", [{}, {"convention": "cf"}])
def test_xdggs_finds_each_cell_where_its_value_belongs(expected, options):
    xdggs = pytest.importorskip("xdggs", reason="needs the dev extra")
    centres = xdggs.decode(expected, **options).dggs.cell_centers()
    np.testing.assert_allclose(pattern(centres.latitude, centres.longitude), at_cells(), atol=1e-9)


def test_a_store_is_an_input_like_any_other(tmp_path, expected):
    fine = ingest(written(tmp_path, clean()), tmp_path / "fine.zarr", "H8", method="conservative")
    assert_same(ingested(tmp_path, fine.path), expected, 1e-4)


def test_a_latitude_longitude_store_has_the_asked_grid(tmp_path):
    found = ingested(tmp_path, clean(), grid="30", method="bilinear")[PRESSURE]
    np.testing.assert_array_equal(found.latitude, np.arange(-90, 91, 30))
    np.testing.assert_allclose(found, clean().msl[:, ::-3, ::3], rtol=1e-7)


def test_a_store_that_another_tool_rewrote_reads_the_same(tmp_path, expected):
    expected.drop_encoding().isel(level=[1, 0]).to_zarr(
        tmp_path / "z", zarr_format=3, consolidated=False
    )
    ingested(tmp_path, clean())
    np.testing.assert_array_equal(
        *(Store.open(tmp_path / name).read([3, 0]) for name in ("z", "out.zarr"))
    )


def test_a_store_that_lost_a_chunk_says_so(tmp_path):
    ingested(tmp_path, clean())
    (tmp_path / "out.zarr/temperature/2.0.0").write_bytes(b"cut")
    with pytest.raises(InputError, match="cut short"):
        Store.open(tmp_path / "out.zarr").read([2])
