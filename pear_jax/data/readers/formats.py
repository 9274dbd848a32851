"""Telling formats apart by content, since names and extensions lie."""

import warnings
from pathlib import Path

import netCDF4
import scipy.io

from pear_jax.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ARCHIVES = {b"PK\x03\x04": "zip", b"\x1f\x8b": "gzip", b"BZh": "bzip2"}


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", ".zmetadata", "zarr.json"))


def format_of(path: Path) -> str | None:
    """None for a file that does not claim to be data; an error for a failed download."""
    if path.is_dir():
        return "Zarr 3" if (path / "zarr.json").is_file() else "Zarr 2"
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(b"CDF") and start[3:4] in (b"\1", b"\2", b"\5"):
        _check_classic_length(path, start[3])
        return "NetCDF 3"
    if any(start[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048)):
        return "NetCDF 4"
    for magic, name in _ARCHIVES.items():
        if start.startswith(magic):
            raise InputError(f"{path} is a {name} archive.\nUnpack it, and name what it holds.")
    # Bulletins put a short header before the first message.
    if any(part[3:4] in (b"\1", b"\2") for part in start.split(b"GRIB")[1:]):
        return "GRIB"
    text = start.lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if text.startswith((b"<!doctype", b"<html", b"<?xml", b"<head", b"<body", b"<error")):
        raise InputError(
            f"{path} is an HTML page, most likely a server's error, and not data.\n"
            "Read it for the cause, and download the file again."
        )
    if len(start) < 8 and path.suffix.startswith((".nc", ".gr")):
        raise truncated(path, "it is empty")
    return None


def truncated(path: Path, evidence: object) -> InputError:
    return InputError(f"{path} is truncated or damaged ({evidence}).\nDownload it again.")


def _check_classic_length(path: Path, version: int) -> None:
    """The NetCDF library reads zeros past the end of a classic file, and says nothing."""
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
