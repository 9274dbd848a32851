"""A learned linear filter over nearby cells and times.

The best denoiser of a Gaussian field is such a filter. Attention needs long training to imitate
one, while these few coefficients settle in some hundreds of steps.
"""

import healpy
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

from pear_jax.layers.elementary import Linear, gelu
from pear_jax.layers.multiscale import zoom_of

_REACH = 3
"""In times, either way."""


class SpaceTimeFilter(nnx.Module):
    """For each lag, a polynomial in the smoothing operator, with coefficients for each token."""

    def __init__(self, degree: int, embedding: int, rngs: nnx.Rngs) -> None:
        self.degree = degree
        self.hidden = Linear(embedding, embedding, init=nnx.initializers.lecun_normal(), rngs=rngs)
        taps = (3 * _REACH + 1) * (degree + 1)
        self.taps = Linear(embedding, taps, init=nnx.initializers.zeros, rngs=rngs)

    def __call__(
        self,
        x: Float[Array, "*batch time cell"],
        clean: Bool[Array, "*#batch time"],
        embedding: Float[Array, "*batch time token c"],
    ) -> Float[Array, "*batch time cell"]:
        """Times that are `clean` come first. They deserve more trust, so have their own taps."""
        times, tokens = embedding.shape[-3:-1]
        terms = jnp.stack(_chebyshev_terms(jnp.moveaxis(x, -1, 0), self.degree), axis=-1)
        terms, clean = jnp.moveaxis(terms, 0, -2), clean[..., None, None]
        padding = [(0, 0)] * (x.ndim - 2) + [(_REACH, _REACH), (0, 0), (0, 0)]
        known, noisy = (jnp.pad(terms * mask, padding) for mask in (clean, ~clean))
        lagged = [noisy[..., lag : lag + times, :, :] for lag in range(2 * _REACH + 1)]
        lagged += [known[..., lag : lag + times, :, :] for lag in range(_REACH)]
        inputs = jnp.concatenate(lagged, axis=-1)
        # Without the divisor, one step of the optimiser would move the sum of all taps too far.
        taps = self.taps(gelu(self.hidden(embedding))) / inputs.shape[-1] ** 0.5
        by_token = inputs.reshape(*x.shape[:-1], tokens, -1, inputs.shape[-1])
        return (by_token * taps[..., None, :]).sum(axis=-1).reshape(x.shape)


def _chebyshev_terms(x: Float[Array, "cell *batch"], degree: int) -> list[Array]:
    """Of twice the binomial mean of nine cells, less one: that has eigenvalues from -1 to 1."""
    own = np.arange(len(x))
    near = healpy.get_all_neighbours(2 ** zoom_of(own), own, nest=True)
    near = np.where(near < 0, own, near)

    def smooth(x: Array) -> Array:
        # healpy lists the neighbours across edges and across corners in turn.
        return x[near[0::2]].sum(axis=0) / 4 + x[near[1::2]].sum(axis=0) / 8 - x / 2

    terms = [x, smooth(x)]
    while len(terms) <= degree:
        terms.append(2 * smooth(terms[-1]) - terms[-2])
    return terms
