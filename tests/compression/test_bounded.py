"""`pear compress --max-error` and `--rmse`, between stores and files."""

import dataclasses
import json
import os
import shutil
import struct
import subprocess
import sys
import tracemalloc
import zlib
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from pear_jax.cli.main import main
from pear_jax.compression import bounded, grouped_file
from pear_jax.compression.stores import compress, decompress
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.errors import InputError
from pear_jax.grids import LatLonGrid
from pear_jax.runs.run import Run
from tests.compression.test_file_format import VALUES
from tests.toys import FIELDS

DAYS = "1970-01-01/1970-01-09"
PRESSURE, WIND = FIELDS.variables


@pytest.fixture(scope="module")
def packed(smooth_store, tmp_path_factory):
    """Three groups of three days."""
    path = tmp_path_factory.mktemp("bounded") / "fields.pfs"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bounded, "_LONGEST_GROUP", 3)
        errors = {"max_error": {"msl": 50}, "rmse": {"v": 0.5}}
        return path, compress(None, smooth_store, path, period=DAYS, **errors)


def errors_of(restored, store):
    restored = Store.open(restored)
    truth = store.read(np.searchsorted(store.times, restored.times), restored.fields)
    return np.abs(restored.read(range(len(truth))).astype(float) - truth)


def test_a_round_trip_keeps_the_errors_and_the_description(packed, smooth_store, tmp_path):
    path, report = packed
    assert decompress(None, path, tmp_path / "back") == report
    before = xr.open_zarr(smooth_store.path, chunks=None).isel(time=range(9))
    after = xr.open_zarr(tmp_path / "back", chunks=None)
    xr.testing.assert_identical(after.land_sea_mask, before.land_sea_mask)
    xr.testing.assert_identical(after.time, before.time)
    assert before.attrs.items() <= after.attrs.items()
    assert after[PRESSURE].attrs == before[PRESSURE].attrs
    errors = errors_of(tmp_path / "back", smooth_store)
    assert 49 < errors[:, 0].max() == report.errors[PRESSURE].largest <= 50
    assert np.sqrt(np.mean(errors[:, 1:] ** 2)) == pytest.approx(report.errors[WIND].rmse)
    assert 0.46 < report.errors[WIND].rmse <= 0.5
    assert report.ratio == (9 * 3 + 1) * 768 * 4 / path.stat().st_size > 8


def test_the_commands_take_shares_levels_and_variables(smooth_store, tmp_path, capsys):
    file, days = str(tmp_path / "f"), "1970-01-01/1970-01-03"
    command = ["compress", "--data", str(smooth_store.path), "--out", file, "--period", days]
    deviations = smooth_store.read(range(3)).std(axis=(0, 2))

    def largest(*flags):
        assert main([*command, "--overwrite", *flags]) == 0
        assert main(["decompress", file, "--out", str(tmp_path / "back"), "--overwrite"]) == 0
        return errors_of(tmp_path / "back", smooth_store).max(axis=(0, 2))

    expected = [0.02 * deviations[0], 0.1 * deviations[1], 0.3]
    shares = largest("--max-error", "0.1", "msl=2%", "v500=0.3") / expected
    assert ((shares > 0.98) & (shares <= 1)).all()
    assert largest("--max-error", "0.1", "--variables", "v").shape == (2,)
    assert "warning" not in capsys.readouterr().err
    assert (largest("--max-error", "msl=50") > 0).tolist() == [True, False, False]
    assert f"takes far more room: {WIND}" in capsys.readouterr().err


