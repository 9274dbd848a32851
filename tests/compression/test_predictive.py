"""The coder of format 2, on arrays."""

import math

import healpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pear_jax.compression.predictive import entropy, geometry, sweep
from pear_jax.compression.predictive.channels import Target, decode_group, encode_group
from pear_jax.grids import HealpixGrid

GRID = HealpixGrid(8)
SMALLEST, LARGEST = np.float32(1e-45), np.finfo(np.float32).max
ODDITIES = np.array([np.nan, np.inf, -np.inf, LARGEST, -LARGEST, 9.97e36, SMALLEST, -0.0], "f4")


def weather(times, grid=GRID, seed=0):
    """Smooth fields with a standard deviation of 1, which change slowly."""
    points = np.stack(healpy.pix2vec(grid.nside, np.arange(grid.size), nest=True))
    random = np.random.default_rng(seed)
    phases = 3 * random.normal(size=(30, 3)) @ points + random.uniform(0, 7, (30, 1))
    speeds = 0.3 * random.normal(size=(30, 1))
    return np.stack([np.cos(phases + speeds * t).sum(0) / 15**0.5 for t in range(times)])


def round_trip(x, *targets, grid=GRID, means=None):
    x = np.asarray(x, "f4").reshape(len(x), len(targets), grid.size)
    means = means or [None] * len(targets)
    records, errors = encode_group(grid, x, targets, means)
    return decode_group(grid, records, len(x), means), len(records), errors


def assert_within(restored, x, target):
    restored, finite = restored.reshape(x.shape), np.isfinite(x)
    np.testing.assert_array_equal(restored.view("i4")[~finite], x.view("i4")[~finite])
    errors = np.abs(restored[finite].astype(float) - x[finite].astype(float))
    if target.max_error is not None:
        assert errors.max(initial=0) <= target.max_error
    if target.rmse is not None and errors.size:
        assert math.sqrt(np.mean(errors**2)) <= target.rmse


@pytest.mark.parametrize("nside", [1, 2, 16])
def test_integer_positions_are_healpys(nside):
    expected = np.stack(healpy.pix2vec(nside, np.arange(12 * nside**2), nest=True), axis=-1)
    np.testing.assert_allclose(geometry.positions(HealpixGrid(nside)) / 2**24, expected, atol=2e-7)


def test_stencils_agree_with_kriging_in_floats_and_with_known_slopes():
    shape = geometry.geometry(GRID)
    points = np.stack(healpy.pix2vec(8, shape.order, nest=True), axis=-1)
    last, (reach, noise_bits) = shape.passes[-1], geometry._COVARIANCES[0]
    for row in range(0, 192, 7):
        stencil, own = last.smooth.matrix[[row]], points[last.cells][row]
        near = points[stencil.indices]
        distances = np.linalg.norm(points[: last.cells.start] - own, axis=1)
        assert distances[stencil.indices].max() <= np.sort(distances)[len(near) - 1] + 1e-6
        covariance = 1 / (1 + 64 * np.square(near[:, None] - [*near, own]).sum(-1) / reach)
        system = np.pad(
            covariance[:, :-1] + np.eye(len(near)) / 2**noise_bits,
            (0, 1),
            "constant",
            constant_values=1,
        )
        system[-1, -1] = 0
        expected = np.linalg.solve(system, [*covariance[:, -1], 1])[:-1]
        np.testing.assert_allclose(stencil.data / 2**14, expected, atol=1e-3)
    x, y, _ = (8e6 * points.T[:, None]).astype(int)
    assert np.corrcoef(shape.east(y), x / np.hypot(x, y))[0, 1] > 0.98


