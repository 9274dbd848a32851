"""What each of two processes does in `test_hosts`, and the same work for one."""

import os
import pickle
import sys
from pathlib import Path
from unittest import mock

from pear_jax.cli.main import main
from pear_jax.data.store import Store
from pear_jax.errors import InputError
from pear_jax.forecasting.trained import TrainedPredictor
from pear_jax.verification.evaluate import evaluate
from tests.verification.worlds import TRAIN, VALID, Damped, Fragile


def commands(run, data):
    starts = ["--start", "2020-01-10T00", "--end", "2020-01-10T12"]
    forecast = ["forecast", run, "--init", data, "--lead", "12h"]
    return {
        "scores": ["evaluate", run, "--data", data, "--lead", "6h", "--members", "2"],
        "three.nc": [*forecast, *starts, "--members", "2"],
        "three.zarr": [*forecast, *starts, "--grid", "30"],
        "one.zarr": forecast,
        "three.grib2": [*forecast, *starts, "--members", "2", "--variables", "msl"],
    }


def evaluations(noise, seasons, **options):
    """Yield results by name. Of the 39 starts, host 0 has the indices 20 to 39."""
    fragile = Fragile("fragile", limits={45: 1, 50: 0}, times=Store.open(noise).times)
    models = [Damped(noise=0.6), fragile]
    yield "failures", evaluate(models, noise, VALID, "1d", members=3, train=TRAIN, **options)
    yield "one start", evaluate(Damped(), noise, VALID, "1d", starts="2001-01-07T00", **options)
    files = [Path(seasons).with_name(name) for name in ("gappy.zarr", "normal.nc")]
    yield "file", evaluate([files[0], Damped()], noise, climatology=files[1], **options)
    yield "seasons", evaluate([], seasons, "2002-03/2002-06", "5d", ridge=True, **options)


def work(host, address, run, data, noise, seasons):
    flags = ["--coordinator", address, "--hosts", "2", "--host-id", host]
    for out, command in commands(run, data).items():
        assert main([*command, "--out", out, *flags]) == 0
        flags = []  # The hosts stay joined.
    results = dict(evaluations(noise, seasons, across_hosts=True))

    forecast = commands(run, data)["three.nc"]
    results["taken"] = main([*forecast, "--out", "three.nc"])
    results["seeds"] = main([*forecast, "--out", "seeds.nc", "--seed", host])
    rollout = TrainedPredictor.rollout

    def spoilt(*arguments, **options):
        return (float("nan") ** int(host) * states for states in rollout(*arguments, **options))

    with mock.patch.object(TrainedPredictor, "rollout", spoilt):
        results["blown up"] = main([*forecast, "--out", "blown.nc"])
    try:
        evaluate([], noise, VALID, f"{1 + int(host)}d", across_hosts=True)
    except InputError as error:
        results["leads"] = str(error)
    if host == "1":
        results["alone"] = evaluate(Damped(), noise, VALID, "1d", starts="2001-01-07T00")
    return results


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    os.chdir(folder)
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    Path("results.pickle").write_bytes(pickle.dumps(work(*sys.argv[2:])))
