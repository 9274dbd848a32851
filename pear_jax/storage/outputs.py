"""Writing outputs so that a kill or a full disk never leaves one that looks complete."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pear_jax.errors import InputError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse a path that holds something, and never let `overwrite` remove an input."""
    target = Path(path).resolve()
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    home = os.path.expanduser("~")  # noqa: PTH111 - Path.home() raises for a user without one.
    for kept in (*inputs, Path.cwd(), home):
        if Path(kept).resolve().is_relative_to(target):
            raise InputError(f"writing {path} would remove {kept}.\nChoose another --out.")
    if not overwrite:
        raise InputError(f"{path} already exists.\nChoose another --out, or pass --overwrite.")


@contextmanager
def staged_output(
    path: PathLike, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> Iterator[Path]:
    """Yield a hidden path for a file or folder, which becomes `path` when the block ends well."""
    check_output(path, overwrite, inputs)
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    staging = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        yield staging
        publish(staging, target)
    finally:
        remove(staging)


def publish(finished: Path, target: Path) -> None:
    """Move `finished` to `target`; what was there goes only after the new one is in place."""
    if not (target.is_dir() or (target.exists() and finished.is_dir())):
        finished.replace(target)
        return
    previous = target.with_name(f".{target.name}.{os.getpid()}.replaced")
    target.rename(previous)
    finished.rename(target)
    remove(previous)


def remove(path: Path) -> None:
    """Delete a file or folder if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
