"""Whatever a compressed file holds, reading it gives values or an InputError."""

import json
import struct
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pear_jax.compression.file_format import FileReader
from pear_jax.errors import InputError

WHOLE = zipfile.ZipFile(Path(__file__).parents[1] / "released" / "format_1.zip").read("waves.pfs")
LENGTH = struct.unpack_from("<I", WHOLE, 12)[0]
HEADER = json.loads(WHOLE[16 : 16 + LENGTH])
ATOMS = st.sampled_from([None, True, 0, -1, -8, 1, 8, 8.0, 10**30, float("inf"), "", "x"])
VALUES = ATOMS | st.lists(ATOMS, max_size=2) | st.dictionaries(st.just("x"), ATOMS)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("damaged") / "file.pfs"

    def read(content):
        path.write_bytes(content)
        with path.open("rb") as file:
            reader = FileReader(file, path)
            return reader.header, list(reader.records()), reader.errors()

    return read


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, len(WHOLE) - 1), st.integers(0, 9), st.binary(max_size=9))
def test_any_change_of_bytes_is_noticed(read, start, length, replacement):
    changed = WHOLE[:start] + replacement + WHOLE[start + length :]
    if changed != WHOLE:
        with pytest.raises(InputError):
            read(changed)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.sampled_from([*HEADER, *HEADER["fields"]]), VALUES)
def test_a_header_with_a_valid_checksum_is_still_checked(read, key, value):
    change = {key: value} if key in HEADER else {"fields": HEADER["fields"] | {key: value}}
    text = json.dumps(HEADER | change).encode()
    block = struct.pack("<I", len(text)) + text + struct.pack("<I", zlib.crc32(text))
    with suppress(InputError):
        header, records, _ = read(WHOLE[:12] + block + WHOLE[20 + LENGTH :])
        assert len(records) == HEADER["times"]
        assert header.model[:12].isascii() and header.nside > 0 and header.attrs | {"a": 1}
