"""Linear help for a denoiser that trains briefly: whitening in space, and a filter in time.

The best denoiser of Gaussian fields is linear. Attention needs long training to imitate it, while
these few coefficients settle in some hundreds of steps.
"""

import healpy
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from pear_jax.layers.multiscale import cells_at
from pear_jax.layers.overlap import Fitted

Fields = Float[Array, "batch channel time cell"]

_NOISE_TERMS = 5
_TAPER_CELLS = 9
"""Covariances fade out over this distance, as a short record cannot tell far ones from chance."""
_TAP_GAIN = 0.3
_LEAST_VARIANCE = 1e-3


class SpaceTimeFilter(nnx.Module):
    """Whitens and filters each channel by its modes, the eigenvectors of its covariance."""

    def __init__(self, zoom: int, channels: int, times: int, degree: int) -> None:
        cells = cells_at(zoom)
        self.zoom = zoom
        self.modes = Fitted(jnp.tile(jnp.eye(cells), (channels, 1, 1)))
        self.deviations = Fitted(jnp.ones((channels, 1, cells)))
        self.polynomials = Fitted(jnp.ones((channels, cells, degree + 1)))
        self.taps = nnx.Param(jnp.zeros((2, _NOISE_TERMS, channels, times, times, degree + 1)))

    def fit(self, x: Float[np.ndarray, "channel time cell"]) -> None:
        """Fit the modes to fields in which each cell has zero mean and unit variance."""
        centres = np.stack(healpy.pix2vec(2**self.zoom, np.arange(x.shape[-1]), nest=True), axis=-1)
        chords = np.sqrt(np.maximum(2 - 2 * centres @ centres.T, 0))
        reach = chords / (_TAPER_CELLS * healpy.nside2resol(2**self.zoom))
        taper = np.maximum(1 - reach, 0) ** 2 * (1 + reach / 2)
        values, modes = np.linalg.eigh(x.swapaxes(1, 2) @ x / x.shape[1] * taper)
        sizes = np.log(np.maximum(values, _LEAST_VARIANCE))
        sizes = 2 * (sizes - sizes[:, :1]) / (sizes[:, -1:] - sizes[:, :1] + 1e-9) - 1
        variances = np.square(x @ modes).mean(axis=1, keepdims=True)
        degree = self.polynomials.shape[-1] - 1
        self.modes[...] = jnp.asarray(modes, jnp.float32)
        self.deviations[...] = jnp.sqrt(jnp.maximum(variances, _LEAST_VARIANCE))
        self.polynomials[...] = jnp.asarray(np.polynomial.chebyshev.chebvander(sizes, degree))

    def whiten(self, x: Fields) -> Fields:
        """Give each mode unit variance."""
        return self._to_cells(self._to_modes(x) / self.deviations[...])

    def colour(self, x: Fields) -> Fields:
        """Undo `whiten`."""
        return self._to_cells(self._to_modes(x) * self.deviations[...])

    def __call__(
        self, x: Fields, noise_level: Float[Array, "batch"], continued: Int[Array, "batch"]
    ) -> Fields:
        """Mix the times of each mode. Windows that begin with clean times have their own taps.

        The gains are smooth in the noise level, from 0 to 1, and in the log of the eigenvalue.
        """
        waves = jnp.cos(np.pi * noise_level[:, None] * np.arange(_NOISE_TERMS))
        taps = _TAP_GAIN * jnp.einsum("bn,bnctsd->bctsd", waves, self.taps[...][continued])
        gains = jnp.einsum("bctsd,cmd->bctsm", taps, self.polynomials[...])
        mixed = (gains * self._to_modes(x)[:, :, None]).sum(axis=3)
        return self._to_cells(mixed).astype(x.dtype)

    def _to_modes(self, x: Fields) -> Fields:
        """In full float32: whitening would amplify the rounding in the faintest modes."""
        return jnp.matmul(x, self.modes[...], precision="highest")

    def _to_cells(self, amplitudes: Fields) -> Fields:
        return jnp.einsum("bctm,cnm->bctn", amplitudes, self.modes[...], precision="highest")
