"""The Pangu baselines of the PEAR paper, which share PEAR's recipe."""

from dataclasses import replace

from pear_jax.models.pangu import PanguConfig
from pear_jax.training.configs import pear

_PUBLISHED = replace(pear.CONFIGS["pear_nside64"], grid="157x314")

CONFIGS = {
    "pangu": replace(
        _PUBLISHED,
        description="Pangu with PEAR's widths, on 157 x 314: 11.4 M parameters",
        model=PanguConfig(),
    ),
    "pangu_large": replace(
        _PUBLISHED,
        description="Pangu at four times the width: 33.7 M parameters",
        model=PanguConfig(width=192),
    ),
    "pangu_small": replace(
        pear.CONFIGS["pear_small"],
        description="Pangu with pear_small's widths, depths and recipe, for a laptop",
        model=PanguConfig(depths=(1, 4, 1), heads=3, window=(2, 3, 6)),
        grid="79x156",
    ),
}
