"""Writing outputs so that a kill or a full disk never leaves one that looks complete."""

import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pear_jax.errors import InputError
from pear_jax.storage.locations import Location, PathLike, lies_in, locate
from pear_jax.storage.locks import confirm_leases
from pear_jax.storage.publishing import holds_output, publish, remove
from pear_jax.storage.remote import RemotePath

_PROBE_SECONDS = 15

_written_before: set[RemotePath] = set()


def check_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse a path that holds something or cannot be written; `overwrite` spares every input."""
    target = locate(path).resolve()
    check_writable(path)
    if not holds_output(target):
        return
    home = os.path.expanduser("~")  # noqa: PTH111 - Path.home() raises for a user without one.
    for kept in (*inputs, Path.cwd(), home):
        if lies_in(kept, target):
            raise InputError(f"writing {path} would remove {kept}.\nChoose another --out.")
    if not overwrite:
        raise InputError(f"{path} already exists.\nChoose another --out, or pass --overwrite.")


def check_writable(path: PathLike) -> None:
    """Write and delete a small file at `path`'s place, so that no work is lost to a refusal."""
    target = locate(path).resolve()
    if isinstance(target, RemotePath) and (not target.in_bucket or target.parent == target):
        raise InputError(
            f"{path} cannot be written.\nUse a local path, gs://BUCKET/NAME or s3://BUCKET/NAME."
        )
    try:
        if isinstance(target, Path):
            nearest = next(p for p in (target, *target.parents) if p.exists())
            tempfile.TemporaryFile(dir=nearest if nearest.is_dir() else target.parent).close()
        else:
            _probe(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {_cause(error, target)}") from error


@contextmanager
def staged_output(
    path: PathLike, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> Iterator[Path]:
    """Yield a local path for a file or folder, which becomes `path` when the block ends well."""
    target = locate(path).resolve()
    if isinstance(target, Path):
        with staged_folder(path, overwrite, inputs) as hidden:
            assert isinstance(hidden, Path)
            yield hidden
        return
    check_output(path, overwrite, inputs)
    with tempfile.TemporaryDirectory(prefix="pear-") as folder:
        yield Path(folder) / target.name
        publish(Path(folder) / target.name, target)


@contextmanager
def staged_folder(
    path: PathLike, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> Iterator[Location]:
    """Like `staged_output`, but the hidden place is beside `path`, in a bucket too.

    It serves what may be too large for a local disk, and is written through `Location` alone.
    """
    check_output(path, overwrite, inputs)
    target = locate(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    staging = target.with_name(_hidden(target.name, "partial"))
    try:
        yield staging
        publish(staging, target)
    finally:
        remove(staging)


def write_whole(path: Location, content: bytes) -> None:
    """Replace a file in one step, so that readers get the old content or the new."""
    confirm_leases()
    if isinstance(path, RemotePath):
        path.write_bytes(content)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    staging = path.with_name(_hidden(path.name, "partial"))
    try:
        staging.write_bytes(content)
        staging.replace(path)
    finally:
        staging.unlink(missing_ok=True)


def _probe(target: RemotePath) -> None:
    # Only the first is hurried. A later one may follow days of work, which a slow minute of the
    # server's must not end.
    patient = any(lies_in(target, earlier) for earlier in list(_written_before))
    probe = target.with_name(_hidden(target.name, "probe"))
    probe.write_bytes(b"", timeout=None if patient else _PROBE_SECONDS)
    probe.unlink(missing_ok=True)  # A deletion whose answer was lost is sent again.
    if not patient:
        _written_before.add(target)


def _hidden(name: str, purpose: str) -> str:
    return f".{name}.{uuid.uuid4().hex[:8]}.{purpose}"


def _cause(error: OSError, target: Location) -> str:
    if isinstance(target, Path):
        return f"{error.strerror}.\nChoose another --out."
    if isinstance(error, FileNotFoundError):
        return "its bucket does not exist.\nCreate it, or check the address."
    if isinstance(error, PermissionError):
        return f"the request {str(error).partition(' ')[2]}"
    return (
        f"the server fails, or does not answer within {_PROBE_SECONDS} s.\n"
        "Check the network, and the provider's endpoint variables."
    )