@pytest.mark.parametrize("length", [*range(1, 20), 64, 65, 66])
def test_every_time_is_coded_once_and_only_kept_times_are_looked_at(length):
    batches = list(sweep.batches(length))
    assert sorted(np.concatenate([batch.times for batch in batches])) == list(range(length))
    kept = [time for batch in batches if batch.gap > 1 for time in batch.times]
    assert len({(time + 1) // 2 for time in kept}) == len(kept)
    assert length == 1 or 0 in kept


def test_integers_of_every_size_come_back_in_any_context():
    random, writer = np.random.default_rng(0), entropy.IntegerWriter()
    values = random.integers(-entropy.LARGEST, entropy.LARGEST, (3, 999)) >> np.arange(999) % 34
    values[0, :2] = entropy.LARGEST, -entropy.LARGEST
    contexts = entropy.contexts_of(2 ** random.integers(0, 50, (3, 999)) - 3)
    for pair in zip(values, contexts, strict=True):
        writer.write(*pair)
    reader = entropy.IntegerReader(writer.finish())
    np.testing.assert_array_equal([reader.read(999, row) for row in contexts], values)


def test_the_stream_is_the_documented_range_code():
    """Decoded with Python's integers alone, so a constriction that rounds otherwise is noticed."""
    values = np.random.default_rng(0).laplace(0, 9, (4, 50)).astype(int)
    writer = entropy.IntegerWriter()
    for row in values:
        writer.write(row, 30)
    words = iter([*np.frombuffer(writer.finish(), "<u4").tolist(), 0, 0])
    point, width = next(words) << 32 | next(words), 2**64 - 1

    def symbol(frequencies):
        nonlocal point, width
        edges, scale = [0, *np.cumsum(frequencies).tolist()], width >> 24
        found = int(np.searchsorted(edges, point // scale, "right")) - 1
        point, width = point - scale * edges[found], scale * (edges[found + 1] - edges[found])
        if width < 2**32:
            point, width = point << 32 | next(words), width << 32
        return found

    def value(token):
        bits = 0 if token < 8 else token // 2 - 2
        raw = symbol([2**23 >> bits] * (2 << bits))
        magnitude = (token if token < 8 else (2 + token % 2) << bits) + raw // 2
        return -magnitude if raw % 2 else magnitude

    counts = entropy._prior_counts()[30].copy()
    for row in values:
        frequencies = counts * (2**24 - 68) // counts.sum() + 1
        frequencies[0] += 2**24 - frequencies.sum()
        tokens = [symbol(frequencies) for _ in row]
        assert [token and value(token) for token in tokens] == row.tolist()
        counts += 1024 * np.bincount(tokens, minlength=68)


@settings(derandomize=True, deadline=None, max_examples=120)
@given(
    seed=st.integers(0, 999),
    times=st.integers(1, 4),
    size=st.integers(-46, 38),
    centre=st.sampled_from([0, 1, -1e3, 1e7]),
    error=st.floats(-11, 3),
    oddities=st.sampled_from([0, 0.02, 0.5, 1]),
    kind=st.sampled_from(["smooth", "noise", "constant", "tails", "bits"]),
    limits=st.sampled_from([(1, None), (None, 1), (1, 0.45)]),
)
def test_the_errors_hold_for_any_floats(seed, times, size, centre, error, oddities, kind, limits):
    grid, random = HealpixGrid(2), np.random.default_rng(seed)
    noise = random.normal(size=(times, grid.size))
    shapes = {"smooth": weather(times, grid), "constant": 0 * noise, "tails": np.exp(12 * noise)}
    with np.errstate(over="ignore"):
        x = ((shapes.get(kind, noise) + centre) * 10.0**size).astype("f4")
    if kind == "bits":
        x = random.integers(0, 2**32, x.shape, "u4").view("f4")
    x = np.where(random.random(x.shape) < oddities, random.choice(ODDITIES, x.shape), x)
    target = Target(*(share and share * 10.0 ** (size + error) for share in limits))
    assert_within(round_trip(x, target, grid=grid)[0], x, target)


@pytest.mark.parametrize("spacings", [0.3, 0.5, 0.99, 1, 1.5, 2.49, 7.6])
def test_a_bound_holds_near_the_resolution_of_float32(spacings):
    x, target = (2**17 + 9 * weather(2)).astype("f4"), Target(spacings * 2**-6)
    assert_within(round_trip(x, target)[0], x, target)


@pytest.mark.parametrize("target", [Target(), Target(0), Target(rmse=0), Target(1e-300)])
def test_no_error_keeps_every_value(target):
    x = (1e5 + 1e3 * weather(3)).astype("f4")
    x[1, : ODDITIES.size] = ODDITIES
    restored, size, _ = round_trip(x, target)
    assert restored.tobytes() == x.tobytes() and size < 0.7 * x.nbytes


def test_noise_takes_little_more_than_its_entropy():
    x = np.random.default_rng(0).normal(size=(17, GRID.size))
    entropy_bytes = x.size * math.log2(math.sqrt(2 * math.pi * math.e) / 0.2) / 8
    assert entropy_bytes < round_trip(x, Target(0.1))[1] < 1.1 * entropy_bytes


@pytest.mark.parametrize("times", [1, 17])
def test_an_rmse_is_used_up(times):
    x = weather(times).astype("f4")
    restored = round_trip(x, Target(rmse=0.07))[0]
    assert 0.93 * 0.07 < np.sqrt(np.mean((restored[:, 0] - x) ** 2)) <= 0.07


def test_earlier_times_other_channels_and_the_mean_are_used():
    pattern, other = np.random.default_rng(0).normal(size=(2, 1, GRID.size))
    target = Target(0.05)
    once = round_trip(pattern, target)[1]
    assert round_trip(pattern.repeat(9, axis=0), target)[1] < 2 * once
    assert round_trip(pattern, target, means=[pattern[0]])[1] < 0.7 * once
    three = np.stack([pattern, other, other - pattern], axis=1)
    assert round_trip(three, target, target, target)[1] < 2.75 * once


def test_missing_and_fill_values_cost_little_and_rain_stays_positive():
    x = np.maximum(weather(9), 0).astype("f4")
    whole = round_trip(x, Target(0.01))[1]
    x[:, 100:300], x[:, 500:550] = np.nan, 9.97e36
    restored, size, errors = round_trip(x, Target(0.01))
    assert_within(restored, x, Target(0.01))
    assert size < whole and np.nanmin(restored) == 0 and errors[2] == 9 * 568


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 10**4), st.integers(1, 255))
def test_changed_records_give_an_error_or_the_same_values(place, change):
    grid, x = HealpixGrid(1), np.float32([[[np.nan, *range(11)], range(12)]])
    records = bytearray(encode_group(grid, x, [Target(0.1)] * 2, [None] * 2)[0])
    expected = decode_group(grid, bytes(records), 1, [None] * 2)
    records[place % len(records)] ^= change
    try:
        restored = decode_group(grid, bytes(records), 1, [None] * 2)
    except ValueError:
        return
    np.testing.assert_array_equal(restored, expected)
