"""`init_from`. Parents hold drawn weights, so that no path hides behind a weight of zero."""

import dataclasses
import re

import numpy as np
import pytest

from pear_jax.compression.codec import field_offset
from pear_jax.data.store import Store
from pear_jax.data.store_writer import write_store
from pear_jax.data.times import HOUR
from pear_jax.errors import InputError
from pear_jax.grids import HealpixGrid
from pear_jax.runs.checkpoints import Progress
from pear_jax.runs.run import Run
from pear_jax.runs.settings import override
from pear_jax.runs.weights import weights_of
from pear_jax.training.configs import load_config
from pear_jax.training.periods import choose_periods
from pear_jax.training.preparation import draft_run, initial_model, with_statistics
from pear_jax.training.session import train
from pear_jax.training.tasks import task_for
from tests.families import HEALPIX, TINY, tiny_family
from tests.models.building import call, randomised
from tests.toys import FIELDS, START, waves

SEEN = "history=2", "increment=true", "forcings=latitude,mean"


def wave_store(path, grid=HEALPIX, first=0, **description):
    times = START + 6 * HOUR * np.arange(first, first + 10)
    with write_store(path, grid, FIELDS, **description) as writer:
        writer.append(times, waves(times, grid))
    return Store.open(path)


def prepared(path, config, store):
    draft = draft_run(path, config, store, *choose_periods(store, None, None))
    with_statistics(draft, store).save()
    return Run.open(path)


def with_weights(run):
    run.checkpoints.write(Progress(1), {"model": weights_of(randomised(run.abstract_model()))})
    return run


def child_of(parent, store, *changes):
    config = override(parent.config, [f"init_from={parent.path}", *changes])
    return prepared(parent.path.with_name(f"{parent.name}_child"), config, store)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return wave_store(tmp_path_factory.mktemp("inheritance") / "waves.zarr")


@pytest.fixture(scope="module")
def parent(store):
    return with_weights(prepared(store.path.with_name("parent"), tiny_family("pear", *SEEN), store))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "changes"),
    [*((family, ()) for family in TINY), ("isolatitude", ("width=7",))],  # As wide as its inputs.
)
def test_where_added_inputs_are_zero_the_output_is_the_parents(tmp_path, family, changes):
    grid = TINY[family][1]
    store = wave_store(tmp_path / "waves.zarr", grid)
    parent = with_weights(prepared(tmp_path / "a", tiny_family(family, *SEEN, *changes), store))
    child = child_of(parent, store, "noise=2", "forcings=latitude,mean,solar")
    before, after = parent.model(), initial_model(task_for(child))
    if family == "hybrid":
        np.testing.assert_array_equal(after.trust[...], before.trust[...])
        before, after = before.corrector, after.corrector

    random, signature = np.random.default_rng(0), before.signature
    surface = random.normal(size=(1, signature.surface_in, grid.size)).astype("f4")
    upper = random.normal(size=(1, signature.upper_in, 2, grid.size)).astype("f4")
    expected = np.concatenate(call(before, surface, upper), axis=None)

    def output(added):
        widened = np.pad(surface, ((0, 0), (0, 3), (0, 0)), constant_values=added)
        return np.concatenate(call(after, widened, upper), axis=None)

    np.testing.assert_allclose(output(0), expected, atol=1e-4 * expected.std())
    assert abs(output(1) - expected).max() > 1e-3 * expected.std()


def test_the_mean_forcing_is_that_of_the_first_ancestor(parent, tmp_path):
    later = wave_store(tmp_path / "later.zarr", first=5)
    child = with_weights(child_of(parent, later))
    for run in (child, child_of(child, later)):
        np.testing.assert_array_equal(run.forcings(later.times), parent.forcings(later.times))
        # Climatology still gets the mean of the run's own training times.
        np.testing.assert_allclose(
            run.time_mean, waves(later.times[:9], HEALPIX).mean(0), 1e-6, 1e-5
        )
    assert abs(child.time_mean - parent.time_mean).max() > 100


def test_an_autoencoder_keeps_the_mean_that_its_anomalies_depart_from(tmp_path):
    stores = (wave_store(tmp_path / f"{n}.zarr", HealpixGrid(8), first=n) for n in (0, 5))
    config = load_config("field_space_small", "depth=0", "overlap=0", "anomalies=true")
    parent = with_weights(prepared(tmp_path / "parent", config, next(stores)))
    np.testing.assert_array_equal(field_offset(child_of(parent, next(stores))), parent.time_mean)


