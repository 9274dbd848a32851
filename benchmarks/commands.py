"""`pear` commands in processes of their own, with their time and peak memory."""

import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    """The most that the command and its workers held at once."""
    output: str


class Command:
    """Starts at once, on the given cores or on all. `finish` waits for it."""

    def __init__(self, *arguments: object, cores: Collection[int] = ()) -> None:
        self._log, self._started = tempfile.TemporaryFile("w+"), time.perf_counter()  # noqa: SIM115
        pinned = ["taskset", "--cpu-list", ",".join(map(str, cores))] if cores else []
        words = [*pinned, sys.executable, "-m", "pear_jax", *map(str, arguments)]
        self.process = psutil.Popen(words, stdout=self._log, stderr=subprocess.STDOUT)

    def finish(self, succeeds: bool = True) -> Cost:
        peak = 0
        while self.process.poll() is None:
            with suppress(psutil.Error):
                family = [self.process, *self.process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with suppress(psutil.TimeoutExpired):
                self.process.wait(0.2)
        seconds = time.perf_counter() - self._started
        with self._log:
            self._log.seek(0)
            output = self._log.read()
        if succeeds != (self.process.returncode == 0):
            raise RuntimeError(
                f"{self.process.args} ended with {self.process.returncode}:\n{output}"
            )
        return Cost(seconds, peak / 1e6, output)


def run_pear(*arguments: object, cores: Collection[int] = ()) -> Cost:
    return Command(*arguments, cores=cores).finish()


def on_two_hosts(arguments: Sequence[object]) -> list[Command]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = ("--coordinator", coordinator, "--hosts", 2, "--host-timeout", 20)
    return [Command(*arguments, *flags, "--host-id", host) for host in (0, 1)]
