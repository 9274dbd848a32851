"""Worker processes on this machine.

`multiprocessing` would either fork, which is unsafe beside JAX's and Zarr's threads, or run the
user's script again in each worker. These are fresh interpreters that import only this module.
"""

import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue

from pear_jax.allocator import retain_freed_memory
from pear_jax.errors import InputError
from pear_jax.ingestion.workers.tasks import Job, Outcome, Task
from pear_jax.storage import in_order


def run_in_processes(job: Job, tasks: Iterable[Task], processes: int) -> Iterator[list[Outcome]]:
    """Yield each task's outcomes in order, from `processes` of which this is one.

    It starts at once, and the rest join when ready.
    """
    idle: SimpleQueue[Callable[[Task], list[Outcome]]] = SimpleQueue()
    idle.put(job.run)
    if job.remote:
        idle.put(job.run)  # One task is decoded while the next is fetched.

    def run(task: Task) -> list[Outcome]:
        worker = idle.get()
        try:
            return worker(task)
        finally:
            idle.put(worker)

    with ExitStack() as stack:
        for _ in range(processes - 1):
            stack.enter_context(closing(_Process(job, when_ready=idle.put)))
        yield from in_order(run, tasks, threads=3 * processes)


class _Process:
    def __init__(
        self, job: Job, when_ready: Callable[[Callable[[Task], list[Outcome]]], None]
    ) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                process_group=0,  # Ctrl-C is for the parent, which then ends its workers.
            )
        self._job, self._connection = job, Connection(ours.detach())
        self._sending, self._receiving = threading.Lock(), threading.Lock()

        def prepare() -> None:
            with suppress(EOFError, OSError):  # Its first task will report that it has ended.
                self._connection.send(job)
                self._connection.recv()
            when_ready(self._run)
            when_ready(self._run)  # Its next task is there when it ends one.

        self._preparing = threading.Thread(target=prepare, daemon=True)
        self._preparing.start()

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()
        self._preparing.join()
        self._connection.close()

    def _run(self, task: Task) -> list[Outcome]:
        try:
            return self._exchange(self._job.pack(task))
        except (EOFError, OSError):
            sources = {series.source for group in task[0].series.values() for series in group}
            raise InputError(
                f"a worker ended with code {self._process.wait()} while reading {min(sources)}, "
                "perhaps for lack of memory.\nRun the same command with fewer --workers to go on."
            ) from None

    def _exchange(self, task: bytes) -> list[Outcome]:
        """Send a task and wait for its answer, which comes after those of earlier tasks."""
        with self._sending:
            self._connection.send_bytes(task)
            self._receiving.acquire()
        try:
            return self._connection.recv()
        finally:
            self._receiving.release()


def _serve(connection: Connection) -> None:
    retain_freed_memory()  # Before any thread gets an arena of its own.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        job: Job = connection.recv()
        job.recipe.regridders(job.layouts[0])
        connection.send("ready")
        sender = ThreadPoolExecutor(1)  # The parent is busy too, and slow to take an answer.
        while True:
            outcomes = job.run_packed(connection.recv_bytes())
            sender.submit(connection.send_bytes, pickle.dumps(outcomes, protocol=5))


def _exit_with_parent() -> None:
    """End this worker when its input closes, which it does however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
