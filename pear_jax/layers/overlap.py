"""Linear maps between two zooms whose patches overlap, fitted to data by least squares.

Each parent's four children are a weighted sum of the parents near it, with weights of their own.
Fitting the code and the weights in turn is a subspace iteration that is kept local. It tends to
the leading principal components, and so moves the parents' numbers to where fields vary most.
"""

import math

import healpy
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial
from flax import nnx
from jaxtyping import Array, Float, Int

from pear_jax.kernels.derivatives import with_adjoint
from pear_jax.layers.multiscale import cells_at

_REFINEMENTS = 2
_RIDGE = 1e-5
_OVER_RELAXATION = 2.0
_PARENTS_AT_ONCE = 16


class Fitted(nnx.Variable):
    """A weight that is set from the data before the first step, and left alone by the optimiser."""


class OverlappingMap(nnx.Module):
    """Maps between `zoom` and the next finer one. Until it is fitted, it copies and averages."""

    def __init__(self, zoom: int, neighbours: int, tables: int) -> None:
        parents = cells_at(zoom)
        shape = parents, min(neighbours, parents)
        self.zoom = zoom
        # Saved with the weights: ties in distance may fall otherwise on another machine.
        self.near = Fitted(jnp.broadcast_to(jnp.arange(parents)[:, None], shape))
        self.opposite = Fitted(jnp.arange(math.prod(shape)).reshape(shape))
        self.weights = Fitted(jnp.zeros((tables, 4, *shape)).at[..., 0].set(1))

    def refine(
        self, code: Float[Array, "field parent"], table: Int[Array, "field"]
    ) -> Float[Array, "field child"]:
        """Each child as a weighted sum of the code near its parent."""
        near = _spread(code, self.near[...], self.opposite[...])
        children = (self.weights[...][table].astype(code.dtype) * near[:, None]).sum(axis=-1)
        return children.swapaxes(1, 2).reshape(len(code), -1)

    def coarsen(
        self, x: Float[Array, "field child"], table: Int[Array, "field"]
    ) -> Float[Array, "field parent"]:
        """The code that `refine` takes closest to x. Its transpose is nearly its inverse."""
        weights = self.weights[...][table].astype(x.dtype)

        def transpose(x: Array) -> Array:
            shares = sum(weights[:, child] * x[:, child::4, None] for child in range(4)) / 4
            return _collect(shares, self.near[...], self.opposite[...])

        code = transpose(x)
        for _ in range(_REFINEMENTS):
            code += transpose(x - self.refine(code, table))
        return code

    def fit(
        self, x: Float[np.ndarray, "sample child"], table: int, rounds: int
    ) -> Float[np.ndarray, "sample parent"]:
        """Fit one table to fields of mean near zero, and return their codes."""
        near, opposite = _mutual_neighbours(self.zoom, self.near.shape[1])
        children = np.ascontiguousarray(x.T, np.float32)
        code = children.reshape(len(near), 4, -1).mean(axis=1)
        weights = _regression(code, children, near)
        for _ in range(rounds):
            matrix = _sparse(weights, near)
            rebuilt = matrix @ code
            # Newton's step towards orthonormal columns, and a step that lowers the error.
            pull = rebuilt / 2 + _OVER_RELAXATION * (children - rebuilt)
            code = code / 2 + matrix.T @ pull / 4
            weights = _regression(code, children, near)
        self.near[...] = jnp.asarray(near, jnp.int32)
        self.opposite[...] = jnp.asarray(opposite, jnp.int32)
        self.weights[...] = self.weights[...].at[table].set(weights.transpose(2, 0, 1))
        return code.T


def _to_neighbours(code: Float[Array, "field parent"], near: Array, opposite: Array) -> Array:
    return code.at[:, near].get(mode="promise_in_bounds")


def _from_neighbours(
    shares: Float[Array, "field parent near"], near: Array, opposite: Array
) -> Array:
    return shares.reshape(len(shares), -1).at[:, opposite].get(mode="promise_in_bounds").sum(-1)


# Neighbours are mutual, so each gather is the other one's gradient. Scatters are far slower.
_spread = with_adjoint(_to_neighbours, _from_neighbours)
_collect = with_adjoint(_from_neighbours, _to_neighbours)


def _mutual_neighbours(zoom: int, count: int) -> tuple[Int[np.ndarray, "parent near"], ...]:
    """Each cell's nearest, itself first, and the flat place where each of those lists it in turn.

    A neighbour that does not list the cell is replaced by the cell itself.
    """
    own = np.arange(cells_at(zoom))[:, None]
    centres = np.stack(healpy.pix2vec(2**zoom, own[:, 0], nest=True), axis=-1)
    near = scipy.spatial.KDTree(centres).query(centres, range(1, count + 1))[1]
    places = scipy.sparse.csr_array(
        (np.arange(1, near.size + 1), (own.repeat(count), near.ravel())), (own.size, own.size)
    )
    opposite = places[near.ravel(), own.repeat(count)].reshape(near.shape) - 1
    mutual = opposite >= 0
    return np.where(mutual, near, own), np.where(mutual, opposite, own * count + np.arange(count))


def _regression(
    code: Float[np.ndarray, "parent sample"],
    children: Float[np.ndarray, "child sample"],
    near: Int[np.ndarray, "parent near"],
) -> Float[np.ndarray, "parent near 4"]:
    """The weights that best predict each parent's children from the code near it.

    Where the data say nothing, the ridge leaves children as copies of their parent.
    """
    weights = np.zeros((*near.shape, 4), np.float32)
    families, identity = children.reshape(len(near), 4, -1), np.eye(near.shape[1])
    for start in range(0, len(near), _PARENTS_AT_ONCE):
        part = slice(start, start + _PARENTS_AT_ONCE)
        inputs, targets = code[near[part]], families[part] - code[part, None]
        gram = (inputs @ inputs.swapaxes(1, 2)).astype(np.float64)
        ridge = _RIDGE * np.einsum("pii->p", gram) / len(identity) + 1e-20
        weights[part] = np.linalg.solve(
            gram + ridge[:, None, None] * identity, inputs @ targets.swapaxes(1, 2)
        )
    weights[:, 0] += 1
    return weights


def _sparse(
    weights: Float[np.ndarray, "parent near 4"], near: Int[np.ndarray, "parent near"]
) -> scipy.sparse.csr_array:
    starts = near.shape[1] * np.arange(4 * len(near) + 1)
    return scipy.sparse.csr_array(
        (weights.swapaxes(1, 2).ravel(), near.repeat(4, 0).ravel(), starts)
    )
