"""Fourier series along circles of latitude, the first half of a spherical harmonic transform."""

import abc
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.fft import next_fast_len

from pear_jax.grids.healpix import HealpixGrid
from pear_jax.grids.latlon import LatLonGrid
from pear_jax.grids.names import Grid
from pear_jax.grids.rings import ring_layout

Field = Float[Array, "batch cell"]
Waves = Float[Array, "order ring 2 batch"]
"""The real and imaginary parts of each ring's zonal waves."""

_LARGEST_BASIS = 2**23


def contract(subscripts: str, table: np.ndarray, x: Array) -> Array:
    """An einsum in full float32; accelerators would otherwise keep three digits."""
    return jnp.einsum(subscripts, table, x, precision=jax.lax.Precision.HIGHEST)


class ZonalTransform(abc.ABC):
    """Between fields and the zonal wavenumbers below `orders` on each circle of latitude."""

    latitudes: Float[np.ndarray, "ring"]
    """In radians."""
    areas: Float[np.ndarray, "ring"]
    """Shares of the sphere."""

    @abc.abstractmethod
    def to_waves(self, x: Field) -> Waves:
        """The mean of x exp(-i m longitude) on each ring."""

    @abc.abstractmethod
    def from_waves(self, waves: Waves) -> Field:
        """The real part of the sum of waves times exp(i m longitude)."""


@lru_cache(maxsize=16)
def zonal_transform(grid: Grid, orders: int) -> ZonalTransform:
    """The quickest transform that suits the grid."""
    if isinstance(grid, LatLonGrid):
        return _Rows(grid, orders)
    dense = 2 * orders * (4 * grid.nside) ** 2 <= _LARGEST_BASIS
    return (_DenseRings if dense else _ChirpRings)(grid, orders)


def _fourier_basis(longitudes: Float[np.ndarray, "*place"], orders: int) -> np.ndarray:
    phase = longitudes[..., None] * np.arange(orders)
    return np.stack([np.cos(phase), -np.sin(phase)], axis=-1).astype(np.float32)


class _Rows(ZonalTransform):
    def __init__(self, grid: LatLonGrid, orders: int) -> None:
        self.shape = grid.shape
        self.latitudes = np.radians(grid.latitudes)
        self.areas = grid.area_weights[:: grid.columns] / grid.rows
        self.basis = _fourier_basis(np.radians(grid.longitudes), orders)

    def to_waves(self, x: Field) -> Waves:
        return contract("jmp,brj->mrpb", self.basis / self.shape[1], x.reshape(-1, *self.shape))

    def from_waves(self, waves: Waves) -> Field:
        return contract("jmp,mrpb->brj", self.basis, waves).reshape(waves.shape[-1], -1)


class _PaddedRings(ZonalTransform):
    """HEALPix rings, each padded to the length of the equator's."""

    def __init__(self, grid: HealpixGrid) -> None:
        rings = ring_layout(grid)
        self.lengths, self.cells, self.slots = rings.lengths[:, None], rings.cells, rings.slots
        self.filled = np.arange(4 * grid.nside) < self.lengths
        self.longitudes = np.radians(grid.cell_longitudes)[self.cells]
        self.latitudes = np.radians(grid.cell_latitudes)[self.cells[:, 0]]
        self.areas = rings.lengths / grid.size


class _DenseRings(_PaddedRings):
    """A matrix for each ring: the quickest way, while the matrices are small."""

    def __init__(self, grid: HealpixGrid, orders: int) -> None:
        super().__init__(grid)
        self.basis = _fourier_basis(self.longitudes, orders) * self.filled[..., None, None]

    def to_waves(self, x: Field) -> Waves:
        sums = contract("rjmp,rjb->mrpb", self.basis, x.T[self.cells])
        return sums / self.lengths[..., None].astype(np.float32)

    def from_waves(self, waves: Waves) -> Field:
        padded = contract("rjmp,mrpb->rjb", self.basis, waves)
        return padded.reshape(-1, waves.shape[-1])[self.slots].T


class _ChirpRings(_PaddedRings):
    """Bluestein's algorithm, which lets FFTs of one size serve rings of every length."""

    def __init__(self, grid: HealpixGrid, orders: int) -> None:
        super().__init__(grid)
        places = 4 * grid.nside
        size = next_fast_len(places + orders)

        def chirp(index: np.ndarray) -> Complex[np.ndarray, "ring index"]:
            return np.exp(-1j * np.pi * index**2 / self.lengths)

        lags = np.concatenate([np.arange(orders), np.arange(orders - size, 0)])
        first_phase = np.exp(-1j * self.longitudes[:, :1] * np.arange(orders))
        self.by_place = (chirp(np.arange(places)) * self.filled).astype(np.complex64)
        self.by_order = (chirp(np.arange(orders)) * first_phase).astype(np.complex64)
        self.response = np.fft.fft(chirp(lags).conj()).astype(np.complex64)

    def to_waves(self, x: Field) -> Waves:
        sums = _convolve(x[:, self.cells], self.by_place, self.response, self.by_order)
        means = sums / self.lengths.astype(np.float32)
        return jnp.stack([means.real, means.imag]).transpose(3, 2, 0, 1)

    def from_waves(self, waves: Waves) -> Field:
        amplitudes = jax.lax.complex(waves[:, :, 0], waves[:, :, 1]).T
        adjoint = self.by_order.conj(), self.response.conj(), self.by_place.conj()
        return _convolve(amplitudes, *adjoint).real.reshape(len(amplitudes), -1)[:, self.slots]


def _convolve(x: Array, before: np.ndarray, response: np.ndarray, after: np.ndarray) -> Array:
    spectrum = jnp.fft.fft(x * before, response.shape[-1])
    return jnp.fft.ifft(spectrum * response)[..., : after.shape[-1]] * after
