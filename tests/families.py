"""Every forecasting family at a size that trains in a test, with a grid that it works on."""

import dataclasses

from pear_jax.forecasting.cores.interface import Core
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.models.equivariant import EquivariantConfig
from pear_jax.models.folded import FoldedConfig
from pear_jax.models.hybrid import CoreConfig, HybridConfig
from pear_jax.models.isolatitude import IsolatitudeConfig
from pear_jax.models.kai import KaiConfig
from pear_jax.models.pangu import PanguConfig
from pear_jax.models.pear import PearConfig
from pear_jax.models.pear_plus import PearPlusConfig
from pear_jax.models.smgno import SmgnoConfig
from pear_jax.runs.settings import override
from tests.toys import tiny_config


class Fading(Core, name="fading"):
    """Works on any fields: each loses a tenth of its contrast in a step."""

    def advance(self, state):
        return 0.9 * state + 0.1 * state.mean(axis=-1, keepdims=True)


HEALPIX, LATLON = HealpixGrid(4), LatLonGrid.equiangular(8, 16)
_U = {"width": 8, "depths": (0, 1, 0), "heads": 1}
_SMGNO = SmgnoConfig(width=4, cycles=1, coarsenings=0, blocks=1)
TINY = {
    "pear": (PearConfig(**_U | {"depths": (2, 0, 0)}, patch=4, window=4), HEALPIX),
    "pear_plus": (PearPlusConfig(**_U, patch=1, window=4), HEALPIX),
    "pangu": (PanguConfig(**_U | {"depths": (1, 1, 0)}, patch=2, window=(2, 2, 2)), LATLON),
    "kai": (KaiConfig(widths=(8,), depths=(1,), band=3), LATLON),
    "isolatitude": (
        IsolatitudeConfig(**_U | {"width": 12}, patch=1, window=4, convolution="conv3"),
        HEALPIX,
    ),
    "equivariant": (EquivariantConfig(widths=(8,), depths=(1,)), HEALPIX),
    "smgno": (_SMGNO, LATLON),
    "hybrid": (HybridConfig(_SMGNO, CoreConfig(name="fading")), HEALPIX),
    "folded": (FoldedConfig(widths=(8,), depths=(1,), rows=4, dropout=0.25), HEALPIX),
}


def tiny_family(family, *changes):
    return override(dataclasses.replace(tiny_config(), model=TINY[family][0]), changes)
