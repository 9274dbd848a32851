import pytest
import xarray as xr

from experiments import ablation, compare, equal_budgets
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import HOUR
from pear_jax.errors import InputError
from pear_jax.grids import LatLonGrid
from pear_jax.runs.config import Stage
from pear_jax.runs.settings import override
from pear_jax.training.configs import load_config
from pear_jax.training.optimisers import phases
from tests.toys import FIELDS, START, waves

TINY = {
    "pear_plus": ("pear_plus_small", "width = 8\nheads = 1\ndepths = [1, 0, 0]\npatch = 4"),
    "pangu": ("pangu_small", "width = 16\nheads = 1\ndepths = [1, 0, 0]\npatch = 2"),
    "kai": ("kai_small", "widths = [8]\ndepths = [1]"),
}


@pytest.mark.parametrize("name", compare.MODELS)
def test_every_model_trains_on_the_same_number_of_forecast_steps(name):
    training = equal_budgets.with_samples(load_config(name), 6000).training
    steps = sum(len(p.steps) * p.stage.rollout for p in phases(training, training.steps))
    assert steps * training.batch_size == pytest.approx(6000, rel=0.01)


def test_the_ablation_varies_pear_plus_small():
    configs = {name: ablation.variant(name) for name in ablation.VARIANTS}
    assert len(set(configs.values())) == len(configs)
    assert configs["with_rollouts"] == load_config("pear_plus_small")
    assert configs["reference"] == override(configs["with_rollouts"], {"stages": [Stage()]})


@pytest.mark.slow
def test_models_on_both_grids_learn_a_wave_and_are_scored_together(tmp_path):
    grid, times = LatLonGrid.equiangular(16, 32), [START + 6 * HOUR * i for i in range(60)]
    with write_store(tmp_path / "waves.zarr", grid, FIELDS) as writer:
        writer.append(times, waves(times, grid))
    for name, (base, settings) in TINY.items():
        (tmp_path / f"{name}.toml").write_text(f'base = "{base}"\n[model]\n{settings}')
    models = tuple(str(tmp_path / f"{name}.toml") for name in TINY)
    quick = (
        "optimiser=adamw",
        "learning_rate=0.01",
        "stages=[{}]",
        "augment=[]",
        "valid_samples=0",
    )
    flags = {"nside": 8, "samples": 400, "lead": "12h", "models": models, "set": quick}

    compare.main(tmp_path / "out", tmp_path / "waves.zarr", **flags)

    results = tmp_path / "out" / "results"
    with xr.open_dataset(results / "scores.nc") as scores:
        errors = scores.rmse.sel(field="mean_sea_level_pressure", region="global", lead_hours=6)
        assert (errors.sel(model=list(TINY)) < 0.5 * errors.sel(model="persistence")).all()
    assert "| kai |" in (results / "tables.md").read_text(encoding="utf-8")
    assert (results / "comparison.png").stat().st_size
    with pytest.raises(InputError, match="--overwrite"):
        compare.main(tmp_path / "out", tmp_path / "waves.zarr", **flags)
