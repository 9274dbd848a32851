"""Telling formats apart by content, since names and extensions lie."""

import warnings
from pathlib import Path

import netCDF4
import scipy.io

from pear_jax.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ARCHIVES = {
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ\0": "xz",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"\x1f\x9d": "Unix compress",
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!\x1a": "RAR",
}
_TAR_MARK = slice(257, 262)


def is_zarr(path: Path) -> bool:
    """Whether a folder has Zarr's metadata."""
    return any((path / name).is_file() for name in (".zgroup", ".zmetadata", "zarr.json"))


def claims_to_be_data(path: Path) -> bool:
    """Whether a file's name or content marks it as data, unlike a README or an index file."""
    if path.is_dir() or path.suffix.lower().startswith((".nc", ".gr", ".zarr")):
        return True
    return _signature(_start(path)) is not None or archive_kind(path) is not None


def archive_kind(path: Path) -> str | None:
    """How `path` is packed or compressed, if it is."""
    start = b"" if path.is_dir() else _start(path)
    if start[_TAR_MARK] == b"ustar":
        return "tar"
    return next((name for magic, name in _ARCHIVES.items() if start.startswith(magic)), None)


def file_holding(path: Path) -> Path:
    """`path`, or the file of which it names a group or a member."""
    return path if path.exists() else next(filter(Path.is_file, path.parents), path)


def format_of(path: Path) -> str:
    """The name of a file's format, or an error that says what else it is."""
    if path.is_dir():
        return "Zarr 3" if (path / "zarr.json").is_file() else "Zarr 2"
    start = _start(path)
    if name := archive_kind(path):
        raise InputError(f"{path} is a {name} archive.\nUnpack it, and name what it holds.")
    if kind := _signature(start):
        if kind == "NetCDF 3":
            _check_classic_length(path, start[3])
        return kind
    text = start.lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if text.startswith(b"<"):
        raise InputError(
            f"{path} is an HTML page, most likely a server's error, and not data.\n"
            "Read it for the cause, and download the file again."
        )
    if len(start) < 8:
        raise truncated(path, "it is empty")
    raise InputError(f"{path} is not GRIB, NetCDF or Zarr.\nCheck the download.")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _signature(start: bytes) -> str | None:
    if start.startswith(b"CDF") and start[3:4] in (b"\1", b"\2", b"\5"):
        return "NetCDF 3"
    if any(start[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048)):
        return "NetCDF 4"
    # Bulletins put a short header before the first message.
    return "GRIB" if any(part[3:4] in (b"\1", b"\2") for part in start.split(b"GRIB")[1:]) else None


def truncated(path: Path | str, evidence: object) -> InputError:
    """The error for a file that is cut short or damaged."""
    return InputError(f"{path} is truncated or damaged ({evidence}).\nDownload it again.")


def _check_classic_length(path: Path, version: int) -> None:
    """Refuse a classic file that is cut short, of which NetCDF would read zeros in silence."""
    try:
        with netCDF4.Dataset(path) as file:
            needed = sum(v.size * v.dtype.itemsize for v in file.variables.values())
        if needed > path.stat().st_size:
            raise ValueError(f"it has {path.stat().st_size:,} of at least {needed:,} bytes")
        if version != 5:
            with warnings.catch_warnings(action="ignore"):
                scipy.io.netcdf_file(path, mmap=True).close()
    except (OSError, ValueError, TypeError, IndexError, KeyError) as error:
        raise truncated(path, error) from error
