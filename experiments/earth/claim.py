"""The PEAR paper's claim: at equal size and training, HEALPix beats the Driscoll-Healy grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import stats

from experiments.equal_budgets import with_samples
from experiments.tables import markdown
from pear_jax.data.fields import PEAR_FIELDS
from pear_jax.grids import HealpixGrid, LatLonGrid
from pear_jax.runs.config import Config
from pear_jax.training.configs import load_config

FIELDS = replace(PEAR_FIELDS, levels=(850, 700, 500, 200))
"""The simulation has eight layers, so the paper's 13 levels would mostly repeat one another."""
HEALPIX, LATLON = HealpixGrid(16), LatLonGrid.equiangular(40, 80)
"""3,072 and 3,200 cells. Degree 31 is the simulation's last, and the last that nside 16 holds."""
BANDS = {
    "60 to 90 N": (60, 90),
    "20 to 60 N": (20, 60),
    "20 S to 20 N": (-20, 20),
    "20 to 60 S": (-60, -20),
    "60 to 90 S": (-90, -60),
}
SEEDED = ("pear", "pangu")

_RECIPE = (
    "forecast.step=24h", "levels=850,700,500,200", "optimiser=muon", "beta2=0.95", "batch_size=2",
    "learning_rate=4e-3", "weight_decay=0.05", "schedule=cosine", "warmup_steps=50", "clip_norm=1",
    "loss=rmse", "surface_weight=none", "augment=[]", "stages=[{}]",
)  # fmt: skip
"""One recipe for all, so that only the networks and their inputs differ."""
_INPUTS = ("history=2", "forcings=statics,latitude,season")
"""For our two models, which also predict increments. The papers' map one state to the next."""
_MODELS = {
    "pear_plus": ("pear_plus_small", "patch=4", "depths=2,1,2", *_INPUTS),
    "pear": ("pear_small", "patch=4", "depths=1,2,1"),
    "pangu": ("pangu_small", "patch=2", "depths=1,2,1", "window=2,5,4", "drop_rate=0"),
    "equivariant": ("pear_equivariant_small", "widths=64,80,80", *_INPUTS),
    "isolatitude": ("pear_isolatitude_small", "patch=4", "depths=1,2,1"),
    "kai": ("kai_small", "widths=48,96,96,48", "depths=1,2,1,1"),
}


def configs(samples: int, seeds: int) -> dict[str, Config]:
    """Each run's config, by names such as `pear_0`. Only PEAR and Pangu get further seeds."""
    return {
        f"{name}_{seed}": with_samples(load_config(*changes, *_RECIPE, f"seed={seed}"), samples)
        for seed in range(seeds)
        for name, changes in _MODELS.items()
        if seed == 0 or name in SEEDED
    }


def regions() -> list[str]:
    """The bands of latitude, as `evaluate` takes them."""
    return [f"{name}={south},{north},0,360" for name, (south, north) in BANDS.items()]


def ratio_table(scores: xr.Dataset, hours: Sequence[int]) -> str:
    """PEAR's RMSE over Pangu's, as a geometric mean over fields, with a 95% interval over seeds."""
    errors = np.log(scores.rmse).mean("field")
    pear, pangu = (
        errors.sel(model=[each for each in errors.model.values if each.rpartition("_")[0] == name])
        for name in SEEDED
    )
    rows = []
    for region in ("global", *BANDS):
        pairs = ([each.sel(region=region, lead_hours=h) for each in (pear, pangu)] for h in hours)
        rows.append([region, *(_ratio(first.values, second.values) for first, second in pairs)])
    return markdown(["PEAR over Pangu", *(f"Day {lead // 24}" for lead in hours)], rows)


def _ratio(first: np.ndarray, second: np.ndarray) -> str:
    """The ratio of two groups, given as logarithms, with Welch's interval."""
    ratio = f"{np.exp(first.mean() - second.mean()):.2f}"
    if first.size < 2:
        return ratio
    low, high = np.exp(stats.ttest_ind(first, second, equal_var=False).confidence_interval())
    return f"{ratio} ({low:.2f} to {high:.2f})"
