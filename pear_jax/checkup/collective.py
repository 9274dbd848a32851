"""The two exchanges that training makes, tried over all devices of all hosts."""

import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from pear_jax.checkup.findings import Finding
from pear_jax.runs.hosts import connect_devices, wait_for_hosts
from pear_jax.wording import in_bytes

_VALUES = 2**22
"""About as many as PEAR has weights."""
_AXIS = "device"


def exchanges() -> Iterator[Finding]:
    """Sum an array over the devices, pass one round their ring, and check both."""
    count = jax.device_count()
    if count == 1:
        yield Finding("collectives", "not tested, with one device")
        return

    def wrong_values(pattern: Array) -> Array:
        here = jax.lax.axis_index(_AXIS)
        total = jax.lax.psum(pattern + here, _AXIS)
        ring = [(device, (device + 1) % count) for device in range(count)]
        passed = jax.lax.ppermute(pattern + here, _AXIS, ring)
        wrong = total != count * pattern + count * (count - 1) // 2
        return jnp.sum(wrong | (passed != pattern + (here - 1) % count))[None]

    mesh = Mesh(np.array(jax.devices()), (_AXIS,))
    connect_devices(mesh)
    spread = jax.shard_map(
        wrong_values, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(_AXIS)
    )
    program = jax.jit(lambda: spread(jnp.arange(_VALUES) % 7.0)).lower().compile()
    wait_for_hosts()
    wrong = sum(int(np.asarray(shard.data)[0]) for shard in program().addressable_shards)
    start = time.perf_counter()
    program().block_until_ready()
    taken = f"took {1e3 * (time.perf_counter() - start):.3g} ms"
    outcome = f"gave {wrong:,} wrong values" if wrong else f"are right, and {taken}"
    text = f"a sum and a ring of {in_bytes(4 * _VALUES)} over {count} devices {outcome}"
    yield Finding("collectives", text, failed=wrong > 0)
