"""Every forecasting family along the whole road, on stores that are each awkward in one way.

Each family takes one of the stores, and two repeat their work on four emulated devices. With
`PEAR_TEST_COMBINATIONS=all`, every family takes every store, and on four devices too.
"""

import itertools
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pear_jax
from pear_jax.data.fields import Fields, channel_name
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import GREGORIAN, HOUR, format_time, parse_time
from pear_jax.models.families import FAMILIES, family_config
from pear_jax.runs.run import Run
from pear_jax.runs.settings import override
from tests.families import TINY, tiny_family
from tests.toys import FIELDS, finish, losses, rows, start_python, waves

STEP = 6 * HOUR


@dataclass(frozen=True)
class World:
    """Twenty times from 27 February, of which the last eight are for validation and scores."""

    fields: Fields = FIELDS
    calendar: str = GREGORIAN
    missing: tuple[int, ...] = ()
    forcings: str = "solar,season,mean"

    @property
    def steps(self):
        return np.setdiff1d(np.arange(20), self.missing)

    def times(self, steps):
        return parse_time("2021-02-27", self.calendar) + STEP * np.asarray(steps)

    def date(self, step):
        return format_time(int(self.times(step)), self.calendar)

    def states(self, steps, grid):
        tilt = 1 + 0.01 * np.sin(np.radians(grid.cell_latitudes), dtype="f4")
        return (tilt * waves(self.times(steps), grid))[:, self.fields.positions_in(FIELDS, "")]


WORLDS = {
    "gap": World(missing=(5, 15)),
    "surface": World(Fields(FIELDS.surface)),
    # Without forcings, the network gets no surface input at all.
    "upper": World(Fields((), FIELDS.upper, FIELDS.levels), forcings="[]"),
    "360_day": World(calendar="360_day"),
}
EVERY = os.environ.get("PEAR_TEST_COMBINATIONS") == "all"
CASES = list(itertools.product(TINY, WORLDS) if EVERY else zip(TINY, itertools.cycle(WORLDS)))
SPREAD = TINY if EVERY else ("pear_plus", "pangu")
"""One splits a sample over devices, and one draws random numbers for each."""
SURFACE_TOKENS = ("pear", "pangu", "isolatitude")
"""Families in which the first surface input adds a level of tokens."""
EXACT_AT_HALF_A_TURN = ("pear_plus", "kai", "equivariant", "smgno")


def trained(config, world, folder, name):
    periods = {"train": f"{world.date(0)}/{world.date(11)}"}
    return pear_jax.train(config, folder / "store.zarr", folder / name, **periods)


def scored(folder, batch_size):
    options = {"lead": "12h", "members": 2, "maps": (), "diagnostics": False}
    scores = pear_jax.evaluate(
        folder / "ensemble", folder / "store.zarr", batch_size=batch_size, **options
    )
    return scores[["rmse", "crps", "count"]].sel(model="ensemble", region="global")


def repeat_on_all_devices(world, folder):
    trained(Run.open(folder / "ensemble").config, world, folder, "spread")
    scored(folder, batch_size=4).to_netcdf(folder / "spread.nc")


def check_resuming(whole, world, folder):
    cut = shutil.copytree(whole.path, folder / "cut")
    shutil.rmtree(cut / "checkpoints/3")
    resumed = trained(whole.config, world, folder, "cut")
    assert rows(cut) == rows(whole.path)
    np.testing.assert_equal(*(run.checkpoints.read_weights("latest") for run in (resumed, whole)))


def ensemble_from(parent, family, world, folder):
    changes = "noise=2", "loss=crps", "seed=1", "steps=2", "learning_rate=1e-3", "valid_samples=0"
    config = override(parent.config, [*changes, f"init_from={parent.path}"])
    if family in SURFACE_TOKENS and not parent.signature.surface_in:
        with pytest.raises(pear_jax.InputError, match="has no surface inputs"):
            trained(config, world, folder, "ensemble")
        return trained(override(config, ["init_from=none"]), world, folder, "ensemble")
    child = trained(config, world, folder, "ensemble")
    before, after = (run.checkpoints.read_weights("latest") for run in (parent, child))
    moves = [
        abs(after[name] - x).max() for name, x in before.items() if after[name].shape == x.shape
    ]
    # A step of Adam moves a weight by about the learning rate at most.
    assert 0 < max(moves) < 3e-3
    return child


