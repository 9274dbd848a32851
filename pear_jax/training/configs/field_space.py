"""The Field-Space paper's autoencoders and diffusion at zoom 8, and versions for a laptop."""

from dataclasses import replace

from pear_jax.layers.field_space_attention import BlockSize
from pear_jax.models.field_space import (
    DiffusionConfig,
    FieldSpaceConfig,
    FieldSpaceConvConfig,
    HealpixAutoencoderConfig,
)
from pear_jax.runs.config import Config, Forecast, Training

_RECIPE = Training(
    steps=100_000,
    batch_size=4,
    learning_rate=1e-3,
    weight_decay=0,
    schedule="cosine",
    warmup_steps=5000,
    clip_norm=1.0,
    loss="rmse",
    surface_weight=None,
)
_CONVOLUTIONAL_RECIPE = replace(_RECIPE, learning_rate=1e-4)
_SHORT_RECIPE = replace(
    _RECIPE,
    steps=200,
    optimiser="muon",
    learning_rate=2e-3,
    beta2=0.99,
    warmup_steps=30,
    augment=("mirror", "rotations"),
)
_FULL = Config(FieldSpaceConfig(), training=_RECIPE, scaling="percentile", grid="H256")
_SMALL = replace(_FULL, training=_SHORT_RECIPE, grid="H32")
_DAILY = Forecast(step="24h")

CONFIGS = {
    "field_space": replace(
        _FULL, description="The Field-Space transformer autoencoder at zoom 8, ratio 16"
    ),
    "field_space_conv": replace(
        _FULL,
        description="The Field-Space convolutional autoencoder at zoom 8, ratio 16",
        model=FieldSpaceConvConfig(),
        training=_CONVOLUTIONAL_RECIPE,
    ),
    "healpix_autoencoder": replace(
        _FULL,
        description="The HEALPix convolutional autoencoder at zoom 8, ratio 16",
        model=HealpixAutoencoderConfig(),
        training=_CONVOLUTIONAL_RECIPE,
    ),
    "diffusion": replace(
        _FULL,
        description="Diffusion on an autoencoder's codes at zoom 8, ratio 64, over 8 days",
        model=DiffusionConfig(),
        forecast=_DAILY,
        training=replace(_RECIPE, loss="l2"),
    ),
    "field_space_small": replace(
        _SMALL,
        description="The Field-Space transformer with overlapping maps, for a laptop",
        model=FieldSpaceConfig(
            anomalies=True,
            sampled_channels=1,
            blocks=BlockSize(width=32, hidden=128, gate=0.01),
            depth=1,
            token_span=3,
            overlap=61,
        ),
    ),
    "field_space_conv_small": replace(
        _SMALL,
        description="The Field-Space convolutional autoencoder, for a laptop",
        model=FieldSpaceConvConfig(
            anomalies=True, sampled_channels=1, widths=(32,), depth=0, shortcut=True
        ),
        training=replace(_SHORT_RECIPE, steps=2000, learning_rate=2e-2),
    ),
    "healpix_autoencoder_small": replace(
        _SMALL,
        description="The HEALPix convolutional autoencoder, for a laptop",
        model=HealpixAutoencoderConfig(
            anomalies=True, sampled_channels=1, widths=(8, 16, 32), depth=0, shortcut=True
        ),
        training=replace(_SHORT_RECIPE, steps=2000, batch_size=1, learning_rate=2e-2),
    ),
    "diffusion_small": replace(
        _SMALL,
        description="Diffusion on the codes of field_space_small, for a laptop",
        model=DiffusionConfig(
            ratio=16,
            blocks=BlockSize(width=32, hidden=64, gate=0.1),
            depth=1,
            calendar_periods=(1, 365.25),
            filter_degree=3,
        ),
        forecast=_DAILY,
        training=replace(_SHORT_RECIPE, steps=1200, loss="l2", learning_rate=1e-2, augment=()),
    ),
}
