import contextlib
import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pear_jax.data import times
from pear_jax.errors import InputError


@pytest.mark.parametrize(
    ("text", "calendar", "expected"),
    [
        ("2020-02-01/2020-02-29", times.GREGORIAN, "2020-02-01T00:00/2020-02-29T23:59:59"),
        ("2007/2017", times.GREGORIAN, "2007-01-01T00:00/2017-12-31T23:59:59"),
        ("2020-02", "360_day", "2020-02-01T00:00/2020-02-30T23:59:59"),
        ("2020-12-31T06/2020-12-31 18:30", "noleap", "2020-12-31T06:00/2020-12-31T18:30"),
    ],
)
def test_periods_include_both_ends(text, calendar, expected):
    assert times.Period.parse(text, calendar).format(calendar) == expected


@pytest.mark.parametrize("text", ["01/02/2020", "2021-02-29", "2020-03/2020-02", "", "2020/"])
def test_unclear_periods_are_refused(text):
    with pytest.raises(InputError):
        times.Period.parse(text)


def test_seconds_agree_with_numpy():
    assert times.parse_time("1959-01-02T03") == np.datetime64("1959-01-02T03", "s").astype(int)


@pytest.mark.parametrize("calendar", [times.GREGORIAN, "noleap", "360_day"])
def test_dates_round_trip(calendar):
    seconds = np.array([-(10**9), 0, 10**10])
    back, found = times.from_dates(times.to_dates(seconds, calendar))
    assert (back.tolist(), found) == (seconds.tolist(), calendar)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.sets(st.integers(0, 30)), st.integers(1, 4), st.integers(1, 4))
def test_sequences_are_exactly_the_unbroken_runs(present, step, length):
    ordered = np.array(sorted(present), int)
    runs = [[first + step * offset for offset in range(length)] for first in ordered]
    found = ordered[times.find_sequences(ordered, step, length)]
    assert found.tolist() == [run for run in runs if present.issuperset(run)]


SIX = int(np.datetime64("2020-01-31T06", "s").astype(int))


@pytest.mark.parametrize(
    "text",
    [
        *("2020013106", "202001310600", "20200131T06", "20200131T060000Z", "2020/01/31 06:00"),
        *("2020/1/31 6", "2020-01-31T06:00:00+00:00", "2020-01-31 08:30+02:30", "2020-01-31t06z"),
        *("2020-01-30T23:00-0700", "2020-01-31\u00a006 UTC", 2020013106),
        np.datetime64("2020-01-31T06", "ns"),
        datetime.datetime(2020, 1, 31, 6, tzinfo=datetime.UTC),
    ],
)
def test_every_spelling_gives_the_same_time(text):
    assert times.parse_time(text) == SIX
    assert times.Period.parse(text) == times.Period(SIX, SIX)
    assert times.Period.parse(f"2020/01/31/{text}") == times.Period(SIX - 6 * 3600, SIX)


@pytest.mark.parametrize("text", ["20200131", "2020/01/31", "20200131/20200131", 20200131])
def test_a_bare_date_is_a_whole_day(text):
    assert times.Period.parse(text) == times.Period.parse("2020-01-31T00/2020-01-31T23:59:59")


def test_numpys_durations_are_read():
    assert times.parse_duration(np.timedelta64(6, "h").astype("m8[ns]")) == 6 * 3600


PIECES = ["2020", "0000", "9999", "12", "02", "30", "6", "9" * 400, *"-/:TZ+. dh\u0663", "min"]


@settings(derandomize=True, deadline=None, max_examples=500)
@given(
    st.text(max_size=12) | st.lists(st.sampled_from(PIECES), max_size=9).map("".join),
    st.sampled_from([times.GREGORIAN, "360_day", "noleap", "julian"]),
)
def test_any_text_gives_a_usable_value_or_an_input_error(text, calendar):
    with contextlib.suppress(InputError):
        period = times.Period.parse(text, calendar)
        assert period.start <= period.end and period.format(calendar)
    with contextlib.suppress(InputError):
        assert np.int64(times.parse_duration(text)) > 0
