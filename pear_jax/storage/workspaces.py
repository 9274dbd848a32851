"""The place where long work keeps its progress, until its output is whole."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pear_jax.storage.locations import Location
from pear_jax.storage.locks import confirm_leases, locked
from pear_jax.storage.publishing import remove


@contextmanager
def workspace(out: Location, work: str, record: str) -> Iterator[Location]:
    """A locked, hidden folder beside `out`, for a kind of `work` such as "ingest".

    It outlives a failure only if it holds the file `record`.
    """
    folder = out.with_name(f".{out.name}.{work}")
    folder.mkdir(parents=True, exist_ok=True)
    # A lease is an object, which has to outlast the folder's removal.
    lock = folder if isinstance(folder, Path) else out.with_name(f".{out.name}.lock")
    with locked(lock, f"another {work} is writing {out}.\nWait for it to end."):
        try:
            yield folder
        except BaseException:
            with suppress(OSError):
                if not (folder / record).exists():
                    confirm_leases()
                    remove(folder)
            raise
        remove(folder)
