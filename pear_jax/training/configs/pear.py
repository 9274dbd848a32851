"""PEAR as published, and the same design and recipe at a size for a laptop."""

from pear_jax.models.pear import PearConfig
from pear_jax.runs.config import Config, Forecast, Training

CONFIGS = {
    "pear_nside64": Config(
        description="PEAR as published: 4.3 M parameters, 24 h steps, 200 epochs",
        model=PearConfig(),
        forecast=Forecast(step="24h"),
    ),
    "pear_small": Config(
        description="PEAR's design and recipe, for nside 32 on a laptop",
        model=PearConfig(depths=(1, 4, 1), heads=3, window=16),
        training=Training(steps=4500),
        grid="H32",
    ),
}