def test_on_a_finer_grid_the_mean_is_regridded_with_a_warning(tmp_path, store, caplog):
    parent = with_weights(prepared(tmp_path / "a", tiny_family("pear_plus", *SEEN), store))
    child = child_of(parent, wave_store(tmp_path / "fine.zarr", HealpixGrid(8), first=5))
    np.testing.assert_array_equal(child.reference_mean, parent.time_mean.repeat(4, axis=-1))
    assert "its weights now work on" in caplog.text


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        (["increment=false"], "forecast.increment"),
        (["forcings=mean,latitude"], "forecast.forcings"),
        (["forcings=clock,mean"], "forecast.forcings"),
        (["history=3", "noise=2"], "forecast.history"),
        (["width=16", "noise=2"], "model.width"),
        (["depths=[1,0,0]"], "model.depths"),
        (["level_offset=false"], "model.level_offset"),
    ],
)
def test_a_setting_that_changes_what_weights_mean_is_refused(parent, store, changes, key):
    with pytest.raises(InputError, match=f"{key} was") as refusal:
        child_of(parent, store, *changes)
    fix = re.search("--set (.*), or drop", str(refusal.value))[1].split()
    assert child_of(parent, store, *changes, *fix).ancestors[0].name == "parent"


def test_settings_that_only_guide_training_may_change(tmp_path):
    store = wave_store(tmp_path / "waves.zarr", TINY["pangu"][1])
    parent = with_weights(prepared(tmp_path / "a", tiny_family("pangu"), store))
    child = child_of(parent, store, "drop_rate=0", "loss=l2", "step=6h", "augment=mirror")
    assert child.ancestors[0].name == "a"


def test_more_noise_would_change_the_scales_of_the_parents(store, tmp_path):
    parent = with_weights(prepared(tmp_path / "a", tiny_family("pear", "noise=2"), store))
    with pytest.raises(InputError, match=r"forecast.noise was 2 and is now 4"):
        child_of(parent, store, "noise=4")


def test_other_units_or_static_fields_are_refused(tmp_path):
    def land(name, **more):
        statics = {name: HEALPIX.cell_latitudes}
        return wave_store(tmp_path / f"{name}{len(more)}.zarr", statics=statics, **more)

    config = tiny_family("pear", "forcings=statics")
    parent = with_weights(prepared(tmp_path / "a", config, land("land_sea_mask")))
    with pytest.raises(InputError, match="static fields land_sea_mask, and the store has lakes"):
        child_of(parent, land("lakes"))
    other = land("land_sea_mask", variable_attrs={FIELDS.surface[0]: {"units": "hPa"}})
    with pytest.raises(InputError, match="units of Pa, and not hPa"):
        child_of(parent, other)


def test_a_refusal_leaves_the_run_that_would_be_overwritten(parent, store, tmp_path):
    old = with_weights(dataclasses.replace(parent, path=tmp_path / "old"))
    old.save()
    config = override(parent.config, [f"init_from={parent.path}", "width=16"])
    with pytest.raises(InputError, match=r"model\.width was 8"):
        train(config, store.path, old.path, overwrite=True)
    assert Run.open(old.path).checkpoints.steps() == [1]


def test_diffusion_keeps_the_autoencoder_whose_codes_it_learned(tmp_path):
    store = wave_store(tmp_path / "waves.zarr", HealpixGrid(8))
    config = load_config("field_space_small", "depth=0", "overlap=0")
    first = with_weights(prepared(tmp_path / "first", config, store))
    other = prepared(tmp_path / "other", config, store)
    doubled = {name: 2 * x for name, x in first.checkpoints.read_weights("latest").items()}
    other.checkpoints.write(Progress(1), {"model": doubled})
    changes = f"autoencoder={first.path}", f"ratio={config.model.ratio}", "step=6h", "window=4"
    parent = with_weights(prepared(tmp_path / "a", load_config("diffusion_small", *changes), store))
    task_for(parent)._copy_autoencoder()
    with pytest.raises(InputError, match="learned other codes") as refusal:
        child_of(parent, store, f"autoencoder={other.path}")
    fix = re.search("--set (.*), or drop", str(refusal.value))[1]
    assert child_of(parent, store, fix).ancestors[0].name == "a"
