"""The benchmarks' baseline must be the same model, and their harness must be fair."""

import json

import numpy as np
import pytest

from benchmarks.harness import Timing, report, time_interleaved
from pear_jax.models.torch_weights import from_torch_state_dict
from tests.models.test_pear_golden import seeded_case


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.slow
def test_the_pytorch_baseline_matches_the_authors(fused):
    torch = pytest.importorskip("torch")
    from benchmarks.torch_pear import TorchPear
    from benchmarks.torch_runs import state_dict

    golden, weights, arrays = seeded_case(32)
    model = TorchPear(state_dict(from_torch_state_dict(weights, nside=32)), 32, fused=fused)
    batch = list(map(torch.tensor, arrays))
    with torch.inference_mode():
        for output, name in zip(model(*batch[:2]), ("surface", "upper"), strict=True):
            np.testing.assert_allclose(
                output.numpy()[0][..., golden["pixels"]], golden[name], atol=1e-4, rtol=0
            )
    loss = model.loss(*batch)
    loss.backward()
    assert loss.item() == pytest.approx(float(golden["loss"]), abs=1e-4)
    norms = [model.weights[name].grad.double().norm().item() for name in golden["names"]]
    np.testing.assert_allclose(norms, golden["grad_norms"], rtol=1e-3)


def test_contenders_take_turns_after_a_checked_warm_up():
    calls = []
    contenders = {name: lambda name=name: calls.append(name) or name.upper() for name in "ab"}
    timings = time_interleaved(contenders, 2, calls.append)
    assert calls == ["a", "b", {"a": "A", "b": "B"}, "a", "b", "a", "b"]
    assert list(timings) == ["a", "b"]


def test_the_table_and_the_json_hold_the_same_figures(tmp_path, capsys):
    report([{"name": "a", "time": Timing.of([0.4, 0.1, 0.2])}], tmp_path / "new" / "a.json", rate=3)
    assert "a     200 ms (100 to 400)\nrate: 3\n" in capsys.readouterr().out
    written = json.loads((tmp_path / "new" / "a.json").read_text())
    assert written["rows"] == [{"name": "a", "time": {"median": 0.2, "least": 0.1, "most": 0.4}}]
