"""Scores on weather that has shaped a run's weights come with a warning."""

import shutil

import pytest

from pear_jax.data.times import Period
from pear_jax.equivariance.measure import measure_equivariance
from pear_jax.runs.checkpoints import Progress
from pear_jax.runs.run import Run
from pear_jax.verification.evaluate import evaluate
from pear_jax.verification.leakage import leakage_warnings
from tests.verification.untrained import as_format_1, untrained_run
from tests.verification.worlds import TRAIN, VALID, make_store, red_noise

TRAINED = {"first": "2001-01-01/2001-01-02", "second": "2001-01-03", "third": "2001-01-04"}
FIRST = "training period of first, an ancestor of third (2001-01-01T00:00/2001-01-02T23:59"


def lineage(folder, store, saved=lambda run: run):
    """Three runs, each started from the one before."""
    parent = None
    for name, period in TRAINED.items():
        parent = str(saved(untrained_run(folder / name, store, period, init_from=parent)).path)
    return Run.open(parent)


def warnings(run, store, period, checkpoint="latest"):
    times = store.times[Period.parse(period).contains(store.times)]
    return leakage_warnings(run.name, run, checkpoint, store, times)


def test_both_commands_know_every_ancestor_after_its_folder_is_gone(store, tmp_path):
    run = lineage(tmp_path, store)
    shutil.rmtree(tmp_path / "first")
    shutil.rmtree(tmp_path / "second")
    assert "second, first" in run.describe() and not warnings(run, store, VALID)
    period = "2001-01-02/2001-01-03"
    for result in (
        evaluate(run, store, period, "6h", diagnostics=False),
        measure_equivariance(run, store, period, angle_step=90, samples=1),
    ):
        second, first = result.warnings.splitlines()
        assert "period of second, an ancestor of third" in second and "4 of 7 verified" in second
        assert FIRST in first and "3 of 7 verified" in first


def test_ancestors_of_format_1_are_looked_for_and_missed(store, tmp_path):
    lineage(tmp_path / "before", store, as_format_1)
    folder = (tmp_path / "before").rename(tmp_path / "moved")
    run = Run.open(folder / "third")
    assert FIRST in warnings(run, store, "2001-01-01")[0] and not warnings(run, store, VALID)

    heir = untrained_run(tmp_path / "heir", store, "2001-01-05", init_from=str(run.path))
    assert [ancestor.name for ancestor in heir.ancestors] == ["third", "second", "first"]

    shutil.rmtree(folder / "first")
    assert "training period was not recorded" in warnings(run, store, VALID)[0]
    untrained_run(folder / "first", store, "2001-01-10")
    [doubt] = warnings(run, store, "2001-01-10")
    assert "training period was not recorded" in doubt


def test_the_best_checkpoint_has_seen_the_period_that_chose_it(store, tmp_path):
    run = untrained_run(tmp_path / "run", store)
    assert not warnings(run, store, VALID, "best")  # Never validated, so it is the latest.
    weights = {"model": run.checkpoints.read_weights("latest")}
    run.checkpoints.write(Progress(step=1, best_step=1), weights)
    assert not warnings(run, store, VALID)
    found = evaluate(run.path, store, lead="6h", diagnostics=False, checkpoint="best")
    assert "the validation period that chose the best checkpoint" in found.warnings


@pytest.mark.parametrize(("simulated", "ending"), [(False, "run."), (True, "same simulation.")])
def test_only_real_weather_is_surely_the_same_in_another_store(store, tmp_path, simulated, ending):
    own, other = (
        make_store(tmp_path / name, store.times, red_noise(60), simulated=simulated)
        for name in ("own.zarr", "other.zarr")
    )
    run = untrained_run(tmp_path / "run", own)
    assert warnings(run, own, TRAIN)[0].endswith("flatter run.")
    assert warnings(run, other, TRAIN)[0].endswith(ending)
    assert bool(warnings(run, store, TRAIN)) != simulated
