"""Spherical harmonic transforms of scalars and winds, differentiable and on either grid.

The Legendre functions are Dinosaur's. Its own transforms need Gaussian latitudes to be accurate,
so analysis here is an area-weighted least-squares fit, which recovers a band-limited field on any
rings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from pear_jax.errors import InputError
from pear_jax.grids.healpix import HealpixGrid
from pear_jax.grids.names import Grid
from pear_jax.grids.zonal_waves import ZonalTransform, contract, zonal_transform
from pear_jax.shapes import check_shape

Field = Float[ArrayLike, "*batch cell"]
Coefficients = Complex[Array, "*batch degree order"]
"""Of harmonics with unit mean square and orders from 0; a field is the real part of their sum."""
Table = Float[np.ndarray, "order ring degree"]

_HIGHEST_DEFAULT_DEGREE = 255
"""Tables grow with the cube of the degree."""
_NEAR_POLE = np.pi / 2 - 1e-5

_method = partial(jax.jit, static_argnums=0)


def resolved_degree(grid: Grid) -> int:
    """The highest degree that the grid tells apart from all lower ones."""
    if isinstance(grid, HealpixGrid):
        return 2 * grid.nside - 1
    return min(grid.rows - 1 - grid.has_poles, (grid.columns - 1) // 2)


def spherical_harmonics(grid: Grid, degree: int | None = None) -> "Harmonics":
    """The transforms up to `degree` (255 by default), or as far as the grid resolves."""
    if degree is not None and degree < 0:
        raise InputError(f"`degree` is {degree}, but must be 0 or more.")
    wanted = _HIGHEST_DEFAULT_DEGREE if degree is None else degree
    return _shared(grid, min(wanted, resolved_degree(grid)))


def power(coefficients: Coefficients) -> Float[Array, "*batch degree"]:
    """Each degree's part of the mean square."""
    return cross_power(coefficients, coefficients)


def cross_power(first: Coefficients, second: Coefficients) -> Float[Array, "*batch degree"]:
    """Each degree's part of the mean product of two fields."""
    return (first.real * second.real + first.imag * second.imag).sum(axis=-1)


