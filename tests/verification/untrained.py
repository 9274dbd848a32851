"""Real runs that cost no training."""

import json

import numpy as np

from pear_jax.data.times import Period
from pear_jax.models.equivariant import EquivariantConfig
from pear_jax.runs.checkpoints import Progress
from pear_jax.runs.config import Config, Forecast
from pear_jax.runs.run import Run
from pear_jax.runs.settings import override
from pear_jax.runs.weights import shapes_of
from pear_jax.training.preparation import draft_run, with_statistics
from tests.verification.worlds import TRAIN, VALID

SMALLEST = Config(EquivariantConfig((4,), (0,)), Forecast(increment=True))


def untrained_run(path, store, train=TRAIN, valid=VALID, config=SMALLEST, **changes):
    """Prepared and saved as `train` does it, with seeded weights in place of the training."""
    periods = (period and Period.parse(period, store.calendar) for period in (train, valid))
    run = with_statistics(draft_run(path, override(config, changes), store, *periods), store)
    random, shapes = np.random.default_rng(0), shapes_of(run.abstract_model())
    weights = {name: 0.3 * random.standard_normal(shapes[name], np.float32) for name in shapes}
    run.save()
    run.checkpoints.write(Progress(), {"model": weights})
    return Run.open(path)


def as_format_1(run):
    """Take out of a run's record what format 1 does not have."""
    record = json.loads((run.path / "run.json").read_text())
    del record["ancestors"], record["data"]["daily_mean"]
    (run.path / "run.json").write_text(json.dumps(record | {"format_version": 1}))
    return Run.open(run.path)