def check_forecasts(scores, world, grid, folder):
    """The file holds the forecasts that were scored, which its own errors show."""
    held = set(world.steps)
    starts = [step for step in range(12, 19) if {step - 1, step} <= held]
    span = {"start": world.date(12), "end": world.date(18)}
    paths = (folder / name for name in ("ensemble", "store.zarr", "forecast.nc"))
    file = xr.load_dataset(pear_jax.forecast(*paths, **span, lead="12h", members=2))
    assert [str(time)[:16] for time in file.indexes["time"]] == [
        world.date(step).replace("T", " ") for step in starts
    ]
    shape = len(starts), 2, 2, -1, grid.size
    members = np.concatenate([file[v].values.reshape(shape) for v in world.fields.variables], 3)
    assert (np.ptp(members, axis=2).max(axis=-1) > 0).all()
    for lead in (1, 2):
        known = [row for row, step in enumerate(starts) if step + lead in held]
        truth = world.states(np.array(starts)[known] + lead, grid)
        errors = members[known, lead - 1].mean(axis=1, dtype=float) - truth
        rmse = np.sqrt((errors**2 * grid.area_weights).mean(axis=(0, 2)))
        found = scores.sel(
            lead_hours=6 * lead, field=list(map(channel_name, world.fields.channels))
        )
        assert (found["count"] == len(known)).all()
        np.testing.assert_allclose(found.rmse, rmse, rtol=1e-3)


def check_equivariance(run, family, folder):
    turned = pear_jax.measure_equivariance(run, folder / "store.zarr", angle_step=120, samples=1)
    assert np.isfinite(turned.error).all()
    assert (turned.error.sel(angle=0) == 0).all()
    assert (turned.error.sel(angle=120) > 0).all()
    if family in EXACT_AT_HALF_A_TURN:
        assert (turned.error.sel(angle=180) < 1e-3 * turned.persistence_rmse).all()


def check_four_devices(ensemble, scores, kind, folder):
    """The batch is of two, so a family that can split a sample does."""
    finish(start_python("-m", "tests.test_combinations", kind, folder, devices=4))
    np.testing.assert_allclose(losses(folder / "spread"), losses(ensemble.path), rtol=1e-4)
    xr.testing.assert_allclose(xr.load_dataset(folder / "spread.nc"), scores, rtol=1e-4)


def test_the_table_holds_every_forecasting_family():
    tasks = {name: family_config(name).task for name in FAMILIES}
    assert set(TINY) == {name for name, task in tasks.items() if task in ("forecast", "hybrid")}


@pytest.mark.slow
@pytest.mark.parametrize(("family", "kind"), CASES)
def test_the_whole_road(family, kind, tmp_path):
    world, grid = WORLDS[kind], TINY[family][1]
    with write_store(tmp_path / "store.zarr", grid, world.fields, calendar=world.calendar) as store:
        store.append(world.times(world.steps), world.states(world.steps, grid))

    recipe = "steps=3", "batch_size=2", "checkpoint_every=1", "valid_samples=0"
    seen = "history=2", "increment=true", f"forcings={world.forcings}"
    augment = "[]" if family == "hybrid" else "quarter_turns,mirror"
    parent = trained(
        tiny_family(family, *recipe, *seen, f"augment={augment}"), world, tmp_path, "a"
    )
    check_resuming(parent, world, tmp_path)
    ensemble = ensemble_from(parent, family, world, tmp_path)

    scores = scored(tmp_path, batch_size=1)
    xr.testing.assert_allclose(scored(tmp_path, batch_size=3), scores, rtol=1e-4)
    check_forecasts(scores, world, grid, tmp_path)
    check_equivariance(parent, family, tmp_path)

    if family in SPREAD:
        check_four_devices(ensemble, scores, kind, tmp_path)


if __name__ == "__main__":
    repeat_on_all_devices(WORLDS[sys.argv[1]], Path(sys.argv[2]))
