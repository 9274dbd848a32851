"""A workload's forward pass and training step in PyTorch, on the same weights and inputs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch
from flax import nnx

from benchmarks.torch_pear import TorchPear
from benchmarks.workloads import DECAY, RATE, Workload
from pear_jax.models.torch_weights import torch_name


def state_dict(model: nnx.Module) -> dict[str, np.ndarray]:
    """The inverse of `from_torch_state_dict`."""
    arrays = {}
    for path, weight in nnx.to_flat_state(nnx.state(model)):
        module, array = str(path[0]), np.asarray(weight.get_value())
        if path[-1] == "kernel" and not module.startswith("recover"):
            array = array.T
        if path[-1] == "kernel" and module.endswith(("surface", "upper")):
            array = array.reshape(len(array), -1, *((2, 16) if "upper" in module else (16,)))
        arrays[torch_name(path)] = np.ascontiguousarray(array)
    return arrays


def runner(
    workload: Workload, task: str, fused: bool, compiled: bool = False, bfloat16: bool = False
) -> Callable[[], Any]:
    """Runs the "forward" pass or a "step", under `torch.compile` and autocast if asked."""
    device = "cuda" if jax.default_backend() == "gpu" else "cpu"
    weights, arrays = workload.arrays()
    model = TorchPear(state_dict(weights), workload.grid.nside, device, fused)  # type: ignore[union-attr]
    batch = [torch.tensor(array, device=device) for array in arrays]
    optimiser = torch.optim.AdamW(model.weights.values(), RATE, weight_decay=DECAY, fused=True)
    function: Callable[..., Any] = model.__call__ if task == "forward" else model.loss
    if compiled:
        function = torch.compile(function, fullgraph=True, dynamic=False)

    def run() -> Any:
        autocast = torch.autocast(device, torch.bfloat16, enabled=bfloat16)
        if task == "forward":
            with torch.inference_mode(), autocast:
                result: Any = function(*batch[:2])
        else:
            optimiser.zero_grad()
            with autocast:
                loss = function(*batch)
            loss.backward()
            optimiser.step()
            result = loss.detach()
        if device == "cuda":
            torch.cuda.synchronize()
        return result

    return run
