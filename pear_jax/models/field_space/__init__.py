"""Field-Space autoencoders, their convolutional baselines, and diffusion on their codes."""

from pear_jax.models.field_space.convolutional import FieldSpaceConvConfig, HealpixAutoencoderConfig
from pear_jax.models.field_space.denoiser import DiffusionConfig
from pear_jax.models.field_space.transformer import FieldSpaceConfig

__all__ = [
    "DiffusionConfig",
    "FieldSpaceConfig",
    "FieldSpaceConvConfig",
    "HealpixAutoencoderConfig",
]
