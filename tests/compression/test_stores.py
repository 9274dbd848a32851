import dataclasses
import shutil
import struct

import numpy as np
import pytest
import xarray as xr

from pear_jax.cli.main import main
from pear_jax.compression.stores import compress, decompress
from pear_jax.data.fields import Fields
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.grids.regrid import regridder
from pear_jax.runs.run import Run
from tests.toys import FIELDS, GRID

HELD_OUT = "1970-07-01/1970-07-20"
TIMES = np.arange(180, 200)


@pytest.fixture(scope="module")
def packed(autoencoder, smooth_store, tmp_path_factory):
    path = tmp_path_factory.mktemp("packed") / "fields.pfs"
    return path, compress(autoencoder, smooth_store, path, period=HELD_OUT)


def written(path, states, grid=GRID, fields=FIELDS, **description):
    with write_store(path, grid, fields, **description) as writer:
        writer.append(np.arange(len(states)), states)
    return path


def test_a_round_trip_keeps_the_description_and_reports_the_truth(
    packed, autoencoder, smooth_store, tmp_path
):
    path, report = packed
    moved = shutil.copytree(autoencoder.path, tmp_path / "renamed")
    assert decompress(moved, path, tmp_path / "back.zarr") == report
    before = xr.open_zarr(smooth_store.path, chunks=None).isel(time=TIMES)
    after = xr.open_zarr(tmp_path / "back.zarr", chunks=None)
    xr.testing.assert_identical(after.time, before.time)
    xr.testing.assert_identical(after.land_sea_mask, before.land_sea_mask)
    assert before.attrs.items() <= after.attrs.items()
    for name in FIELDS.variables:
        error, blocks = (after[name] - before[name]).values, before[name].values.reshape(-1, 16)
        assert after[name].attrs == before[name].attrs
        assert report.errors[name].rmse == pytest.approx(np.sqrt((error**2).mean()), rel=1e-4)
        assert report.errors[name].largest == pytest.approx(np.abs(error).max(), rel=1e-4)
        assert report.errors[name].rmse < 0.5 * np.sqrt(blocks.var(axis=1).mean())
    assert report.ratio == (20 * 3 + 1) * 768 * 4 / path.stat().st_size


def test_the_file_is_laid_out_as_documented(packed):
    content = packed[0].read_bytes()
    magic, version, length = struct.unpack_from("<8sII", content)
    assert (magic, version) == (b"\x89PEARFS\n", 1)
    first_record = 16 + length + 4 + 4 * 768 + 4
    assert struct.unpack_from("<q", content, first_record) == (180 * 86400,)
    assert len(content) == first_record + 20 * (8 + 3 * (12 + 48) * 4 + 4) + 3 * 16 + 4


def test_half_precision_halves_the_codes(packed, autoencoder, smooth_store, tmp_path):
    half = compress(autoencoder, smooth_store, tmp_path / "f", period=HELD_OUT, precision="float16")
    assert packed[1].file_bytes - half.file_bytes == 20 * 3 * 60 * 2
    for name, error in half.errors.items():
        assert error.rmse == pytest.approx(packed[1].errors[name].rmse, rel=0.01)


def flipped(content, place):
    return content[:place] + bytes([content[place] ^ 1]) + content[place:][1:]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: b"", "cut short"),
        (lambda content: content[:100], "cut short"),
        (lambda content: content[:-1], "cut short"),
        (lambda content: content + b"\0", "1 bytes follow"),
        (lambda content: b"GRIB" + content, "not a compressed file"),
        (lambda content: content[:8] + b"\3" + content[9:], "format 3"),
        (lambda content: flipped(content, 40), "fails for its header"),
        (lambda content: flipped(content, -100), "fails for time 20 of 20"),
        (lambda content: flipped(content, -10), "fails for its errors"),
    ],
)
def test_a_spoiled_file_is_refused_and_leaves_nothing(
    packed, autoencoder, tmp_path, spoil, message
):
    (tmp_path / "spoiled").write_bytes(spoil(packed[0].read_bytes()))
    with pytest.raises(InputError, match=message):
        decompress(autoencoder, tmp_path / "spoiled", tmp_path / "out.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["spoiled"]


@pytest.mark.parametrize("changed", ["weights", "mean"])
def test_another_models_file_is_refused(packed, autoencoder, tmp_path, capsys, changed):
    other = Run.open(shutil.copytree(autoencoder.path, tmp_path / "other"))
    if changed == "mean":
        dataclasses.replace(other, time_mean=other.time_mean + 1).save()
    else:
        progress, items = other.checkpoints.read_latest("model")
        items["model"]["compressions/0/bias"] = items["model"]["compressions/0/bias"] + 1e-3
        other.checkpoints.write(progress, items)
    assert main(["decompress", str(other.path), str(packed[0]), "--out", str(tmp_path / "x")]) == 2
    assert "made by another model: autoencoder at step 20" in capsys.readouterr().err


def test_a_coarser_store_is_decoded_better_than_by_interpolation(
    autoencoder, smooth_store, tmp_path, capsys
):
    truth, run = smooth_store.read(TIMES), str(autoencoder.path)
    means = truth.reshape(20, 3, -1, 16).mean(axis=-1)
    coarse = str(written(tmp_path / "coarse.zarr", means, HealpixGrid(2)))
    assert main(["decompress", run, coarse, "--out", str(tmp_path / "direct.zarr")]) == 0
    assert main(["compress", run, "--data", coarse, "--out", str(tmp_path / "f")]) == 0
    assert "mean_sea_level_pressure" in capsys.readouterr().out
    decompress(run, tmp_path / "f", tmp_path / "through.zarr")

    bilinear = regridder(HealpixGrid(2), GRID, "bilinear")(means)
    for name in ("through.zarr", "direct.zarr"):
        fine = Store.open(tmp_path / name).read(range(20))
        assert ((fine - truth).std(axis=(0, 2)) < 0.6 * (bilinear - truth).std(axis=(0, 2))).all()
    np.testing.assert_allclose(fine.reshape(20, 3, -1, 16).mean(axis=-1), means, 1e-6, 1e-4)


def test_unsuitable_stores_are_refused(autoencoder, smooth_store, tmp_path):
    states = smooth_store.read([0, 1])
    holed = states.copy()
    holed[1, 0, 7] = np.nan
    units = {"variable_attrs": {"mean_sea_level_pressure": {"units": "hPa"}}}
    cases = {
        "missing values": written(tmp_path / "holed", holed),
        "--nside 8": written(tmp_path / "fine", states.repeat(4, axis=-1), HealpixGrid(16)),
        "has no v_comp": written(tmp_path / "few", states[:, :1], fields=Fields(FIELDS.surface)),
        "in 'hPa'": written(tmp_path / "units", states, **units),
        "does not fit in float16": written(tmp_path / "huge", states * 1e6),
        "has no time": written(tmp_path / "empty", states[:0]),
    }
    for message, store in cases.items():
        with pytest.raises(InputError, match=message):
            compress(autoencoder, store, tmp_path / "out", precision="float16")
    assert not list(tmp_path.glob("*out*"))


def test_outputs_never_replace_inputs(packed, autoencoder, smooth_store):
    with pytest.raises(InputError, match="already exists"):
        compress(autoencoder, smooth_store, packed[0])
    with pytest.raises(InputError, match="would remove"):
        compress(autoencoder, smooth_store, smooth_store.path, overwrite=True)
    with pytest.raises(InputError, match="would remove"):
        decompress(autoencoder, packed[0], packed[0], overwrite=True)
