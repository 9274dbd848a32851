"""The diffusion process: cosine schedule, v-prediction and the DDIM sampler."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

STEPS = 1000
SAMPLING_STEPS = 100


def _signal_shares() -> Float[np.ndarray, "1001"]:
    """Nichol and Dhariwal's schedule. Step 0 is the clean sample."""
    curve = np.cos(np.pi / 2 * (np.arange(STEPS + 1) / STEPS + 0.008) / 1.008) ** 2
    return np.cumprod([1, *np.maximum(curve[1:] / curve[:-1], 1 - 0.999)])


def amplitudes(step: Int[ArrayLike, "*shape"]) -> tuple[Float[Array, "*shape"], ...]:
    """The amplitudes of the signal and of the noise at a step."""
    shares = _signal_shares()
    return tuple(jnp.asarray(np.sqrt(x), jnp.float32)[step] for x in (shares, 1 - shares))


def noised(clean: Array, noise: Array, step: Int[ArrayLike, "..."]) -> tuple[Array, Array]:
    """The noisy sample, and the velocity that a network should predict from it."""
    signal, spread = amplitudes(step)
    return signal * clean + spread * noise, signal * noise - spread * clean


def ddim(
    velocity: Callable[[Array, Int[Array, ""]], Array], noise: Array, steps: int = SAMPLING_STEPS
) -> Array:
    """Follow `velocity(x, step)` from pure noise to a sample, with no further randomness."""

    def advance(x: Array, pair: Int[Array, "2"]) -> tuple[Array, None]:
        (signal, next_signal), (spread, next_spread) = amplitudes(pair)
        v = velocity(x, pair[0])
        clean, remaining_noise = signal * x - spread * v, spread * x + signal * v
        return next_signal * clean + next_spread * remaining_noise, None

    path = np.linspace(STEPS, 0, steps + 1).round().astype(np.int32)
    return jax.lax.scan(advance, noise, jnp.stack([path[:-1], path[1:]], axis=1))[0]
