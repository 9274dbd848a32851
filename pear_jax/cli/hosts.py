"""The flags of the commands that run on several hosts."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Literal

import tyro


@dataclass(frozen=True)
class Hosts:
    """Run the same command on each host.

    Attributes:
        coordinator: HOST:PORT of host 0, to work on several hosts.
        hosts: How many hosts take part.
        host_id: This host's number, from 0.
        cluster: Find the other hosts through Slurm or the TPU pod.
        host_timeout: Seconds of silence after which a host counts as dead.
    """

    coordinator: str | None = None
    hosts: int | None = None
    host_id: int | None = None
    cluster: Literal["slurm", "tpu"] | None = None
    host_timeout: int = 100

    @contextmanager
    def joined(self) -> Iterator[None]:
        """Join the hosts for a block that they leave together, and in which host 0 speaks."""
        from pear_jax.runs.hosts import is_first_host, join_hosts, together

        join_hosts(self.coordinator, self.hosts, self.host_id, self.cluster, self.host_timeout)
        with together():
            if not is_first_host():
                logging.getLogger("pear_jax").setLevel(logging.ERROR)
            yield


HostFlags = Annotated[Hosts, tyro.conf.arg(name="")]
"""An argument of this type gives a command the five flags, with no prefix."""

ONE_HOST = Hosts()
