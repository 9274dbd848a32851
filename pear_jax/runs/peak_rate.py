"""The most arithmetic that a mesh can do in a second."""

import time

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

_ROUNDS = 5


def peak_flops(mesh: Mesh) -> float:
    """A TPU's bfloat16 peak as JAX lists it; for other devices, the rate of a large product."""
    device = mesh.devices.flat[0]
    if device.platform != "tpu":
        return mesh.size * _measured_flops(device.platform)
    from jax.experimental.pallas import tpu

    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        chip = tpu.get_tpu_info()
    return mesh.size * chip.num_cores * chip.bf16_ops_per_second


def _measured_flops(platform: str) -> float:
    size, dtype = (1024, jnp.float32) if platform == "cpu" else (8192, jnp.bfloat16)
    matrix, seconds = jnp.ones((size, size), dtype), []
    for _ in range(_ROUNDS):
        start = time.perf_counter()
        (matrix @ matrix).block_until_ready()
        seconds.append(time.perf_counter() - start)
    return 2 * size**3 / min(seconds)
