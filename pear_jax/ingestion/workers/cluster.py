"""Workers of an existing Dask cluster. They read the sources, and this process writes."""

import functools
import logging
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pear_jax.errors import InputError
from pear_jax.ingestion.readers.open_files import close_files
from pear_jax.ingestion.workers.tasks import Job, Outcome, Task

_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 120.0
_TASKS_BETWEEN_COUNTS = 64

_log = logging.getLogger(__name__)


@contextmanager
def connected(scheduler: str) -> Iterator["Cluster"]:
    """The Dask cluster at `scheduler`, for the length of the block."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask.\nInstall it with `pip install 'pear-jax[dask]'`."
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler} ({error}).\n"
            "Name a running one, like --scheduler tcp://HOST:8786."
        ) from error
    try:
        yield Cluster(client, scheduler)
        with suppress(OSError):
            client.run(close_files, on_error="ignore")
    finally:
        client.close()


class Cluster:
    """A connection to a Dask scheduler."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._patience = client, address, _PATIENCE_SECONDS

    def run(self, job: Job, tasks: Iterable[Task], most_ahead: int) -> Iterator[list[Outcome]]:
        """Yield each task's outcomes in order. A lost worker's tasks go to another."""
        client, pending = self._client, deque[tuple[Any, Callable[[], Any]]]()
        try:
            if not client.nthreads():
                _log.info("Waiting for a worker to join %s.", self._address)
                client.wait_for_workers(1)
            # Unlike scattered data, a task's result is made again when its holder is lost.
            shared = client.submit(_load, pickle.dumps(job), pure=False)
            for number, task in enumerate(tasks):
                if number % _TASKS_BETWEEN_COUNTS == 0:  # A cluster may grow.
                    ahead = min(3 * sum(client.nthreads().values()), most_ahead)
                submit = functools.partial(
                    client.submit, _run, shared, job.pack(task), pure=False, priority=-number
                )
                pending.append((submit(), submit))
                while len(pending) > ahead:
                    yield self._result(*pending.popleft())
            while pending:
                yield self._result(*pending.popleft())
        except Exception as error:  # Dask passes on whatever stopped a worker.
            cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
            raise InputError(
                f"the Dask cluster at {self._address} failed ({cause}).\nCheck that its workers "
                "have this version of pear-jax and enough memory, and run the command again."
            ) from error

    def _result(self, future: Any, submit: Callable[[], Any]) -> list[Outcome]:
        """Wait for a task, and send it again if it is stuck, as it would hold up all later ones."""
        while True:
            try:
                return future.result(timeout=self._patience)
            except TimeoutError:
                if future.status == "error":
                    raise
                _log.info("A task has no result after %g s, and is sent again.", self._patience)
                self._patience *= 2
                future.cancel()
                future = submit()


def _load(job: bytes) -> Job:
    return pickle.loads(job)


def _run(job: Job, task: bytes) -> list[Outcome]:
    return job.run_packed(task)
