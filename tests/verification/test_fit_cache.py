import os
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

from pear_jax.data.fields import Fields
from pear_jax.data.regridded_states import RegriddedStates
from pear_jax.data.store import Store
from pear_jax.data.store_writer import StoreWriter
from pear_jax.data.times import Period
from pear_jax.grids import LatLonGrid
from pear_jax.verification.baselines import fit_cache
from pear_jax.verification.baselines.climatology import Climatology, fit_climatology
from pear_jax.verification.baselines.ridge import fit_ridge
from tests.verification.worlds import FIELDS, GRID, make_store, red_noise, times_from

pytestmark = pytest.mark.usefixtures("empty_cache")
TIMES, VALUES = times_from("2001-01-01", 12), red_noise(12)


@pytest.fixture
def path(tmp_path):
    return make_store(tmp_path / "s.zarr", TIMES, VALUES).path


def mean(path, times=TIMES, grid=GRID, fields=FIELDS):
    return fit_climatology(RegriddedStates(Store.open(path), grid, fields), times).at(0)


def assert_mean(found, values):
    np.testing.assert_allclose(found, values.mean(axis=0, dtype=float), rtol=1e-7)


def test_a_second_fit_reads_nothing_even_after_appending(path, reads):
    first = mean(path)
    assert len(reads) == len(set(reads)) == 2 * 12
    writer = StoreWriter(Store.open(path), FIELDS)
    writer.append(TIMES[-1:] + 1, VALUES[:1])
    writer.commit()
    np.testing.assert_array_equal(mean(path), first)
    np.testing.assert_array_equal(mean(path, fields=Fields(FIELDS.surface)), first[:1])
    assert len(reads) == 2 * 12


def test_other_times_levels_and_grids_have_fits_of_their_own(path):
    assert_mean(mean(path, TIMES[:6]), VALUES[:6])
    assert_mean(mean(path, TIMES[6:]), VALUES[6:])
    for row, level in enumerate(FIELDS.levels, start=1):
        assert_mean(mean(path, fields=Fields((), FIELDS.upper, (level,))), VALUES[:, [row]])
    one, other = (mean(path, grid=LatLonGrid((-edge, 0.0, edge), 4)) for edge in (50.0, 70.0))
    assert not np.array_equal(one, other)


def test_a_rewritten_chunk_is_noticed_even_if_its_date_is_put_back(path, reads):
    mean(path)
    chunk, changed = path / "2m_temperature" / "5.0", VALUES.copy()
    before = chunk.stat()
    changed[5, 0] += 12
    chunk.write_bytes(changed[5, 0].tobytes())
    os.utime(chunk, ns=(before.st_atime_ns, before.st_mtime_ns))
    reads.clear()
    assert_mean(mean(path), changed)
    assert {name for name, _ in reads} == {"2m_temperature"}


def test_a_replaced_store_is_noticed(path):
    mean(path)
    make_store(path, TIMES, VALUES + 1, overwrite=True)
    assert_mean(mean(path), VALUES + 1)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_that_another_tool_rechunked_is_watched_too(path, tmp_path, reads, zarr_format):
    other = tmp_path / "other.zarr"
    dataset = xr.open_zarr(path, chunks=None).drop_encoding()
    encoding = {"2m_temperature": {"chunks": (4, 16)}}
    dataset.to_zarr(other, zarr_format=zarr_format, consolidated=False, encoding=encoding)
    mean(other, TIMES[8:])
    reads.clear()
    assert_mean(mean(other, TIMES[8:]), VALUES[8:])
    assert not reads
    changed = VALUES.copy()
    changed[9, 0] = zarr.open_array(other / "2m_temperature", mode="r+")[9] = 300
    assert_mean(mean(other, TIMES[8:]), changed[8:])


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b"1234" + b[4:]])
def test_a_damaged_entry_is_fitted_and_kept_again(path, empty_cache, reads, damage):
    mean(path)
    for entry in empty_cache.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        assert_mean(mean(path), VALUES)
        assert len(reads) == 2 * 2 * 12


def test_a_cache_that_cannot_be_written_is_done_without(path, empty_cache):
    # A file in the folder's way stops root too, which permissions would not.
    empty_cache.parents[1].write_text("")
    assert_mean(mean(path), VALUES)


def test_the_entries_used_longest_ago_make_room(path, empty_cache, reads, monkeypatch):
    monkeypatch.setattr(fit_cache, "_MOST_BYTES", 4 * fit_cache._LEAST_ENTRY_BYTES)
    for count in (3, 4, 3, 5):
        mean(path, TIMES[:count])
        for entry in empty_cache.iterdir():
            os.utime(entry, (0, entry.stat().st_mtime - 10))
    assert len(list(empty_cache.iterdir())) == 4
    reads.clear()
    mean(path, TIMES[:3])
    assert not reads
    mean(path, TIMES[:4])
    assert reads


def test_ridge_is_kept_for_its_own_settings_and_climatology(path, empty_cache, reads):
    states, period = RegriddedStates(Store.open(path), GRID, FIELDS), Period(TIMES[0], TIMES[-1])
    seasonal = Climatology(np.ones((1, 9, 3, GRID.size), "f4"), np.zeros(1, int), "noleap")
    settings = [{}, {"history": 1}, {"penalty": 1.0}, {"climatology": seasonal}]

    def fit(options):
        return fit_ridge(states, period, **options).coefficients

    list(map(fit, settings))
    reads.clear()
    kept = list(map(fit, settings))
    assert not reads
    for options, coefficients in zip(settings, kept, strict=True):
        shutil.rmtree(empty_cache)
        np.testing.assert_array_equal(fit(options), coefficients)
