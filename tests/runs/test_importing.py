import os
import pickle

import numpy as np
import pytest

from pear_jax.errors import InputError
from pear_jax.models.torch_weights import from_torch_state_dict
from pear_jax.runs.importing import import_checkpoint
from pear_jax.runs.pickled_arrays import read_arrays
from pear_jax.runs.run import Run
from pear_jax.runs.weights import weights_of
from tests.models.test_pear_golden import seeded_case

STATISTICS = {
    "mean_surface": np.arange(4.0).reshape(4, 1),
    "std_surface": np.full((4, 1), 2, ">f4"),
    "mean_upper": np.asfortranarray(np.arange(65.0).reshape(5, 13, 1)),
    "std_upper": np.ones((5, 13, 1), np.float32),
}


@pytest.mark.parametrize("protocol", [2, 4, 5, "npy"])
def test_numpy_pickles_read_back(tmp_path, protocol):
    path = tmp_path / "statistics.npy"
    if protocol == "npy":
        np.save(path, STATISTICS)
    else:
        path.write_bytes(pickle.dumps(STATISTICS, protocol))
    np.testing.assert_equal(read_arrays(path), STATISTICS)


@pytest.mark.parametrize("form", ["zip", "legacy", "pickle"])
def test_torch_files_read_back(tmp_path, form):
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    state = torch.nn.Linear(3, 2).state_dict()
    state["view"] = torch.arange(24.0, dtype=torch.float64).reshape(4, 6).T[1:, ::2]
    if form == "pickle":
        (tmp_path / "model").write_bytes(pickle.dumps(state))
    else:
        torch.save(state, tmp_path / "model", _use_new_zipfile_serialization=form == "zip")
    np.testing.assert_equal(
        read_arrays(tmp_path / "model"), {k: v.numpy() for k, v in state.items()}
    )


def test_code_in_a_pickle_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    (tmp_path / "model").write_bytes(pickle.dumps({"weight": Trap()}))
    with pytest.raises(InputError, match=r"asks to run \w+\.mkdir"):
        read_arrays(tmp_path / "model")
    assert not (tmp_path / "sprung").exists()


def test_an_imported_run_holds_the_weights_and_statistics(tmp_path):
    _, weights, _ = seeded_case(32)
    np.savez(tmp_path / "model.npz", **weights)
    (tmp_path / "statistics").write_bytes(pickle.dumps(STATISTICS))
    import_checkpoint(tmp_path / "model.npz", tmp_path / "statistics", tmp_path / "run", nside=32)
    run = Run.open(tmp_path / "run")
    expected = weights_of(from_torch_state_dict(weights, 32))
    for name, weight in weights_of(run.model()).items():
        np.testing.assert_array_equal(weight, expected[name])
    assert run.statistics.centre[run.data.fields.channels.index(("temperature", 850))] == 2 * 13 + 2
    assert "4,279,881 parameters" in run.describe()

    (tmp_path / "statistics").write_bytes(pickle.dumps({**STATISTICS, "std_upper": np.ones(5)}))
    with pytest.raises(InputError, match="std_upper"):
        import_checkpoint(tmp_path / "model.npz", tmp_path / "statistics", tmp_path / "b", nside=32)
