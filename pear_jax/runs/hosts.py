"""Several hosts, on JAX's distributed runtime.

Hosts wait for each other through the coordinator's key-value store and not in a collective, which
has time limits of its own and cannot be interrupted. A wait lasts as long as the others live.
Every host must make the same calls in the same order, from one thread.
"""

import logging
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import numpy as np
from jax._src import distributed  # JAX has no public name for its key-value store.
from jax.sharding import Mesh, PartitionSpec

from pear_jax.errors import InputError

Cluster = Literal["slurm", "tpu"]
Item = TypeVar("Item")
Value = TypeVar("Value")

_NO_LIMIT = 20 * 86_400  # In seconds; as milliseconds it still fits 32 bits.
_MILLISECONDS_BETWEEN_CHECKS = 500
_MESSAGE_BYTES = 2**21
_COLLECTIVE_TIMEOUT = "--xla_cpu_collective_timeout_seconds"

_log = logging.getLogger(__name__)


@dataclass
class _Position:
    """Where this host is in the conversation. A failure ends an attempt and starts the next."""

    attempt: int = 0
    exchange: int = 0
    checked_at: float = 0.0
    terminated: bool = False

    def key(self, *names: object) -> str:
        return "/".join(map(str, ("pear_jax", self.attempt, *names)))


_position = _Position()


def join_hosts(
    coordinator: str | None = None,
    hosts: int | None = None,
    host_id: int | None = None,
    cluster: Cluster | None = None,
    timeout: int = 100,
) -> None:
    """Connect to the other hosts, if any are named. Call this before any other use of JAX.

    No cluster is detected unless asked for, since detection can query a metadata server. The call
    returns when all hosts have started, however late. From then on, a host that stays silent for
    `timeout` seconds counts as dead, and the others end with an error.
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
    detection = {None: "deactivate", "slurm": "slurm", "tpu": None}[cluster]
    # That service takes SIGTERM for itself, and the process would go on as if none had come.
    jax.config.update("jax_enable_preemption_service", False)
    if _COLLECTIVE_TIMEOUT not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {_COLLECTIVE_TIMEOUT}={_NO_LIMIT}".strip()
    _log.info("Waiting for all hosts to start%s.", f", at {coordinator}" if coordinator else "")
    try:
        # Python's own handler for Ctrl-C would not run until the call returns.
        with _handling(signal.SIGINT, signal.SIG_DFL, instead_of=signal.default_int_handler):
            jax.distributed.initialize(
                coordinator,
                hosts,
                host_id,
                cluster_detection_method=detection,
                initialization_timeout=_NO_LIMIT,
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
    """Whether this is host 0, which writes for all."""
    return jax.process_index() == 0


@contextmanager
def together() -> Iterator[None]:
    """A block that all hosts leave at once. An error or SIGTERM on one host ends it on all.

    The others learn of it when they next wait, or call `check_hosts`.
    """
    try:
        with _handling(signal.SIGTERM, _terminate, instead_of=signal.SIG_DFL), _sharing_failure():
            yield
            wait_for_hosts()
    finally:
        _position.terminated = False


def from_every_host(work: Callable[[], Value]) -> list[Value]:
    """Call `work` on each host, and give every host the results, in the order of the hosts."""
    return _exchange(work, receives=True)


def gathered_on_first_host(work: Callable[[], Value]) -> list[Value]:
    """Like `from_every_host`, for large results: the other hosts get an empty list."""
    return _exchange(work, receives=is_first_host())


def shared_among_hosts(work: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """Deal out the items, one to a host at a time. The first host alone yields results, in order.

    Every host must go through to the end.
    """
    hosts, this = jax.process_count(), jax.process_index()
    for first in range(0, len(items), hosts):
        mine = first + this
        share = partial(work, items[mine]) if mine < len(items) else lambda: None
        results: list[Any] = gathered_on_first_host(share)
        yield from results[: len(items) - first]


def decided_by_first_host(decide: Callable[[], Value]) -> Value:
    """Call `decide` on the first host alone, and give every host the result."""
    results: list[Any] = from_every_host(decide if is_first_host() else lambda: None)
    return results[0]


def wait_for_hosts() -> None:
    """Return when every host has come this far."""
    from_every_host(lambda: None)


def check_hosts() -> None:
    """Raise if any host has failed or was told to stop. Cheap enough to call for every state."""
    _check_terminated()
    waited = 1000 * (time.monotonic() - _position.checked_at)
    if jax.process_count() == 1 or waited < _MILLISECONDS_BETWEEN_CHECKS / 2:
        return
    _position.checked_at = time.monotonic()
    for _, ending in _client().key_value_dir_get_bytes(_position.key("ended")):
        kind, arguments = pickle.loads(ending)
        raise kind(*arguments)


class DeferredError:
    """An error between two collectives, kept until all hosts can hear of it.

    A host that raised it at once would leave the others in the next collective, where they hear
    nothing and abort in the end.
    """

    def __init__(self) -> None:
        self.error: Exception | None = None

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Keep the first error that such a block raises."""
        try:
            yield
        except Exception as error:
            self.error = self.error or error

    def raise_on_all_hosts(self) -> None:
        """Wait for all hosts, and raise if any has kept an error."""
        from_every_host(self._raise)

    def _raise(self) -> None:
        if self.error:
            raise self.error


