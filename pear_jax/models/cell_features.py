"""A model's (surface, upper) pair as one vector for each cell."""

from jaxtyping import Array, Float

from pear_jax.kernels import swap_axes
from pear_jax.models.channels import split_channels, stack_channels
from pear_jax.models.interface import Signature, Surface, Upper


def to_cell_features(surface: Surface, upper: Upper) -> Float[Array, "batch cell channel"]:
    """Stack the upper air's channels, then the surface's.

    The surface goes last, so that noise added to a trained model only lengthens the vector.
    """
    return swap_axes(stack_channels(upper, surface))


def from_cell_features(
    x: Float[Array, "batch cell channel"], signature: Signature
) -> tuple[Surface, Upper]:
    """Split a network's output channels into (surface, upper). The surface's come first."""
    return split_channels(swap_axes(x), signature.surface_out, signature.levels)
