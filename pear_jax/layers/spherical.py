"""Convolutions of neural operators on the sphere: global in harmonics, or local on discs."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.grids import Grid, LatLonGrid
from pear_jax.grids.disco import FILTERS, disco_filters
from pear_jax.grids.harmonics import spherical_harmonics
from pear_jax.layers.elementary import LayerNorm, Linear, fan_in_normal, gelu
from pear_jax.shapes import check_shape

Features = Float[Array, "batch cell c"]


def resample(x: Features, source: Grid, target: Grid) -> Features:
    """Carry the harmonics that both grids resolve from one to the other."""
    if source == target:
        return x
    coefficients = spherical_harmonics(source).analyse(x.swapaxes(1, 2))
    return spherical_harmonics(target).synthesise(coefficients).swapaxes(1, 2).astype(x.dtype)


class SpectralConvolution(nnx.Module):
    """A global convolution: mixes the channels' harmonics by a complex matrix for each degree.

    A learned multiple of the input is added, to carry what the harmonics do not resolve.
    """

    def __init__(self, grid: Grid, width: int, *, rngs: nnx.Rngs) -> None:
        self.transform = spherical_harmonics(grid)
        shape = (self.transform.degree + 1, width, 2 * width)
        self.kernel = nnx.Param(0.1 * width**-0.5 * jax.random.normal(rngs.params(), shape))
        self.skip = nnx.Param(jnp.full(width, 0.5))

    def __call__(self, x: Features) -> Features:
        """Convolve features on the module's grid."""
        check_shape("x", x, "batch cell c", cell=self.transform.grid.size, c=self.skip.shape[0])
        coefficients = self.transform.analyse(x.swapaxes(1, 2))
        parts = jnp.stack([coefficients.real, coefficients.imag]).astype(x.dtype)
        products = jnp.einsum("pbclm,lco->pbolm", parts, self.kernel[...]).astype(jnp.float32)
        by_real, by_imaginary = jnp.split(products, 2, axis=2)
        mixed = jax.lax.complex(by_real[0] - by_imaginary[1], by_real[1] + by_imaginary[0])
        return self.transform.synthesise(mixed).swapaxes(1, 2).astype(x.dtype) + self.skip[...] * x


class DiscoConvolution(nnx.Module):
    """A learned, piecewise linear filter on a disc (Ocampo et al., 2023).

    The target's columns divide the source's. `reach` is the disc's radius in target rows.
    """

    def __init__(
        self,
        source: LatLonGrid,
        target: LatLonGrid,
        width: int,
        *,
        rngs: nnx.Rngs,
        reach: float = 1,
    ) -> None:
        self.source, self.target = source, target
        self.cutoff = reach * np.pi / (target.rows - 1)
        self.mix = Linear(FILTERS * width, width, bias=False, init=fan_in_normal, rngs=rngs)

    def __call__(self, x: Features) -> Features:
        rows, responses = disco_filters(self.source, self.target, self.cutoff)
        batch, _, width = x.shape
        waves = jnp.fft.rfft(x.reshape(batch, *self.source.shape, width).astype("float32"), axis=2)
        filtered = sum(
            waves[:, rows[:, band], :, None] * responses[:, band, :, :, None]
            for band in range(rows.shape[1])
        )
        parts = jnp.stack([jnp.real(filtered), jnp.imag(filtered)]).astype(x.dtype)
        mixed = self.mix(parts.reshape(*parts.shape[:-2], -1)).astype("float32")
        y = jnp.fft.irfft(jax.lax.complex(*mixed), self.source.columns, axis=2)
        stride = self.source.columns // self.target.columns
        return y[:, :, ::stride].reshape(batch, -1, width).astype(x.dtype)


class PixelShuffle(nnx.Module):
    """A 3 x 3 convolution on `grid`, whose outputs become the four cells of a finer grid."""

    def __init__(self, grid: LatLonGrid, width: int, *, rngs: nnx.Rngs) -> None:
        self.grid = grid
        self.mix = Linear(9 * width, 4 * width, bias=False, init=fan_in_normal, rngs=rngs)

    def __call__(self, x: Features) -> Float[Array, "batch 4*cell c"]:
        (batch, _, width), (rows, columns) = x.shape, self.grid.shape
        image = x.reshape(batch, rows, columns, width)
        image = jnp.pad(image, ((0, 0), (1, 1), (0, 0), (0, 0)), mode="edge")
        image = jnp.pad(image, ((0, 0), (0, 0), (1, 1), (0, 0)), mode="wrap")
        taps = [image[:, i : i + rows, j : j + columns] for i in range(3) for j in range(3)]
        children = self.mix(jnp.concatenate(taps, axis=-1)).reshape(batch, rows, columns, 2, -1)
        return children.swapaxes(2, 3).reshape(batch, -1, width)


class FourierAnalysis(nnx.Module):
    """A FAN layer (Dong et al., 2024): a quarter each of cosines and sines, and half GELUs."""

    def __init__(self, inputs: int, outputs: int, *, rngs: nnx.Rngs) -> None:
        self.phase = Linear(inputs, outputs // 4, init=fan_in_normal, rngs=rngs)
        self.plain = Linear(inputs, outputs - 2 * (outputs // 4), init=fan_in_normal, rngs=rngs)

    def __call__(self, x: Features) -> Features:
        phase = self.phase(x)
        return jnp.concatenate([jnp.cos(phase), jnp.sin(phase), gelu(self.plain(x))], axis=-1)


class SfnoBlock(nnx.Module):
    """A spherical Fourier block with a local branch beside the global one, and FAN as its MLP."""

    def __init__(self, grid: LatLonGrid, width: int, *, rngs: nnx.Rngs) -> None:
        self.spectral = SpectralConvolution(grid, width, rngs=rngs)
        # A disc of one row would end just where the neighbours lie.
        self.local = DiscoConvolution(grid, grid, width, rngs=rngs, reach=2)
        self.norm = LayerNorm(width)
        self.expand = FourierAnalysis(width, 2 * width, rngs=rngs)
        self.contract = Linear(2 * width, width, rngs=rngs)

    def __call__(self, x: Features) -> Features:
        return x + self.contract(self.expand(self.norm(self.spectral(x) + self.local(x))))