@pytest.mark.parametrize(("error", "warned"), [("50", True), ("msl=50", False), ("200%", False)])
def test_a_bare_number_that_looks_like_units_is_warned_of(
    smooth_store, tmp_path, capsys, error, warned
):
    paths = ["--data", str(smooth_store.path), "--out", str(tmp_path / "f")]
    flags = ["--period", "1970-01-01", "--variables", "msl", "--rmse", error]
    assert main(["compress", *paths, *flags]) == 0
    assert ("times each field's standard deviation" in capsys.readouterr().err) == warned


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing says how closely"),
        ({"max_error": "msl=-1"}, "not a finite number"),
        ({"max_error": "msl"}, "not a finite number"),
        ({"rmse": float("nan")}, "--rmse nan is not"),
        ({"rmse": {"t2m": 1}}, "no variable in .* called 't2m'"),
        ({"rmse": {"v700": 1}}, "called 'v700'"),
        ({"max_error": ["msl=1", f"{PRESSURE}=2"]}, "two values"),
        ({"max_error": "msl=1", "variables": ["v"]}, "leaves it out"),
        ({"max_error": 0.1, "variables": ["v500"]}, "whole variables"),
        ({"max_error": 0.1, "precision": "float16"}, "is for codes"),
        ({"max_error": 0.1, "period": "1999-01-01"}, "has no time"),
    ],
)
def test_bad_requests_are_refused_and_leave_nothing(smooth_store, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        compress(None, smooth_store, tmp_path / "f", **options)
    assert not list(tmp_path.iterdir())


def test_another_kind_of_grid_is_refused(tmp_path):
    with write_store(tmp_path / "s", grid := LatLonGrid.equiangular(4, 8), FIELDS) as writer:
        writer.append(np.arange(1), np.zeros((1, 3, grid.size)))
    with pytest.raises(InputError, match="not on HEALPix"):
        compress(None, tmp_path / "s", tmp_path / "f", max_error=0.1)


def test_a_period_reads_only_its_groups(packed, smooth_store, tmp_path, monkeypatch):
    reads, read, groups = [], grouped_file.read_range, grouped_file.GroupedReader(packed[0]).groups
    monkeypatch.setattr(grouped_file, "read_range", lambda *a: reads.append(a[1:]) or read(*a))
    decompress(None, packed[0], tmp_path / "part", period="1970-01-05/1970-01-06")
    assert (Store.open(tmp_path / "part").times // 86400).tolist() == [4, 5]
    assert errors_of(tmp_path / "part", smooth_store)[:, 0].max() <= 50
    assert [r for r in reads if sum(r) > groups[0].start] == [(groups[1].start, groups[1].size)]
    with pytest.raises(InputError, match="Its times span 1970-01-01"):
        decompress(None, packed[0], tmp_path / "none", period="1971-01-01")


@pytest.mark.parametrize(
    ("harm", "message", "days"),
    [
        ("flip", "group 2 of 3, 1970-01-04.* to 1970-01-06.*checksum", [0, 1, 2, 6, 7, 8]),
        ("cut", "group 3 of 3.*cut short", range(6)),
        ("statics", "the static fields", range(9)),
        ("pad", "9 bytes after its end", range(9)),
    ],
)
def test_damage_is_named_and_the_rest_is_read(packed, tmp_path, capsys, harm, message, days):
    content, reader = bytearray(packed[0].read_bytes()), grouped_file.GroupedReader(packed[0])
    if harm == "cut":
        del content[-9:]
    elif harm == "pad":
        content += bytes(9)
    else:
        content[(reader.groups[1] if harm == "flip" else reader.statics).start + 50] ^= 1
    (file := tmp_path / "f").write_bytes(content)
    with pytest.raises(InputError, match=message):
        decompress(None, file, tmp_path / "back")
    assert list(tmp_path.iterdir()) == [file]
    assert main(["decompress", str(file), "--out", str(tmp_path / "back"), "--skip-damaged"]) == 0
    assert "is damaged there" in capsys.readouterr().err
    assert (Store.open(tmp_path / "back").times // 86400).tolist() == list(days)


def read_blocks(path, content):
    path.write_bytes(content)
    reader = grouped_file.GroupedReader(path)
    if reader.surplus:
        raise ValueError("its end is damaged")
    return reader, [reader.content(reader.statics), *map(reader.group, reader.groups)]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(12, 10**5), st.integers(0, 9), st.binary(max_size=9))
def test_any_change_of_bytes_is_noticed(packed, start, length, replacement):
    whole = packed[0].read_bytes()
    start = max(start % len(whole), 12)
    changed = whole[:start] + replacement + whole[start + length :]
    if changed != whole:
        with pytest.raises(ValueError, match=r"damaged|checksum|cut short"):
            read_blocks(packed[0].with_name("changed"), changed)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.sampled_from([f.name for f in dataclasses.fields(grouped_file.GroupedHeader)]), VALUES)
def test_a_header_with_a_valid_checksum_is_still_checked(packed, key, value):
    whole = packed[0].read_bytes()
    end = 16 + struct.unpack_from("<I", whole, 12)[0]
    text = zlib.compress(
        json.dumps(json.loads(zlib.decompress(whole[16:end])) | {key: value}).encode()
    )
    block = struct.pack("<I", len(text)) + text + struct.pack("<I", zlib.crc32(text))
    with suppress(InputError):
        reader, _ = read_blocks(
            packed[0].with_name("changed"), whole[:12] + block + whole[end + 4 :]
        )
        assert len(reader.groups) == 3 and reader.header.nside in (1, 8)
        assert reader.header.attrs | {"a": 1} and 0 not in reader.header.guided


def test_a_file_needs_the_mean_of_its_run_and_not_the_weights(autoencoder, smooth_store, tmp_path):
    file = tmp_path / "f"
    compress(autoencoder, smooth_store, file, period="1970-01-01/1970-01-02", max_error=0.05)
    other = Run.open(shutil.copytree(autoencoder.path, tmp_path / "other"))
    shutil.rmtree(other.path / "checkpoints")
    assert main(["decompress", str(other.path), str(file), "--out", str(tmp_path / "back")]) == 0
    assert errors_of(tmp_path / "back", smooth_store).max() < 100
    dataclasses.replace(other, time_mean=other.time_mean + 1).save()
    for run, cause in ((None, "none is named"), (other.path, "learned from other data")):
        with pytest.raises(InputError, match=f"made with, autoencoder, and .*{cause}"):
            decompress(run, file, tmp_path / "x")


def test_codes_take_variables_and_a_period(autoencoder, smooth_store, tmp_path):
    compress(autoencoder, smooth_store, tmp_path / "f", period=DAYS, variables=["msl"])
    decompress(autoencoder, tmp_path / "f", tmp_path / "back", period="1970-01-02/1970-01-03")
    errors = errors_of(tmp_path / "back", smooth_store)
    assert errors.shape == (2, 1, 768) and errors.mean() < 200
    with pytest.raises(InputError, match="Name the run"):
        decompress(None, tmp_path / "f", tmp_path / "x")


@pytest.mark.slow
def test_memory_does_not_grow_with_the_length(smooth_store, tmp_path, monkeypatch):
    monkeypatch.setattr(bounded, "_LONGEST_GROUP", 20)
    peaks = []
    for end in ("1970-01-02", "1970-02-10", "1970-07-20"):
        tracemalloc.start()
        options = {"period": f"1970-01-01/{end}", "max_error": 0.01, "variables": ["msl"]}
        compress(None, smooth_store, tmp_path / end, **options)
        decompress(None, tmp_path / end, tmp_path / f"{end}.zarr")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.5 * 160 * 768 * 4


@pytest.mark.slow
def test_another_back_end_and_vector_width_read_the_same_bits(packed, tmp_path):
    wide = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    other_machine = {
        "NPY_DISABLE_CPU_FEATURES": " ".join(wide),
        "OPENBLAS_CORETYPE": "Nehalem",
        "OPENBLAS_NUM_THREADS": "1",
        "XLA_FLAGS": "--xla_cpu_max_isa=SSE4_2",
        "PEAR_KERNELS": "einsum",
    }
    command = [sys.executable, "-m", "pear_jax", "decompress", packed[0], "--out", tmp_path / "a"]
    subprocess.run(command, env=os.environ | other_machine, check=True)
    decompress(None, packed[0], tmp_path / "b")
    there, here = (Store.open(tmp_path / name).read(range(9)) for name in "ab")
    assert there.tobytes() == here.tobytes()