def connect_devices(mesh: Mesh) -> None:
    """Open the links between the mesh's devices, with all hosts at hand.

    Left to itself, a link opens in the first collective that uses it, and gives up on a host that
    is still compiling: on CPUs, after 30 seconds.
    """
    if jax.process_count() == 1:
        return
    whole = PartitionSpec()
    parts = [axis for axis, size in mesh.shape.items() if 1 < size < mesh.size]
    for axes in (mesh.axis_names, *parts):
        total = partial(jax.lax.psum, axis_name=axes)
        spread = jax.shard_map(total, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
        compiled = jax.jit(spread).lower(np.float32(1)).compile()
        wait_for_hosts()
        compiled(np.float32(1)).block_until_ready()


def _exchange(work: Callable[[], Value], receives: bool) -> list[Value]:
    _check_terminated()
    if jax.process_count() == 1:
        return [work()]
    with _sharing_failure():
        mine, this = work(), jax.process_index()
        number, _position.exchange = _position.exchange, _position.exchange + 1
        keys = [_position.key(number, host) for host in range(jax.process_count())]
        _post(keys[this], pickle.dumps(mine, pickle.HIGHEST_PROTOCOL))
        lengths = [int(_awaited(f"{key}/length")) for key in keys]
        # Each host has posted this time, and so has read all of last time.
        _client().key_value_delete(_position.key(number - 1, this))
        if not receives:
            return []
        return [
            mine if host == this else pickle.loads(_fetch(key, lengths[host]))
            for host, key in enumerate(keys)
        ]


def _post(key: str, content: bytes) -> None:
    for start in range(0, len(content), _MESSAGE_BYTES):
        _client().key_value_set_bytes(f"{key}/{start}", content[start : start + _MESSAGE_BYTES])
    _client().key_value_set_bytes(f"{key}/length", str(len(content)).encode())


def _fetch(key: str, length: int) -> bytes:
    starts = range(0, length, _MESSAGE_BYTES)
    return b"".join(_client().key_value_try_get_bytes(f"{key}/{start}") for start in starts)


def _awaited(key: str) -> bytes:
    """The key's value, in short waits between which signals and failures are noticed."""
    while True:
        try:
            return _client().blocking_key_value_get_bytes(key, _MILLISECONDS_BETWEEN_CHECKS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
        check_hosts()


@contextmanager
def _sharing_failure() -> Iterator[None]:
    attempt = _position.attempt
    try:
        yield
    except BaseException as error:
        if distributed.global_state.client and _position.attempt == attempt:
            # Only the first failure is kept: the others follow from it.
            with suppress(jax.errors.JaxRuntimeError):
                # Not the exception itself: once Dask is imported, a SystemExit unpickles as code 0.
                told = _for_other_hosts(error)
                ending = pickle.dumps((type(told), told.args))
                _client().key_value_set_bytes(_position.key("ended", "first"), ending)
            _position.attempt, _position.exchange = attempt + 1, 0
        raise


def _for_other_hosts(error: BaseException) -> BaseException:
    if isinstance(error, SystemExit | KeyboardInterrupt):
        return error
    host = f"host {jax.process_index()} failed"
    if isinstance(error, FloatingPointError):
        return FloatingPointError(f"{host}: {error}")
    if isinstance(error, InputError | OSError):
        return InputError(f"{host}: {error}")
    return InputError(f"{host}: {type(error).__name__}: {error}\nSee its traceback.")


def _client() -> Any:
    if distributed.global_state.client is None:
        raise InputError(
            f"the devices lie on {jax.process_count()} hosts, which have not been joined.\n"
            "Pass --cluster tpu, or call join_hosts first."
        )
    return distributed.global_state.client


@contextmanager
def _handling(number: int, handler: Any, instead_of: Any) -> Iterator[None]:
    """Replace a signal's handler, unless the program has set one of its own."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(number) != instead_of:
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, instead_of)


def _terminate(*_: object) -> None:
    _position.terminated = True
    _check_terminated()


def _check_terminated() -> None:
    """Exit if SIGTERM has come.

    Python drops an exception that a handler raises inside a finaliser, so it is raised again.
    """
    if _position.terminated:
        raise SystemExit(128 + signal.SIGTERM)
