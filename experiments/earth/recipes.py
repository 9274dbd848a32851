"""The `laptop` recipe on trial: away from pressure, as an ensemble, and after simulated years."""

from pathlib import Path

from experiments.entries import Entry
from pear_jax.data.store import Store
from pear_jax.training.configs import load_config

WINTER = {"train": "2025-12/2026-01", "valid": "2026-02"}
SIMULATED_FIELDS = {
    "winds": ("variables=10m_u_component_of_wind,10m_v_component_of_wind", "steps=5680"),
    "all_fields": ("variables=none", "steps=1700"),
}
"""The fields, and the steps of `laptop` on them: about a third of its own."""
_UNWATCHED = "valid_samples=0"
"""February is for the scores alone."""
_PRETRAINING_MINUTES = 6


def on_simulation(store: Store, runs: Path) -> list[Entry]:
    """`pear_plus_small`, and a shortened `laptop`, on each set of fields."""
    return [
        (load_config(name, *changes, fields), store.path, runs / f"{name}_on_{label}")
        for label, (fields, steps) in SIMULATED_FIELDS.items()
        for name, *changes in (("laptop", steps), ("pear_plus_small",))
    ]


def on_winter(winter: Store, simulated: Store, runs: Path) -> list[Entry]:
    """`laptop`, its ensemble, and a `laptop` that spends some of its minutes on `simulated`."""
    laptop = load_config("laptop", _UNWATCHED)
    ensemble = load_config("laptop_ensemble", _UNWATCHED, f"init_from={runs / 'laptop'}")
    # A run keeps its parent's mean state, so the parent gets none.
    forcings = ",".join(name for name in laptop.forecast.forcings if name != "mean")
    parent = load_config(
        laptop, f"minutes={_PRETRAINING_MINUTES}", f"forcings={forcings}", "stages=[{}]"
    )
    rest = laptop.training.minutes - _PRETRAINING_MINUTES
    child = load_config(laptop, f"minutes={rest}", f"init_from={runs / 'simulated_only'}")
    return [
        (laptop, winter.path, runs / "laptop", WINTER),
        (ensemble, winter.path, runs / "laptop_ensemble", WINTER),
        (parent, simulated.path, runs / "simulated_only"),
        (child, winter.path, runs / "laptop_pretrained", WINTER),
    ]
