import re
import shutil

import numpy as np
import pytest

from pear_jax.cli.main import main
from pear_jax.ingestion import inspection
from pear_jax.ingestion.inspection import inspect
from tests.ingestion.files import TIMES, clean, ingested, written

HOUR = np.timedelta64(1, "h")
SERIES = TIMES[0] + np.arange(0, 48, 6).astype("timedelta64[h]")


@pytest.fixture
def info(capsys):
    def run(*arguments):
        assert main(["info", *map(str, arguments)]) == 0
        return capsys.readouterr().out

    return run


def test_a_file_and_its_store_are_described(tmp_path, info):
    ingested(tmp_path, clean(times=SERIES))
    file, store = info(tmp_path / "part0.nc"), info(tmp_path / "out.zarr")
    for text in ("NetCDF 4", "temperature (as t)", "19 x 36 latitude-longitude"):
        assert text in file
    for text in ("store (format 1)", "HEALPix nside 4"):
        assert text in store
    for text in ("500, 850 hPa", "8, 2020-01-31T12:00/2020-02-02T06:00, every 6h", "Nothing looks"):
        assert text in file and text in store


def changed(index, change):
    data = clean(times=SERIES)[["t"]]
    data.t[index] = change(data.t.values[index])
    return data


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (
            clean(times=np.delete(SERIES, 2)),
            "gap in time between 2020-01-31T18:00 and 2020-02-01T06",
        ),
        (
            changed(np.s_[2, 0, :, :9], lambda _: np.nan),
            "25% of temperature at 500 hPa on 2020-02-01T00",
        ),
        (
            changed(np.s_[:, 1, 0, 0], lambda _: 400),
            "850 hPa on 2020-01-31T12:00 has the implausible",
        ),
        (changed(np.s_[:, 1], lambda t: t - 273.15), "contradicts its unit"),
        (changed(np.s_[3, 1], lambda t: t[::-1]), "850 hPa on 2020-02-01T06:00 jumps"),
        (changed(np.s_[7, 0], lambda t: t + 20), "500 hPa on 2020-02-02T06:00 jumps"),
        (clean().sel(latitude=slice(60, 0)), "each of msl, z, t, q is regional"),
    ],
)
def test_what_looks_wrong_is_flagged(tmp_path, data, fault):
    problems = inspect(written(tmp_path, data)).problems
    assert fault in problems[0]
    assert len(problems) == 1 or "implausible" in fault


def with_array(name, dims, values):
    return clean()[["msl"]].assign({name: (dims, values)})


@pytest.mark.parametrize(
    ("datasets", "fault"),
    [
        ([clean(times=np.insert(SERIES, 1, SERIES[0] + HOUR))[["msl"]]], "are 1h apart, and most"),
        ([clean()[["msl"]], clean(times=TIMES[:3])[["t"]]], "at 500 hPa lacks 1 of the 4 times"),
        (
            [clean().t.sel(level=[500]), clean().t.sel(level=[850])[1:]],
            "at 850 hPa lacks 1 of the 4 times, first 2020-01-31T12:00",
        ),
        ([with_array("ice", ("row", "column"), np.ones((5, 7)))], "skipped ice in .*no latitudes"),
        ([clean()[["msl"]].isel(time=0, drop=True)], "has no time.*--time"),
        ([clean()[["msl"]].expand_dims(number=[0, 1])], "members 0, 1.*--member"),
        ([clean()[["t", "z"]], clean().t.assign_coords(level=[600, 700])], "skipped 600, 700 hPa"),
        ([clean()[["msl"]], clean()[["msl"]] + 100], "given twice.* disagree by up to 100"),
        ([clean()[["msl"]], clean(np.linspace(90, -90, 10))[["msl"]]], "twice.* grids differ"),
        ([clean()[["msl"]].assign_coords(time=TIMES[[0, 1, 1, 2]])], "twice.* mend its times"),
    ],
)
def test_what_an_ingest_would_skip_or_refuse_is_flagged(tmp_path, datasets, fault):
    report = str(inspect(written(tmp_path, *datasets)))
    assert re.search(f"warning: .*{fault}", report)
    assert "Nothing looks wrong" not in report


def test_repeats_that_agree_or_that_a_flag_settles_are_no_fault(tmp_path):
    data = clean()[["msl"]]
    assert inspect(written(tmp_path, data, data.sortby("latitude"))).problems == []
    paths = written(tmp_path, data.expand_dims(step=np.array([0, 6]) * HOUR))
    (problem,) = inspect(paths).problems
    assert problem.endswith("like --forecast-step 0h.")
    assert inspect(paths, forecast_step="0h").problems == []


def test_a_skipped_file_and_unread_values_get_no_all_clear(tmp_path, monkeypatch):
    (path,) = written(tmp_path, clean()[["msl"]])
    (tmp_path / "part1.dat").write_text("Some other format.")
    assert "warning: skipped " + str(tmp_path / "part1.dat") in str(inspect(tmp_path))
    monkeypatch.setattr(inspection, "_SCAN_BYTES", 5000)
    assert str(inspect(path)).endswith("The part that was read shows no fault.")


def test_rounding_in_a_steady_field_is_no_jump(tmp_path):
    data = clean(times=SERIES)[["msl"]]
    data.msl[:] = data.msl.values[0]
    data.msl[3] += 0.1
    assert inspect(written(tmp_path, data)).problems == []


def test_real_weather_raises_no_alarm(real_data):
    assert inspect(real_data / "era5-winter/*.zarr").problems == []


def test_a_run_is_described_and_its_damage_flagged(wave_run, tmp_path, info):
    assert "Nothing looks wrong" in info(wave_run.path)
    run = shutil.copytree(wave_run.path, tmp_path / "run")
    (run / "checkpoints/60").rename(run / "checkpoints/50")
    shutil.rmtree(run / "checkpoints/50/training")
    text = info(run)
    for part in ("HEALPix nside 8", "checkpoints/50 cannot be read", "at step 50 of 60"):
        assert part in text
