"""The steps traced from shapes alone, to learn about them without running them."""

from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from pear_jax.data.loader import Arrays
from pear_jax.runs.config import Stage
from pear_jax.training.step import Steps


def traced_training(steps: Steps, stage: Stage, example: Arrays) -> Any:
    """The training step of a stage, on a batch of such examples."""
    rate = _abstract(steps, (), np.float32)
    stop = _abstract(steps, (steps.mesh.size,), bool, steps.flag_sharding.spec)
    return steps.train.trace(stage, *_operands(steps, example), rate, stop)


def traced_validation(steps: Steps, stage: Stage, example: Arrays) -> Any:
    """The validation step of a stage, on a batch of such examples."""
    return steps.validate.trace(stage, *_operands(steps, example))


def _operands(steps: Steps, example: Arrays) -> tuple[Any, ...]:
    """The state, a batch and its number."""
    state = jax.tree.map(
        lambda x, sharding: _abstract(steps, x.shape, x.dtype, sharding.spec),
        steps.state_shapes,
        steps.state_shardings,
    )
    batch = {}
    for name, array in example.items():
        shape = (steps.recipe.batch_size, *np.shape(array))
        batch[name] = _abstract(steps, shape, array.dtype, steps.batch_spec(shape))
    return state, batch, _abstract(steps, (), np.int32)


def _abstract(
    steps: Steps, shape: tuple[int, ...], dtype: Any, spec: PartitionSpec | None = None
) -> jax.ShapeDtypeStruct:
    sharding = NamedSharding(steps.mesh, PartitionSpec() if spec is None else spec)
    return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)
