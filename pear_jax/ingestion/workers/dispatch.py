"""Choosing how many pieces are worked on at once, and where."""

import itertools
import math
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

from pear_jax.errors import InputError
from pear_jax.ingestion.merging import Regridded
from pear_jax.ingestion.pieces import Piece, Track
from pear_jax.ingestion.workers.cluster import Cluster
from pear_jax.ingestion.workers.processes import run_in_processes
from pear_jax.ingestion.workers.tasks import Job, Outcome, Task
from pear_jax.storage import in_order

SECONDS_PER_PROCESS = 2.0
"""The least work that pays for starting a process."""
_TASK_SECONDS, _TASK_BYTES = 0.2, 2**24
_MOST_DOWNLOADS, _DOWNLOAD_BYTES = 64, 2**32
_DOWNLOADS_PER_CLUSTER_TASK = 8
_PROCESS_BYTES = 2**29
"""The libraries, and the matrices of a fine grid."""


@dataclass(frozen=True)
class Workers:
    """Who works on an ingest's pieces: this process, further ones, or a cluster."""

    count: int | None = 1
    """The most processes to use; None for one on each core."""
    cluster: Cluster | None = None

    def __post_init__(self) -> None:
        if self.count is not None and self.count < 1:
            raise InputError(f"--workers is {self.count}.\nUse 1 or more.")

    def regrid(
        self, job: Job, tracks: Sequence[Track], pieces: Iterable[tuple[Track, Piece]]
    ) -> Generator[Regridded, None, None]:
        """The `pieces` of `tracks`, in order, from a bounded number that are under way."""
        with closing(self._outcomes(job, tracks, pieces)) as outcomes:
            for outcome in itertools.chain.from_iterable(outcomes):
                if isinstance(outcome, Exception):
                    raise outcome
                yield outcome

    def _outcomes(
        self, job: Job, tracks: Sequence[Track], pieces: Iterable[tuple[Track, Piece]]
    ) -> Generator[list[Outcome], None, None]:
        working = max(track.working_bytes for track in tracks)
        waiting = max(_TASK_BYTES, *(track.result_bytes for track in tracks))
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
        downloads = min(max(min(memory // 2, _DOWNLOAD_BYTES) // working, 1), _MOST_DOWNLOADS)
        if self.cluster:
            together = math.ceil(downloads / _DOWNLOADS_PER_CLUSTER_TASK) if job.remote else None
            most_ahead = max(memory // (waiting * (together or 1)), 1)
            yield from self.cluster.run(job, _tasks(pieces, together), most_ahead)
            return
        fitting = memory // (_PROCESS_BYTES + working + 3 * waiting)
        worthwhile = sum(track.seconds for track in tracks) / SECONDS_PER_PROCESS
        processes = int(min(self.count or min(_cores(), fitting), worthwhile))
        if processes > 1:
            together = max(downloads // (processes + 1), 1) if job.remote else None
            yield from run_in_processes(job, _tasks(pieces, together), processes)
        elif job.remote:
            yield from in_order(job.run, _tasks(pieces, 1), downloads)
        else:
            yield from map(job.run, _tasks(pieces, 1))


def _tasks(pieces: Iterable[tuple[Track, Piece]], together: int | None) -> Iterator[Task]:
    """Group pieces into tasks: `together` in each, or else enough to be worth sending."""
    task: Task = []
    share = 0.0
    for track, piece in pieces:
        task.append(piece)
        share += max(track.seconds_of(piece) / _TASK_SECONDS, track.result_bytes / _TASK_BYTES)
        full = len(task) == together if together else share >= 1
        if full:
            yield task
            task, share = [], 0.0
    if task:
        yield task


def _cores() -> int:
    """How many cores this process may use, as under Slurm or `taskset`."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
