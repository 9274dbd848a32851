"""The models of the equivariance thesis, and ours that is both local and equivariant."""

from dataclasses import asdict, replace

from pear_jax.models.equivariant import EquivariantConfig
from pear_jax.models.isolatitude import Convolution, IsolatitudeConfig
from pear_jax.runs.config import Config, Stage
from pear_jax.training.configs import pear, pear_plus

_VARIANTS: dict[Convolution, str] = {
    "none": "windows along circles of latitude",
    "conv3": "ring windows and 3 x 3 convolutions",
    "conv5": "ring windows and 5 x 5 convolutions",
    "convnext": "ring windows and ConvNeXt blocks",
}


def _thesis_configs() -> dict[str, Config]:
    """The thesis's variants, each with the size and recipe of the PEAR it is compared with."""
    configs = {}
    for size, baseline in (("", "pear_nside64"), ("_small", "pear_small")):
        base = pear.CONFIGS[baseline]
        for convolution, change in _VARIANTS.items():
            name = f"pear_isolatitude_{convolution}".removesuffix("_none") + size
            model = IsolatitudeConfig(**asdict(base.model), convolution=convolution)
            configs[name] = replace(base, model=model, description=f"{baseline} with {change}")
    return configs


_FULL, _SMALL = pear_plus.CONFIGS["pear_plus_nside64"], pear_plus.CONFIGS["pear_plus_small"]

CONFIGS = _thesis_configs() | {
    "pear_equivariant_nside64": replace(
        _FULL,
        description="local and equivariant under turns about the axis, with the recipe of PEAR+",
        model=EquivariantConfig(),
    ),
    "pear_equivariant_small": replace(
        _SMALL,
        description="local and equivariant under turns about the axis, for nside 32 on a laptop",
        model=EquivariantConfig(widths=(32, 48, 64), depths=(1, 1, 1)),
        training=replace(
            _SMALL.training,
            steps=3000,
            augment=("mirror",),  # Turned examples teach an equivariant network nothing new.
            stages=(Stage(share=0.96), Stage(share=0.04, rollout=8, learning_rate=1e-3)),
        ),
    ),
}
