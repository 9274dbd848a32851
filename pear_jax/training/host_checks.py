"""Checks, in the first seconds, that several hosts can train one run."""

import uuid

import jax

from pear_jax.data.store import Store
from pear_jax.errors import InputError
from pear_jax.forecasting.host_group import HostGroup
from pear_jax.kernels.backends import requested_backend, tracing_for_cpu
from pear_jax.runs.hosts import decided_by_first_host, from_every_host, is_first_host
from pear_jax.runs.run import Run
from pear_jax.runs.settings import to_settings
from pear_jax.storage import Location, write_whole

_GREETING = ".hosts"


def check_hosts_agree(draft: Run, store: Store) -> None:
    """Refuse hosts whose settings or data differ: they would wait for each other for ever."""
    data = draft.data
    HostGroup(jax.process_index(), jax.process_count()).check_same(
        settings=to_settings(draft.config),
        stores=(data.grid, data.fields, store.times),
        periods=(data.train, data.valid),
        back_ends=None if tracing_for_cpu() else requested_backend(),
    )


def check_hosts_share(path: Location) -> None:
    """Refuse a folder that some host cannot see. All read the run, and only the first writes."""
    if jax.process_count() == 1:
        return
    greeting = path / _GREETING

    def write() -> bytes:
        write_whole(greeting, token := uuid.uuid4().bytes)
        return token

    def read(token: bytes) -> None:
        if not (greeting.is_file() and greeting.read_bytes() == token):
            raise InputError(
                f"{path} is not the folder that host 0 writes.\n"
                "Choose an --out on a shared disk, or at gs:// or s3://."
            )

    try:
        token = decided_by_first_host(write)
        from_every_host(lambda: read(token))
    finally:
        if is_first_host():
            greeting.unlink(missing_ok=True)
