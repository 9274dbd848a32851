"""Appending to a store from a folder that grows, and writing several grids at once."""

import logging

import numpy as np
import pytest
import xarray as xr

from benchmarks.sources import times_from, weatherbench_dataset
from pear_jax.cli.main import main
from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter
from pear_jax.data.times import HOUR, parse_time
from pear_jax.errors import InputError
from pear_jax.ingestion import destination, selection
from pear_jax.ingestion.cleaning import Cleaner
from pear_jax.ingestion.ingest import ingest
from pear_jax.ingestion.readers import sources
from pear_jax.ingestion.readers.series import Contents, Series, Unusable
from tests.ingestion.files import clean, written

DATA = clean(times=times_from("2020-02-01", 16))[["msl", "t"]]
STATICS = ("geopotential_at_surface", "land_sea_mask")


def add_days(folder, *days, scale=1, names=DATA):
    """A file for each day and variable."""
    folder.mkdir(exist_ok=True)
    for day in days:
        for name in names:
            part = DATA[[name]].isel(time=slice(4 * day, 4 * day + 4)) * scale
            part.to_netcdf(folder / f"{day}_{name}.nc")
    return folder


def values(store):
    store = Store.open(store)
    return store.read(range(store.times.size))


@pytest.fixture
def seen(monkeypatch):
    """The days of the files that are indexed, and the times that are read."""
    seen = {"days": set(), "times": set()}
    format_of, read = sources.format_of, Cleaner.read

    def indexing(path):
        seen["days"].add(path.name[0])
        return format_of(path)

    def reading(self, series, time, *arguments):
        seen["times"].add(int(series.times[time] - parse_time("2020-02-01")) // (6 * HOUR))
        return read(self, series, time, *arguments)

    def start():
        monkeypatch.setattr(sources, "format_of", indexing)
        monkeypatch.setattr(Cleaner, "read", reading)
        return seen

    return start


@pytest.mark.parametrize("options", [{}, {"daily_mean": True}, {"every": "24h"}])
def test_an_append_reads_only_the_new_times(tmp_path, seen, options):
    folder, out = add_days(tmp_path / "in", 0, 1, 2), tmp_path / "out"
    ingest(folder, out, "H2", **options)
    whole = ingest(add_days(folder, 3), tmp_path / "whole", "H2", **options)
    found = seen()
    np.testing.assert_array_equal(values(ingest(folder, out, append=True)), values(whole))
    assert found["days"] == {"2", "3"}
    assert min(found["times"]) == 12
    found["times"].clear()
    np.testing.assert_array_equal(values(ingest(folder, out, append=True)), values(whole))
    assert not found["times"]


@pytest.mark.parametrize("options", [{}, {"daily_mean": True}, {"every": "24h"}])
def test_a_changed_old_file_is_compared(tmp_path, seen, options):
    folder, out = add_days(tmp_path / "in", 0, 1, 2), tmp_path / "out"
    ingest(folder, out, "H2", **options)
    add_days(folder, 0, names=["t"], scale=1.001)
    with pytest.raises(InputError, match=r"already has temperature .* 2020-02-01T00:00"):
        ingest(folder, out, append=True)
    add_days(folder, 0, names=["t"])
    found = seen()
    ingest(folder, out, append=True)
    assert max(found["times"]) < 4


def test_a_store_without_a_record_is_compared_once(tmp_path, seen):
    folder, out = add_days(tmp_path / "in", 0, 1), tmp_path / "out"
    ingest(folder, out, "H2")
    (out / "time/.sources").unlink()
    found = seen()
    ingest(add_days(folder, 2), out, append=True)
    assert found["times"] == set(range(12))
    found["times"].clear()
    ingest(add_days(folder, 3), out, append=True)
    assert found["times"] == set(range(12, 16))


def test_a_source_that_grows_is_compared_at_its_ends(tmp_path, seen):
    ingest(written(tmp_path, DATA.isel(time=slice(14))), tmp_path / "out", "H2")
    found = seen()
    assert ingest(written(tmp_path, DATA), tmp_path / "out", append=True).times.size == 16
    assert found["times"] == {0, 13, 14, 15}


def test_times_that_a_period_left_out_are_not_forgotten(tmp_path):
    folder, out = add_days(tmp_path / "in", 0, 1, 2), tmp_path / "out"
    ingest(folder, out, "H2", period="2020-02-01T06/2020-02-02T06")
    with pytest.raises(InputError, match="2020-02-01T00:00 is before the end"):
        ingest(folder, out, append=True)
    assert ingest(folder, out, append=True, period="2020-02-02/2021").times.size == 11


@pytest.mark.parametrize("append", [False, True])
@pytest.mark.parametrize(
    ("owner", "step", "call"), [(StoreWriter, "append", 4), (destination.Destination, "commit", 2)]
)
def test_several_grids_resume(tmp_path, monkeypatch, capsys, append, owner, step, call):
    folder, outs = add_days(tmp_path / "in", 0), [tmp_path / "a", tmp_path / "b"]
    command = ["ingest", f"--out={outs[0]}", "--grid=H2", "--out", str(outs[1]), str(folder)]
    command += ["--grid", "30"]
    if append:
        assert main(command) == 0
        command.append("--append")
    add_days(folder, 1)
    working, calls = getattr(owner, step), []

    def failing(*arguments):
        calls.append(step)
        if len(calls) == call:
            raise OSError(28, "No space left on device")
        working(*arguments)

    monkeypatch.setattr(owner, step, failing)
    assert main(command) == 2
    assert main(command) == 0
    assert "Resuming after" in capsys.readouterr().err
    for out, grid in zip(outs, ["H2", "30"], strict=True):
        np.testing.assert_array_equal(values(out), values(ingest(folder, tmp_path / grid, grid)))


@pytest.mark.parametrize(
    ("outs", "grids", "cause"),
    [
        (["a", "b"], ["H2"], "2 stores for 1 grid"),
        (["a", "a"], ["H2", "H4"], "another --out"),
        (["a", "a/b"], ["H2", "H4"], "another --out"),
    ],
)
def test_stores_and_grids_come_in_distinct_pairs(tmp_path, outs, grids, cause):
    with pytest.raises(InputError, match=cause):
        ingest(written(tmp_path, DATA), [tmp_path / out for out in outs], grids)


def test_the_preset_takes_the_static_fields_that_there_are(tmp_path, caplog):
    def lite(data, out, **options):
        return ingest(written(tmp_path, data), tmp_path / out, "10", preset="era5-lite", **options)

    data = weatherbench_dataset(times_from("2007-01-01", 2, hours=24))
    found = lite(data, "both").read_static(STATICS).reshape(2, 19, 36)
    np.testing.assert_array_equal(found, [data[name][::-1] for name in STATICS])

    assert lite(data.drop_vars(STATICS).isel(time=[0]), "none").statics == ()
    grown = lite(data, "none", append=True)
    assert (grown.statics, grown.times.size) == ((), 2)

    data["land_sea_mask"] = data.land_sea_mask.where(data.latitude > 0)
    # As in ARCO-ERA5, whose times start before its values.
    data = data.reindex(time=times_from("2006-12-31", 3, hours=24))
    data[STATICS[0]] = data[STATICS[0]].where(data.time.dt.year > 2006)
    with caplog.at_level(logging.WARNING, "pear_jax"):
        assert lite(data, "one").statics == STATICS[:1]
    assert "skipped land_sea_mask" in caplog.text


def test_the_record_of_sources_does_not_trouble_xarray(tmp_path, recwarn):
    store = ingest(written(tmp_path, DATA), tmp_path / "out", "H2")
    recwarn.clear()
    xr.open_zarr(store.path, consolidated=False, chunks=None)
    assert (store.path / "time/.sources").exists() and not recwarn


def test_choosing_variables_looks_at_each_series_a_few_times():
    class Counted(list):
        passes = 0

        def __iter__(self):
            Counted.passes += 1
            return super().__iter__()

    files = [f"{number}.nc" for number in range(50)]
    series = Counted(Series(file, "x", "x", None, None, None, np.arange(1)) for file in files)
    unusable = [Unusable(file, "y", "y", "is regional.") for file in files]
    chosen = selection.select(Contents(series, unusable), ["x"], None, selection.Reading())
    assert chosen.fields.surface == ("x",)
    assert Counted.passes < 5
