"""One writer at a time: `flock` on a disk, and a lease in a bucket."""

import fcntl
import logging
import os
import random
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from pear_jax.errors import InputError
from pear_jax.storage.locations import Location
from pear_jax.storage.remote import RemotePath

_RENEWALS_PER_TERM = 6

_held: list["_Lease"] = []
_log = logging.getLogger(__name__)


def locked(path: Location, refusal: str) -> AbstractContextManager[None]:
    """Hold the lock named `path`, or raise `refusal` if a living process holds it."""
    return _flocked(path, refusal) if isinstance(path, Path) else _leased(path, refusal)


def queued(path: Path) -> AbstractContextManager[None]:
    """Hold the lock named `path` on a disk, once those who came first have let it go."""
    return _flocked(path, None)


def confirm_leases() -> None:
    """Raise if this process was silent for so long that another has taken over one of its locks."""
    for lease in _held:
        lease.confirm()


@contextmanager
def _flocked(path: Path, refusal: str | None) -> Iterator[None]:
    """Hold a file's `flock`, which the system releases however the process ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (fcntl.LOCK_NB if refusal else 0))
        except BlockingIOError:
            raise InputError(refusal) from None
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _leased(folder: RemotePath, refusal: str) -> Iterator[None]:
    lease = _acquire(folder, refusal, _term())
    released = threading.Event()

    def keep_renewing() -> None:
        while not released.wait(lease.term / _RENEWALS_PER_TERM):
            with suppress(OSError):
                lease.renew()

    renewer = threading.Thread(target=keep_renewing, name="lease", daemon=True)
    renewer.start()
    _held.append(lease)
    try:
        yield
    finally:
        _held.remove(lease)
        released.set()
        renewer.join()
        with suppress(OSError):  # It lapses by itself.
            lease.path.unlink(missing_ok=True)


class _Lease:
    """An object that its holder keeps rewriting. After `term` seconds without, it has lapsed."""

    def __init__(self, path: RemotePath, term: float) -> None:
        self.path, self.term = path, term
        self._lost, self._renewing = False, threading.Lock()
        self._write()

    def renew(self) -> None:
        with self._renewing:
            # Whoever takes over a lapsed lease deletes it.
            self._lost = self._lost or not self.path.is_file()
            if not self._lost:
                self._write()

    def confirm(self) -> None:
        if time.time() - self._renewed > self.term / 2:
            self.renew()
        if self._lost:
            raise InputError(
                f"the lock {self.path.parent} lapsed while this process was held up, and another "
                "has taken it.\nLet that one go on."
            )

    def _write(self) -> None:
        # The wall clock, since the monotonic one stands still while a laptop sleeps.
        started = time.time()
        self.path.write_bytes(b"")
        self._renewed = started


def _acquire(folder: RemotePath, refusal: str, term: float) -> _Lease:
    """Write a lease, and keep it if the folder then lists no other that is in force.

    Of two that try at once, at least one sees the other. A rival's lease is watched until it is
    renewed or lapses. All times are the server's, so the hosts' clocks do not matter.
    """
    first_seen: dict[str, int] = {}
    while True:
        lease = _Lease(folder / uuid.uuid4().hex, term)
        written = {name: status.st_mtime_ns for name, status in folder.listing().items() if status}
        now = written.pop(lease.path.name)
        in_force = {name: at for name, at in written.items() if now - at < term * 1e9}
        if not in_force:
            for name in written:
                (folder / name).unlink(missing_ok=True)
            return lease
        lease.path.unlink(missing_ok=True)
        if not first_seen:
            _log.info(
                "%s is locked. Waiting up to %g s for its holder's sign of life.", folder, term
            )
        if any(first_seen.setdefault(name, at) != at for name, at in in_force.items()):
            raise InputError(refusal)
        time.sleep(random.uniform(0.5, 1.5))


def _term() -> float:
    text = os.environ.get("PEAR_LOCK_SECONDS", "60")
    with suppress(ValueError):
        if 6 <= float(text) <= 86_400:
            return float(text)
    raise InputError(f"PEAR_LOCK_SECONDS is {text!r}.\nUse 6 to 86400.")
