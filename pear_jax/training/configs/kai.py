"""KAI as published, and the same design at a size for a laptop."""

from dataclasses import replace

from pear_jax.models.kai import KaiConfig
from pear_jax.runs.config import Config, Forecast, Training

_RECIPE = Training(
    epochs=150,
    batch_size=16,
    learning_rate=1e-3,
    weight_decay=0.01,
    schedule="cosine",
    clip_norm=1.0,
    loss="rmse",
    surface_weight=None,
)

CONFIGS = {
    "kai": Config(
        description="KAI as published, on 72 x 144: 7.6 M parameters, 24 h steps, 150 epochs",
        model=KaiConfig(),
        forecast=Forecast(step="24h"),
        training=_RECIPE,
        grid="72x144",
    ),
    # A short run has no time to grow the blocks from 1e-6, so they start larger and learn faster.
    "kai_small": Config(
        description="KAI's design and recipe, for a laptop",
        model=KaiConfig(widths=(16, 32, 32, 16), depths=(1, 1, 1, 1), layer_scale=1.0),
        training=replace(_RECIPE, steps=1000, batch_size=1, learning_rate=4e-3, warmup_steps=50),
        grid="72x144",
    ),
}
