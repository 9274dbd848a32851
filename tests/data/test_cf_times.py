import numpy as np
import pytest
import xarray as xr

from pear_jax.data.cf_times import decode_times
from pear_jax.errors import InputError
from tests.ingestion.files import clean, ingested, written


def dates(numbers, units):
    return decode_times(np.asarray(numbers), units, "standard")[0].astype("M8[s]")


@pytest.mark.parametrize(
    "units",
    [
        *("hours since 2020-01-31 06", "hours since 2020-1-31 6:0:0.0", "h since 2020-01-31T06Z"),
        *("Hours Since 2020-01-31  06:00", "hours after 20200131T060000", "hr @ 20200131 0600"),
        *("hours since 2020-01-31 00:00:00 -6:00", "hours since 2020-01-31 00:00 -6"),
        *("hours since 2020-01-31 11:30:00+0530", "hours since 2020-01-31 06:00:00 0:00"),
        *("hours since 2020-01-31_06:00:00", "hours from 2020-01-31 06:00:00 UTC"),
        "hours since 2020-01-31 05:59:59.9",
    ],
)
def test_no_part_of_a_reference_time_is_dropped(units):
    assert dates([1], units) == np.datetime64("2020-01-31T07")


@pytest.mark.parametrize("reference", ["2020-01-31 06:00 EST", "2020-01-31 6pm", "31-Jan-2020"])
def test_a_reference_time_is_refused_if_a_part_is_not_understood(reference):
    with pytest.raises(ValueError, match="not understood"):
        dates([1], f"hours since {reference}")


def test_the_standard_calendar_is_julian_before_1582():
    """NCEP's reanalysis starts at this hour."""
    assert dates([17067072], "hours since 1-1-1 00:00:0.0") == np.datetime64("1948-01-01")


@pytest.mark.parametrize("minutes", [60, 30, 10, 180])
@pytest.mark.parametrize(
    "rounding", [np.float32, lambda x: np.float32(x).astype(float), lambda x: x.round(3)]
)
def test_rounded_floats_become_the_times_that_were_meant(minutes, rounding):
    meant = np.datetime64("2020-01-01", "s") + np.arange(48) * np.timedelta64(minutes, "m")
    days = (meant - np.datetime64("1980-01-01")) / np.timedelta64(1, "D")
    np.testing.assert_array_equal(dates(rounding(days), "days since 1980-01-01"), meant)


def test_exact_times_off_the_hour_stay():
    assert dates([3601.0], "seconds since 2020-01-01") == np.datetime64("2020-01-01T01:00:01")
    assert dates([0.1], "days since 2020-01-01") == np.datetime64("2020-01-01T02:24")


@pytest.mark.parametrize(
    ("numbers", "units"),
    [
        (np.array([2020013106, 2020013112]), None),
        (np.array([202001310600, 202001311200]), "YYYYMMDDHHMM"),
        (np.array([20200131.25, 20200131.5]), "day as %Y%m%d.%f"),
        (np.array(["2020-01-31T06", "2020-01-31 12:00"]), None),
        (np.array([0, 6], "f4"), "hours since 2020-01-31 6"),
    ],
)
def test_files_with_such_times_are_ingested(tmp_path, numbers, units):
    time = xr.Variable("time", numbers, {"units": units} if units else {})
    files = written(tmp_path, clean().isel(time=[0, 1]).assign_coords(time=time))
    expected = np.array(["2020-01-31T06", "2020-01-31T12"], "M8[s]")
    np.testing.assert_array_equal(ingested(tmp_path, *files)["time"], expected)


def test_seconds_without_units_are_not_taken_for_dates(tmp_path):
    files = written(
        tmp_path, clean().isel(time=[0, 1]).assign_coords(time=[1577836800, 1577858400])
    )
    with pytest.raises(InputError, match="times without units"):
        ingested(tmp_path, *files)
