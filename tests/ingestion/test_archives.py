"""Archives and compressed files, alone, nested and in folders."""

import bz2
import gzip
import io
import lzma
import shutil
import tarfile
import tempfile
import zipfile

import numpy as np
import pytest

from pear_jax.data.store_writer import StoreWriter
from pear_jax.errors import InputError
from pear_jax.ingestion.ingest import ingest
from pear_jax.ingestion.inspection import inspect
from pear_jax.ingestion.readers import archives
from pear_jax.ingestion.workers import dispatch
from tests.ingestion.files import PRESSURE, assert_same, clean, ingested, message, newest_state


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The temporary folder, which every test must leave empty."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert not list(folder.iterdir())


def netcdf(times=slice(None)):
    return bytes(clean()[["msl"]].isel(time=times).to_netcdf(engine="scipy"))


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def tarred(members):
    """A member that is text is a link."""
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for name, member in members.items():
            entry = tarfile.TarInfo(name)
            if isinstance(member, str):
                entry.type, entry.linkname, member = tarfile.SYMTYPE, member, b""
            entry.size = len(member)
            archive.addfile(entry, io.BytesIO(member))
    return content.getvalue()


def halves():
    return {"a/data.nc": netcdf(slice(2)), "b/data.nc": netcdf(slice(2, 4))}


def saved(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    "pack",
    [
        lambda: gzip.compress(netcdf()),
        lambda: bz2.compress(netcdf()[:999]) + bz2.compress(netcdf()[999:]),
        lambda: zipped(halves() | {"README": b"Some notes.", "__MACOSX/._data.nc": b"\0"}),
        lambda: gzip.compress(tarred(halves())),
        lambda: lzma.compress(tarred({"inner.zip": zipped({"x.nc.gz": gzip.compress(netcdf())})})),
    ],
    ids=["gzip", "two bzip2 streams", "zip", "tar.gz", "nested"],
)
def test_what_is_packed_is_read_by_its_content(tmp_path, expected, pack):
    folder = saved(tmp_path / "in/download", pack()).parent
    assert_same(ingested(tmp_path, folder), expected[[PRESSURE]], 0)
    assert [path.name for path in folder.iterdir()] == ["download"]


def test_grib_zarr_and_served_archives_are_read(tmp_path, server, expected):
    fields = [message(values, shortName="msl", typeOfLevel="meanSea") for values in clean().msl]
    path = saved(tmp_path / "msl.grib2.bz2", bz2.compress(fields[0]))
    np.testing.assert_allclose(newest_state(path)[1][0], expected[PRESSURE][0], rtol=1e-6)
    assert f"{path}: GRIB in bzip2" in inspect(path).summary
    clean()[["msl"]].to_zarr(tmp_path / "in", consolidated=False)
    shutil.make_archive(tmp_path / "in", "zip", tmp_path / "in")
    assert_same(ingested(tmp_path, f"{server.url}/in.zip"), expected[[PRESSURE]], 0)


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_no_name_leads_out_of_the_temporary_folder(tmp_path, expected, pack):
    names = "../../../climbed.nc", f"{tmp_path}/absolute.nc"
    path = saved(tmp_path / "in", pack(dict(zip(names, halves().values(), strict=True))))
    assert_same(ingested(tmp_path, path), expected[[PRESSURE]], 0)
    assert {path.name for path in tmp_path.iterdir()} == {"in", "out.zarr", "scratch"}


def test_a_hidden_member_is_reported_unless_a_system_added_it(tmp_path):
    members = {"a.nc": netcdf(), "b/.c/d.nc": netcdf(), "._a.nc": b"\0", ".DS_Store": b"\0"}
    (problem,) = inspect(saved(tmp_path / "in", tarred(members))).problems
    assert problem.startswith(f"skipped {tmp_path}/in/b/.c: it is hidden.")


def test_a_link_is_reported_and_not_followed(tmp_path):
    path = saved(tmp_path / "in", tarred({"up": str(tmp_path), "up/data.nc": netcdf()}))
    assert inspect(path).problems == [f"skipped {path}/up: it is a link or a device."]
    assert not (tmp_path / "data.nc").exists()


@pytest.mark.parametrize(
    ("pack", "cause"),
    [
        (lambda: gzip.compress(bytes(10**6)), "in unpacks to more than 100.0 kB"),
        (lambda: zipped({"a": bytes(10**6)}), "in unpacks to more than 100.0 kB"),
        (lambda: zipped({n: gzip.compress(bytes(60_000)) for n in "ab"}), "in/b unpacks to more"),
        (
            lambda: gzip.compress(gzip.compress(zipped({"a": zipped({"b": bz2.compress(b"")})}))),
            "deep",
        ),
        (lambda: gzip.compress(netcdf())[:-20], "in is truncated"),
        (lambda: zipped(halves())[:-200], "in is truncated"),
        (lambda: tarred(halves())[: 512 * (2 + len(netcdf(slice(2))) // 512)], "in is truncated"),
        (lambda: zipped({"a.nc": netcdf()[:-99]}), r"^\S+/in/a\.nc is truncated"),
        (lambda: zipped({"notes": b"No data at all."}), "holds no field.*in/notes"),
        (lambda: b"7z\xbc\xaf\x27\x1c", "in is a 7-Zip archive"),
    ],
)
def test_limits_and_damage_are_named(tmp_path, monkeypatch, pack, cause):
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 10**5)
    with pytest.raises(InputError, match=cause):
        ingested(tmp_path, saved(tmp_path / "in", pack()))


def test_a_full_temporary_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "_SPARE_BYTES", 2**62)
    with pytest.raises(InputError, match=r"no room.\nSet TMPDIR"):
        ingested(tmp_path, saved(tmp_path / "in", gzip.compress(netcdf())))


def test_an_append_unpacks_only_the_newest_archives(tmp_path, monkeypatch, expected):
    def add(time):
        return saved(tmp_path / f"in/{time}.zip", zipped({"data.nc": netcdf([time])})).parent

    add(0), add(1)
    ingest(add(2), tmp_path / "out", "H4")
    unpack, seen = archives.Unpacker.unpack, []

    def recording(self, path, *arguments):
        seen.append(path.name)
        return unpack(self, path, *arguments)

    monkeypatch.setattr(archives.Unpacker, "unpack", recording)
    store = ingest(add(3), tmp_path / "out", append=True)
    assert seen == ["2.zip", "3.zip"]
    np.testing.assert_array_equal(store.read(range(4))[:, 0], expected[PRESSURE])


def test_an_ingest_of_an_archive_resumes(tmp_path, monkeypatch, caplog, expected):
    path, append = saved(tmp_path / "in", zipped(halves())), StoreWriter.append

    def filling_up(self, times, states):
        if len(self._times) == 2:
            raise OSError("The disk is full.")
        append(self, times, states)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(StoreWriter, "append", filling_up)
        ingested(tmp_path, path)
    with caplog.at_level("INFO", "pear_jax"):
        assert_same(ingested(tmp_path, path), expected[[PRESSURE]], 0)
    assert "Resuming after 2 of 4" in caplog.text


@pytest.mark.slow
def test_workers_read_what_was_unpacked(tmp_path, monkeypatch, expected):
    monkeypatch.setattr(dispatch, "SECONDS_PER_PROCESS", 1e-9)
    path = saved(tmp_path / "in", zipped(halves()))
    assert_same(ingested(tmp_path, path, workers=2), expected[[PRESSURE]], 0)
