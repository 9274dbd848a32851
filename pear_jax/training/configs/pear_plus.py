"""PEAR+, the best recipe that we have found, and an ensemble made from it."""

from dataclasses import replace

from pear_jax.models.pear_plus import PearPlusConfig
from pear_jax.runs.config import Config, Execution, Forecast, Stage, Training

_RECIPE = Training(
    optimiser="muon",
    beta2=0.95,
    schedule="cosine",
    clip_norm=1.0,
    loss="rmse",
)

_SMALL_NETWORK = PearPlusConfig(
    width=64, depths=(2, 2, 2), heads=4, patch=16, window=16, fine_attention=False
)
_SMALL = Config(
    description="PEAR+ for nside 32 on a laptop",
    model=_SMALL_NETWORK,
    forecast=Forecast(
        history=4,
        increment=True,
        forcings=("statics", "latitude", "solar", "clock", "tide", "mean"),
    ),
    training=replace(
        _RECIPE,
        steps=2400,
        batch_size=2,
        learning_rate=6e-3,
        weight_decay=0.3,
        warmup_steps=30,
        surface_weight=3.0,
        augment=("rotations", "mirror"),
        stages=(Stage(share=0.92), Stage(share=0.08, rollout=12, learning_rate=1e-3)),
    ),
    grid="H32",
)

CONFIGS = {
    "pear_plus_nside64": Config(
        description="PEAR+ for the paper's data: 24 h steps, no more parameters than PEAR",
        model=PearPlusConfig(),
        forecast=Forecast(
            step="24h",
            history=2,
            increment=True,
            forcings=("statics", "position", "latitude", "solar", "clock", "season"),
        ),
        training=replace(
            _RECIPE,
            batch_size=4,
            learning_rate=1e-3,
            weight_decay=0.05,
            warmup_steps=1000,
            average=0.999,
            surface_weight=0.25,
            stages=(Stage(share=0.95), Stage(share=0.05, rollout=4, learning_rate=1e-4)),
        ),
        execution=Execution(rematerialise=True),
    ),
    "pear_plus_small": _SMALL,
    "demo": Config(
        description="The PEAR+ of `pear demo`, for 69 simulated fields at nside 16",
        model=replace(_SMALL_NETWORK, patch=4, depths=(1, 2, 1)),
        forecast=Forecast(history=2, increment=True, forcings=("latitude",)),
        training=replace(
            _RECIPE,
            steps=900,
            learning_rate=4e-3,
            weight_decay=0.1,
            warmup_steps=30,
            surface_weight=None,
            augment=("quarter_turns", "mirror"),
            stages=(Stage(share=0.9), Stage(share=0.1, rollout=6, learning_rate=1e-3)),
        ),
        execution=Execution(validate_every=450, valid_samples=8),
        grid="H16",
    ),
    "pear_ensemble_small": replace(
        _SMALL,
        description="pear_plus_small with noise inputs, trained on the fair CRPS",
        forecast=replace(_SMALL.forecast, noise=4),
        training=replace(_SMALL.training, steps=2000, loss="crps", batch_size=1),
    ),
}
