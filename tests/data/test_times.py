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
