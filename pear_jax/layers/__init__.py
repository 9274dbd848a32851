"""Pure functions on arrays, and the small Flax modules that hold their weights.

The names in `__all__` are public. Features have their channels last and their cells before them,
in nested order on HEALPix. A module takes its sizes first, and options and `rngs` by keyword.
"""

from pear_jax.kernels import window_attention
from pear_jax.layers.healpix_convolution import (
    ConvNextBlock,
    HealpixConvolution,
    convolve_faces,
    pad_faces,
)
from pear_jax.layers.patches import (
    Downsample,
    PatchEmbedding,
    PatchRecovery,
    Upsample,
    merge_children,
    split_children,
)
from pear_jax.layers.permutation import permute_tokens
from pear_jax.layers.regridding import regrid
from pear_jax.layers.spherical import SpectralConvolution
from pear_jax.layers.transformer import WindowBlock
from pear_jax.layers.windows import HealpixWindows

__all__ = [
    "ConvNextBlock",
    "Downsample",
    "HealpixConvolution",
    "HealpixWindows",
    "PatchEmbedding",
    "PatchRecovery",
    "SpectralConvolution",
    "Upsample",
    "WindowBlock",
    "convolve_faces",
    "merge_children",
    "pad_faces",
    "permute_tokens",
    "regrid",
    "split_children",
    "window_attention",
]
