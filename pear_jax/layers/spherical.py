"""Convolutions of neural operators on the sphere: global in harmonics, or local on discs."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from pear_jax.grids import Grid, LatLonGrid
from pear_jax.grids.disco import FILTERS, disco_filters, disco_weights
from pear_jax.grids.harmonics import Harmonics, spherical_harmonics
from pear_jax.kernels import complex_linear, linear
from pear_jax.kernels.block_sparse import Block, BlockSparse, sparse_map
from pear_jax.kernels.dispatch import fused_on_cpu
from pear_jax.layers.elementary import LayerNorm, Linear, fan_in_normal, gelu
from pear_jax.shapes import check_shape

Features = Float[Array, "batch cell c"]
Spectra = Float[Array, "batch degree order 2*c"]
"""Harmonic coefficients, with the real parts of all channels before the imaginary ones."""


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
        mixed = complex_linear(_analyse(x, self.transform), self.kernel[...])
        # XLA's CPU back end is slow to sum the gradient of a broadcast product.
        skip = self.skip[...]
        carried = linear(x, jnp.diag(skip)) if fused_on_cpu(x, skip) else skip * x
        return _synthesise(mixed, self.transform).astype(x.dtype) + carried


def _analyse(x: Features, transform: Harmonics) -> Spectra:
    def definition(x: Features) -> Spectra:
        coefficients = jnp.moveaxis(transform.analyse(x.swapaxes(1, 2)), 1, -1)
        return jnp.concatenate([coefficients.real, coefficients.imag], axis=-1).astype(x.dtype)

    if not isinstance(transform.grid, LatLonGrid):
        return definition(x)
    return sparse_map(x, definition, lambda: _harmonic_matrices(transform)[0], x.shape[-1])


def _synthesise(x: Spectra, transform: Harmonics) -> Features:
    def definition(x: Spectra) -> Features:
        coefficients = jax.lax.complex(*jnp.split(x.astype(jnp.float32), 2, axis=-1))
        return transform.synthesise(jnp.moveaxis(coefficients, -1, 1)).swapaxes(1, 2)

    if not isinstance(transform.grid, LatLonGrid):
        return definition(x)
    return sparse_map(x, definition, lambda: _harmonic_matrices(transform)[1], x.shape[-1] // 2)


@lru_cache(maxsize=16)
def _harmonic_matrices(transform: Harmonics) -> tuple[list[BlockSparse], list[BlockSparse]]:
    """Analysis and synthesis on a latitude-longitude grid, each through the rows' zonal waves."""
    (rows, columns), orders = transform.grid.shape, transform.degree + 1
    phase = np.radians(transform.grid.cell_longitudes[:columns]) * np.arange(orders)[:, None]
    fourier = np.stack([np.cos(phase), -np.sin(phase)], axis=1).reshape(-1, columns)
    cells = np.arange(rows * columns).reshape(rows, columns).T
    waves = np.arange(orders * rows * 2).reshape(orders, rows, 2)
    by_row = waves.swapaxes(1, 2).reshape(-1, rows)
    spectra = np.arange(orders * orders * 2).reshape(orders, orders, 2).swapaxes(0, 1)
    fit, functions = transform.legendre_tables()
    analysis = [
        BlockSparse([Block(fourier / columns, cells, by_row)], cells.size, waves.size),
        BlockSparse(map(Block, fit.swapaxes(1, 2), waves, spectra), waves.size, spectra.size),
    ]
    synthesis = [
        BlockSparse(map(Block, functions, spectra, waves), spectra.size, waves.size),
        BlockSparse([Block(fourier.T, by_row, cells)], waves.size, cells.size),
    ]
    return analysis, synthesis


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
        discs = self.source, self.target, self.cutoff
        definition, matrix = partial(_filter_discs, *discs), partial(_disc_matrix, *discs)
        return self.mix(sparse_map(x, definition, matrix, x.shape[-1]))


def _filter_discs(
    source: LatLonGrid, target: LatLonGrid, cutoff: float, x: Features
) -> Float[Array, "batch cell filter*c"]:
    rows, responses = disco_filters(source, target, cutoff)
    batch, _, width = x.shape
    waves = jnp.fft.rfft(x.reshape(batch, *source.shape, width).astype("float32"), axis=2)
    filtered = sum(
        waves[:, rows[:, band], :, None] * responses[:, band, :, :, None]
        for band in range(rows.shape[1])
    )
    y = jnp.fft.irfft(filtered, source.columns, axis=2)[:, :, :: source.columns // target.columns]
    return y.reshape(batch, target.size, -1).astype(x.dtype)


@lru_cache(maxsize=16)
def _disc_matrix(source: LatLonGrid, target: LatLonGrid, cutoff: float) -> list[BlockSparse]:
    """`_filter_discs` as a matrix, with a block for each target row and a copy for each column."""
    starts = np.arange(0, source.columns, source.columns // target.columns)
    outputs = np.arange(target.size * FILTERS).reshape(*target.shape, FILTERS)
    blocks = []
    for rows, weights, targets in zip(*disco_weights(source, target, cutoff), outputs, strict=True):
        band, column = np.nonzero(weights.any(axis=-1))
        cells = rows[band, None] * source.columns + (column[:, None] + starts) % source.columns
        if band.size:
            blocks.append(Block(weights[band, column].T, cells, targets.T))
    return [BlockSparse(blocks, source.size, outputs.size)]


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