@dataclass(frozen=True)
class Harmonics:
    """The transforms between a grid and its harmonics up to `degree`. See `spherical_harmonics`.

    Coefficients are complex, by (degree, order) with orders from 0, of harmonics with unit mean
    square. Derivatives are on the unit sphere: divide by a radius for metres.
    """

    grid: Grid
    degree: int

    @_method
    def analyse(self, x: Field) -> Coefficients:
        """The coefficients whose field fits x best, by area-weighted least squares."""
        self._check_fields(x=x)

        def fit(x: Array) -> Coefficients:
            flat = _sum_rings(self._scalar_fit, self._to_waves(x))
            return flat.reshape(*x.shape[:-1], *flat.shape[1:])

        # The mean is taken out first, or its rounding errors would swamp the small scales.
        x = jnp.asarray(x, jnp.float32)
        offset = x.mean(axis=-1)
        coefficients = self._refined(fit, self.synthesise, x - offset[..., None], rounds=2)
        return coefficients.at[..., 0, 0].add(offset)

    @_method
    def synthesise(self, coefficients: Coefficients) -> Float[Array, "*batch cell"]:
        """The field of these coefficients. Degrees past the transform's own are dropped."""
        check_shape("coefficients", coefficients, "... degree order")
        waves = _sum_degrees(self._scalar_table, self._resized(coefficients))
        return self._rings.from_waves(waves).reshape(*coefficients.shape[:-2], -1)

    @_method
    def analyse_wind(self, u: Field, v: Field) -> tuple[Coefficients, Coefficients]:
        """The vorticity and divergence of an eastward and a northward component."""
        self._check_fields(u=u, v=v)

        def fit(wind: Array) -> Array:
            east, north = self._to_waves(wind[0]), self._to_waves(wind[1])
            left = _sum_rings(self._wind_fits[0], east + _times_i(north))
            right = _sum_rings(self._wind_fits[1], east - _times_i(north))
            both = jnp.stack([left + right, 1j * (left - right)]) * self._eigenvalues / 2
            return both.reshape(*wind.shape[:-1], *both.shape[-2:])

        wind = jnp.stack([u, v]).astype(jnp.float32)
        both = self._refined(fit, lambda c: jnp.stack(self.synthesise_wind(*c)), wind, rounds=4)
        return both[0], both[1]

    @_method
    def synthesise_wind(
        self, vorticity: Coefficients, divergence: Coefficients
    ) -> tuple[Float[Array, "*batch cell"], Float[Array, "*batch cell"]]:
        """The eastward and northward wind with this vorticity and divergence."""
        check_shape("vorticity", vorticity, "... degree order")
        check_shape("divergence", divergence, "... degree order")
        curl, spread = (
            self._resized(c) / np.maximum(self._eigenvalues, 1) for c in (vorticity, divergence)
        )
        left = _sum_degrees(self._wind_tables[0], curl - 1j * spread)
        right = _sum_degrees(self._wind_tables[1], curl + 1j * spread)
        shape = (*vorticity.shape[:-2], -1)
        u, v = (self._rings.from_waves(w / 2) for w in (left + right, _times_i(right - left)))
        return u.reshape(shape), v.reshape(shape)

    @_method
    def gradient(self, x: Field) -> tuple[Float[Array, "*batch cell"], Float[Array, "*batch cell"]]:
        """The eastward and northward slopes, per radian of distance."""
        laplacian = -self._eigenvalues * self.analyse(x)
        return self.synthesise_wind(jnp.zeros_like(laplacian), laplacian)

    @_method
    def power(self, x: Field) -> Float[Array, "*batch degree"]:
        """Each degree's part of the mean square."""
        return power(self.analyse(x))

    @_method
    def kinetic_energy(self, u: Field, v: Field) -> Float[Array, "*batch degree"]:
        """Each degree's part of the mean of (u² + v²) / 2."""
        vorticity, divergence = self.analyse_wind(u, v)
        return (power(vorticity) + power(divergence)) / np.maximum(2 * self._eigenvalues[:, 0], 1)

    def legendre_tables(self) -> tuple[Table, Table]:
        """The weights from each ring's zonal waves to coefficients, and those for the way back."""
        return self._scalar_fit, self._scalar_table

    def _check_fields(self, **fields: Field) -> None:
        for name, x in fields.items():
            check_shape(name, x, "... cell", cell=self.grid.size)

    def _refined(
        self,
        fit: Callable[[Array], Array],
        rebuild: Callable[[Array], Array],
        x: Array,
        rounds: int,
    ) -> Array:
        """Fit x, and on HEALPix the remainder `rounds` times, as short polar rings mix orders."""
        first = fit(x)
        if not isinstance(self.grid, HealpixGrid):
            return first
        return jax.lax.fori_loop(0, rounds, lambda _, c: c + fit(x - rebuild(c)), first)

    def _to_waves(self, x: Array) -> Array:
        return self._rings.to_waves(x.reshape(-1, x.shape[-1]))

    def _resized(self, coefficients: Coefficients) -> Coefficients:
        kept = coefficients[..., : self.degree + 1, : self.degree + 1].astype(jnp.complex64)
        padding = [(0, self.degree + 1 - size) for size in kept.shape[-2:]]
        return jnp.pad(kept, [(0, 0)] * (kept.ndim - 2) + padding)

    @property
    def _rings(self) -> ZonalTransform:
        return zonal_transform(self.grid, self.degree + 1)

    @property
    def _eigenvalues(self) -> Float[np.ndarray, "degree 1"]:
        degrees = np.arange(self.degree + 1, dtype=np.float32)[:, None]
        return degrees * (degrees + 1)

    @cached_property
    def _scalar_table(self) -> Table:
        return _legendre(self.degree, self._rings.latitudes)[..., :-1].astype(np.float32)

    @cached_property
    def _scalar_fit(self) -> Table:
        return _least_squares(self._scalar_table, self._rings.areas, lowest=0)

    @cached_property
    def _wind_tables(self) -> tuple[Table, Table]:
        """The functions of latitude for u + iv and u - iv, in which the two fits separate."""
        latitudes = self._rings.latitudes.clip(-_NEAR_POLE, _NEAR_POLE)
        values, cosine = _legendre(self.degree, latitudes), np.cos(latitudes)[:, None]
        order, degree = np.arange(self.degree + 1)[:, None, None], np.arange(self.degree + 2)
        ladder = np.sqrt(np.maximum(degree**2 - order**2, 0) / np.abs(4 * degree**2 - 1))
        below = np.roll(values, 1, axis=-1) * ladder * (degree + 1)
        above = np.roll(values * ladder, -1, axis=-1) * degree
        north, east = ((table / cosine)[..., :-1] for table in (below - above, order * values))
        return (north + east).astype(np.float32), (north - east).astype(np.float32)

    @cached_property
    def _wind_fits(self) -> list[Table]:
        return [_least_squares(table, self._rings.areas, lowest=1) for table in self._wind_tables]


_shared = lru_cache(maxsize=16)(Harmonics)


def _legendre(degree: int, latitudes: Float[np.ndarray, "ring"]) -> Table:
    """Legendre functions up to one degree more than asked, which the derivative needs."""
    from dinosaur import associated_legendre  # Dinosaur takes seconds to import.

    values = 2 * associated_legendre.evaluate(degree + 1, degree + 2, np.sin(latitudes))
    values[0] /= np.sqrt(2)
    return values


def _least_squares(table: Table, areas: Float[np.ndarray, "ring"], lowest: int) -> Table:
    fit = np.zeros_like(table)
    for order, functions in enumerate(table):
        first = max(order, lowest)
        weighted = areas[:, None] * functions[:, first:]
        solution = np.linalg.solve(weighted.T @ functions[:, first:], weighted.T)
        # A real wave shows half its amplitude at the positive order.
        fit[order, :, first:] = solution.T * (2 if order else 1)
    return fit


def _sum_rings(table: Table, waves: Array) -> Complex[Array, "batch degree order"]:
    return jax.lax.complex(*contract("mrl,mrpb->pblm", table, waves))


def _sum_degrees(table: Table, coefficients: Coefficients) -> Array:
    flat = coefficients.reshape(-1, *coefficients.shape[-2:])
    return contract("mrl,pblm->mrpb", table, jnp.stack([flat.real, flat.imag]))


def _times_i(waves: Array) -> Array:
    return jnp.stack([-waves[:, :, 1], waves[:, :, 0]], axis=2)
