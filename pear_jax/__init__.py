"""Global weather forecasting on the equal-area HEALPix grid, in JAX and Flax.

The names below are the public interface. Each is imported on first use, because JAX takes seconds
to load and `pear --help` should not wait for it.
"""

import importlib
from typing import Any

from pear_jax import released_paths

released_paths.install()

_MODULES = {
    "Core": "forecasting.cores.interface",
    "InputError": "errors",
    "Predictor": "forecasting.predictor",
    "compress": "compression.stores",
    "decompress": "compression.stores",
    "demo": "quickstart",
    "evaluate": "verification.evaluate",
    "forecast": "forecasting.from_files",
    "from_torch_state_dict": "models.torch_weights",
    "generate": "compression.generation",
    "import_checkpoint": "runs.importing",
    "ingest": "ingestion.ingest",
    "inspect": "ingestion.inspection",
    "load": "forecasting.trained",
    "load_config": "training.configs",
    "measure_equivariance": "equivariance.measure",
    "plan": "training.plan",
    "simulate": "simulation.simulator",
    "super_resolve": "compression.stores",
    "train": "training.session",
    "use_backend": "kernels",
    "write_equivariance": "reports.equivariance",
    "write_evaluation": "reports.evaluation",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'pear_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pear_jax.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
