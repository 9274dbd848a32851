"""Several hosts, on JAX's distributed runtime."""

from collections.abc import Callable
from typing import Literal

import jax
import numpy as np
from jax.experimental import multihost_utils

from pear_jax.errors import InputError

Cluster = Literal["slurm", "tpu"]


def join_hosts(
    coordinator: str | None = None,
    hosts: int | None = None,
    host_id: int | None = None,
    cluster: Cluster | None = None,
    timeout: int = 100,
) -> None:
    """Connect to the other hosts, if any are named. Call this before any other use of JAX.

    No cluster is detected unless asked for, since detection can query a metadata server. A host
    that stays silent for `timeout` seconds counts as dead, and the others then end with an error.
    """
    explicit = (coordinator, hosts, host_id)
    if cluster is None and explicit == (None, None, None):
        return
    if cluster is None and (None in explicit or not 0 <= (host_id or 0) < (hosts or 0)):
        raise InputError(
            "several hosts need --coordinator HOST:PORT, --hosts N and --host-id 0 to N-1.\n"
            "Give all three, or --cluster slurm or --cluster tpu."
        )
    # A coordinator named by a loopback address listens there alone, and not on every interface.
    loopback = coordinator is not None and coordinator.startswith(("127.", "localhost:"))
    try:
        jax.distributed.initialize(
            coordinator,
            hosts,
            host_id,
            cluster_detection_method={None: "deactivate", "slurm": "slurm", "tpu": None}[cluster],
            heartbeat_timeout_seconds=timeout,
            shutdown_timeout_seconds=timeout,
            coordinator_bind_address=coordinator if loopback else None,
        )
    except (ValueError, KeyError) as error:
        raise InputError(
            f"the other hosts cannot be found ({error}).\n"
            "Start inside the cluster's job, or give --coordinator, --hosts and --host-id."
        ) from error


def is_first_host() -> bool:
    return jax.process_index() == 0


def decided_by_first_host(decide: Callable[[], int]) -> int:
    """Let the first host work out a count. If it fails, the others end too and do not wait."""
    if jax.process_count() == 1:
        return decide()
    value = -1
    try:
        if is_first_host():
            value = decide()
    finally:
        value = int(multihost_utils.broadcast_one_to_all(np.int32(value)))
    if value < 0:
        raise InputError("host 0 could not start.\nSee its message.")
    return value
