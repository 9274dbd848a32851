"""The device mesh: samples along one axis, and each sample's cells along the other."""

import logging
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from pear_jax.errors import InputError
from pear_jax.layers.permutation import CELL_AXIS
from pear_jax.runs.config import Execution

BATCH_AXIS = "batch"

_log = logging.getLogger(__name__)


def make_mesh(
    execution: Execution, batch_size: int, cell_blocks: int, devices: Sequence[Any] | None = None
) -> Mesh:
    """Lay out the devices without ever changing the batch, so that results do not depend on them.

    Whole samples per device exchange least, so cells are split only as far as is needed.
    """
    visible = list(jax.devices() if devices is None else devices)
    if execution.devices and execution.devices > len(visible):
        raise InputError(
            f"{execution.devices} devices were asked for, and {len(visible)} are visible.\n"
            "Lower --devices, or emulate more with JAX_NUM_CPU_DEVICES."
        )
    splits = _divisors(cell_blocks)
    if execution.devices_per_sample:
        if execution.devices_per_sample not in splits:
            raise InputError(
                f"this model and recipe cannot spread a sample over {execution.devices_per_sample} "
                f"devices on this grid.\nUse --devices-per-sample {_either(splits[:12])}."
            )
        splits = [execution.devices_per_sample]
    if batch_size % execution.accumulate:
        raise InputError(
            f"a batch of {batch_size} cannot be accumulated in {execution.accumulate} parts.\n"
            f"Use --batch-size {batch_size * execution.accumulate}."
        )

    wanted = execution.devices or len(visible)
    groups = _divisors(batch_size // execution.accumulate)
    shapes = [(rows, split) for rows in groups for split in splits if rows * split <= wanted]
    rows, split = max(shapes, key=lambda shape: (shape[0] * shape[1], shape[0]), default=(0, 0))
    if rows * split < wanted:
        if wanted % splits[0]:
            fix = f"Use a number of devices that divides by {splits[0]}."
        else:
            fix = (
                f"Use a --batch-size that divides by {wanted // splits[0] * execution.accumulate}."
            )
        problem = f"a batch of {batch_size} does not fill {wanted} devices"
        if execution.devices or not shapes or jax.process_count() > 1:
            raise InputError(f"{problem}.\n{fix}")
        _log.warning("%s, so %d stay idle. %s", problem, wanted - rows * split, fix)
    return Mesh(np.reshape(visible[: rows * split], (rows, split)), (BATCH_AXIS, CELL_AXIS))


def _divisors(number: int) -> list[int]:
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]


def _either(numbers: list[int]) -> str:
    *others, last = map(str, numbers)
    return f"{', '.join(others)} or {last}" if others else last
