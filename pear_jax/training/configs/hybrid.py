"""HMgNO and SMgNO with the paper's three stages, and sizes of both for a laptop."""

from dataclasses import replace

from pear_jax.models.hybrid import CoreConfig, HybridConfig
from pear_jax.models.pear import PearConfig
from pear_jax.models.smgno import SmgnoConfig
from pear_jax.runs.config import Config, Execution, Forecast, Stage, Training

_FORECAST = Forecast(step="6h", increment=True, forcings=("statics", "latitude"))

# A batch keeps its size through a run, so the paper's 50, 30 and 10 epochs are counted in samples.
_PUBLISHED = Training(
    epochs=90,
    optimiser="muon",
    beta2=0.95,
    schedule="cosine",
    warmup_steps=10_000,
    batch_size=4,
    clip_norm=1.0,
    surface_weight=None,
    precision="bfloat16",
    stages=(
        Stage(share=50, learning_rate=5e-4),
        Stage(share=30, rollout=16, learning_rate=5e-6),
        Stage(share=10, rollout=16, learning_rate=1e-6, loss="hse"),
    ),
)
_SMALL = replace(
    _PUBLISHED,
    steps=1100,
    batch_size=1,
    warmup_steps=50,
    precision="float32",
    stages=(
        Stage(share=1000, learning_rate=5e-3),
        Stage(share=50, rollout=6, learning_rate=1e-3),
        Stage(share=50, rollout=6, learning_rate=2e-3, loss="hse"),
    ),
)
_SMALL_OPERATOR = SmgnoConfig(width=32, cycles=1, coarsenings=1, blocks=2)
_SMALL_CORE = CoreConfig(truncation=21, layers=8, time_step="1h")

_SMGNO = Config(
    description="The spherical multigrid neural operator by itself, at 1.4 degrees",
    model=SmgnoConfig(),
    forecast=_FORECAST,
    training=_PUBLISHED,
    execution=Execution(rematerialise=True, valid_samples=16),
    grid="128x256",
)
_SMGNO_SMALL = Config(
    description="SMgNO by itself, for 5.6 degrees on a laptop",
    model=_SMALL_OPERATOR,
    forecast=_FORECAST,
    training=_SMALL,
    execution=Execution(valid_samples=8, validate_every=600),
    grid="F16",
)

CONFIGS = {
    "smgno": _SMGNO,
    "smgno_small": _SMGNO_SMALL,
    "hmgno": replace(
        _SMGNO,
        description="HMgNO: SMgNO corrects a T63 dynamical core, at 1.4 degrees",
        model=HybridConfig(),
    ),
    "hmgno_small": replace(
        _SMGNO_SMALL,
        description="HMgNO with a T21 core, for 5.6 degrees on a laptop",
        model=HybridConfig(_SMALL_OPERATOR, _SMALL_CORE),
    ),
    "pear_hybrid_small": replace(
        _SMGNO_SMALL,
        description="PEAR corrects a T21 dynamical core, for nside 16 on a laptop",
        model=HybridConfig(PearConfig(depths=(2, 2, 0), heads=3, patch=4, window=16), _SMALL_CORE),
        grid="H16",
    ),
}
