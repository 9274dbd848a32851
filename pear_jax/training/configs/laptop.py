"""The best recipe that we know for a quarter of an hour on two cores, and an ensemble of it."""

from dataclasses import replace

from pear_jax.models.folded import FoldedConfig
from pear_jax.runs.config import Config, Execution, Forecast, Stage, Training

_LAPTOP = Config(
    description="the best that we know for 15 minutes on two cores; its sizes follow the store",
    model=FoldedConfig(dropout=0.3),
    forecast=Forecast(
        history=6,
        increment=True,
        forcings=("statics", "latitude", "solar", "clock", "tide", "reversed", "mean"),
    ),
    training=Training(
        optimiser="muon",
        learning_rate=5e-3,
        weight_decay=0.3,
        beta2=0.95,
        schedule="cosine",
        warmup_steps=30,
        clip_norm=1.0,
        average=0.995,
        loss="log_rmse",
        surface_weight=None,
        augment=("mirror",),
        reversal=0.45,
        stages=(Stage(share=0.982), Stage(share=0.018, rollout=12, learning_rate=8e-4)),
    ),
    execution=Execution(valid_samples=16),
    grid="H32",
    from_store=(
        "model.widths",
        "model.dropout",
        "forecast.history",
        "training.reversal",
        "training.steps",
    ),
)

CONFIGS = {
    "laptop": _LAPTOP,
    "laptop_ensemble": replace(
        _LAPTOP,
        description="an ensemble from the run in runs/laptop, in 5 minutes more",
        # Dropout would pass for spread in training, and be missing from forecasts.
        model=FoldedConfig(),
        forecast=replace(_LAPTOP.forecast, noise=4, paired=True),
        training=replace(
            _LAPTOP.training,
            init_from="runs/laptop",
            minutes=5,
            learning_rate=1.2e-3,
            average=0.98,
            loss="crps",
            stages=(Stage(share=0.7), Stage(share=0.3, rollout=8, learning_rate=7e-4)),
        ),
        from_store=(
            *(key for key in _LAPTOP.from_store if key != "model.dropout"),
            "forecast.inflation",
        ),
    ),
}
