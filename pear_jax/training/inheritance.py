"""`init_from`: which runs may hand on their weights, and where those go in the new network."""

import dataclasses
import json
import logging
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from pear_jax.data.units import units_differ
from pear_jax.errors import InputError
from pear_jax.grids.regrid import regridder
from pear_jax.models.channels import stack_channels
from pear_jax.models.hybrid import Hybrid, corrector_signature
from pear_jax.runs.ancestry import descended_from
from pear_jax.runs.run import Run
from pear_jax.runs.settings import flatten, to_settings
from pear_jax.runs.weights import Weights, assemble, in_mode, weights_of
from pear_jax.training.tasks import task_for

_FREE_TO_CHANGE = (
    ".drop_rate", ".layer_scale", ".gate", ".sampled_channels", ".overlap_rounds", ".autoencoder",
    ".dropout", ".core.name", ".core.truncation", ".core.layers", ".core.time_step",
    "forecast.step", "forecast.paired", "forecast.inflation",
)  # fmt: skip
"""Settings that only start or guide training, or name something that is checked for itself.

Any core may stand under a corrector, which sees only its change.
"""

_log = logging.getLogger(__name__)


def inherit(run: Run, parent: Run) -> Run:
    """`run` with the scaling and the mean state that the parent's weights learned under.

    Refuses a parent whose weights would mean something else in `run`.
    """
    if not parent.checkpoints.steps():
        raise InputError(f"{parent.path} has no checkpoint yet.\nTrain it first.")
    _check_data(run, parent)
    _check_settings(run, parent)
    wanted, found = (weights_of(each.abstract_model()) for each in (run, parent))
    _check_shapes(run, parent, wanted, _with_skips(found, wanted))
    if run.users_classes and run.signature.surface_in > parent.signature.surface_in:
        _check_added_inputs(run, parent)
    task_for(run).check_parent(parent)

    before, now, mean = parent.data.grid, run.data.grid, None
    if before != now:
        _log.warning(
            "%s was trained on %s, and its weights now work on %s.", parent.path, before, now
        )
    if task_for(parent).uses_mean:
        mean = regridder(before, now)(parent.reference_mean)
    run = descended_from(run, parent)
    return dataclasses.replace(run, statistics=parent.statistics, inherited_mean=mean)


def with_weights_of(parent: Run, model: nnx.Module, run: Run) -> nnx.Module:
    """`run`'s `model` with the parent's weights. Only those of added inputs stay as they are."""
    _log.info("Starting from the weights of %s.", parent.path)
    return _inherited(parent, model, run)


def _inherited(parent: Run, model: nnx.Module, run: Run) -> nnx.Module:
    weights = weights_of(model)
    learned = _with_skips(parent.checkpoints.read_weights("latest"), weights)
    _check_shapes(run, parent, weights, learned)
    following = run.config.model.inputs_after_surface(run.signature)
    return assemble(model, {n: _widened(learned[n], x, following) for n, x in weights.items()})


def _with_skips(learned: Weights, wanted: Weights) -> Weights:
    """`learned`, with the identity for each skip connection that `wanted` adds.

    A ConvNeXt block with as many inputs as outputs skips by the identity, without weights.
    """
    skips = {}
    for name in wanted.keys() - learned.keys():
        if name.endswith("/skip/kernel"):
            width = wanted[name].shape[-1]
            skips[name] = np.eye(width, dtype=np.float32)
            skips[name.removesuffix("kernel") + "bias"] = np.zeros(width, np.float32)
    return learned | skips


def _widened(learned: np.ndarray, fresh: Array, following: int) -> np.ndarray:
    """`learned`, with the rows that it lacks put in from `fresh`, before the `following` last."""
    if learned.shape == fresh.shape:
        return learned
    (axis,) = np.flatnonzero(np.not_equal(learned.shape, fresh.shape)).tolist()
    start, stop = learned.shape[axis] - following, fresh.shape[axis] - following
    before, after = np.split(learned, [start], axis)
    added = np.asarray(fresh).take(range(start, stop), axis)
    return np.concatenate([before, added, after], axis)


def _check_added_inputs(run: Run, parent: Run) -> None:
    """Refuse a user's network unless, with its added inputs at zero, it gives what the parent does.

    Shapes cannot show where such a network reads each input.
    """
    signature = dataclasses.replace(parent.signature, grid=run.data.grid)
    template = parent.config.model.build(signature, nnx.Rngs(0))
    before = assemble(template, parent.checkpoints.read_weights("latest"))
    after = _inherited(parent, run.abstract_model(), run)
    if run.config.model.task == "hybrid":
        before, after = cast(Hybrid, before).corrector, cast(Hybrid, after).corrector
        signature = corrector_signature(signature)

    random, cells = np.random.default_rng(0), signature.grid.size
    surface = random.standard_normal((1, signature.surface_in, cells), np.float32)
    upper = random.standard_normal((1, signature.upper_in, signature.levels, cells), np.float32)
    added = run.signature.surface_in - parent.signature.surface_in
    padded = np.pad(surface, ((0, 0), (0, added), (0, 0)))

    def output(model: nnx.Module, surface: np.ndarray) -> np.ndarray:
        inputs = (jnp.asarray(x) if x.size else None for x in (surface, upper))
        return np.asarray(stack_channels(*in_mode(model, training=False)(*inputs)))

    wanted, found = output(before, surface), output(after, padded)
    # Accelerators multiply in as few as 8 bits.
    if not np.linalg.norm(found - wanted) <= 0.02 * np.linalg.norm(wanted):
        raise InputError(
            f"with inputs added, the weights of {parent.path} would not forecast as they did.\n"
            "Keep its forcings and noise, or have the network read the last input channels "
            "through the last rows of its first weights."
        )


def _check_data(run: Run, parent: Run) -> None:
    ours, theirs = run.data, parent.data
    fix = "Start from a run that shares them, or drop training.init_from."
    if (theirs.fields, theirs.step) != (ours.fields, ours.step):
        raise InputError(
            f"{parent.path} was trained on other variables, levels or another step.\n{fix}"
        )
    for name, before, now in zip(ours.fields.variables, theirs.units, ours.units, strict=False):
        if units_differ(now, before):
            raise InputError(
                f"{parent.path} learned {name} in units of {before}, and not {now}.\n{fix}"
            )
    if "statics" in parent.config.forecast.forcings and theirs.statics != ours.statics:
        before, now = (", ".join(data.statics) or "none" for data in (theirs, ours))
        raise InputError(
            f"{parent.path} saw the static fields {before}, and the store has {now}.\n{fix}"
        )


def _check_settings(run: Run, parent: Run) -> None:
    before, now = _settings(parent), _settings(run)
    ours, theirs = run.config.forecast, parent.config.forecast
    # Inputs may be added after the last. A second field of noise already fixes the scales of all.
    if not theirs.noise and ours.forcings[: len(theirs.forcings)] == theirs.forcings:
        del before["forecast.forcings"]
    if theirs.noise <= min(ours.noise, 1):
        del before["forecast.noise"]
    changed = [key for key in before if key in now and before[key] != now[key]]
    # Beside another family, the differences in its settings say nothing.
    if families := [key for key in changed if key.endswith(".family")]:
        changed = families
    if changed:
        restored = " ".join(f"{key}={_as_typed(before[key])}" for key in changed)
        raise InputError(
            f"the weights of {parent.path} would mean something else under these settings:\n"
            + "".join(f"- {key} was {before[key]} and is now {now[key]}\n" for key in changed)
            + f"Pass --set {restored}, or drop training.init_from."
        )


def _settings(run: Run) -> dict[str, Any]:
    sections = {
        "model": to_settings(run.config.model),
        "forecast": to_settings(run.config.forecast),
    }
    return {key: value for key, value in flatten(sections) if not key.endswith(_FREE_TO_CHANGE)}


def _as_typed(value: Any) -> str:
    return json.dumps(value, separators=(",", ":")).replace('"', "")


def _check_shapes(run: Run, parent: Run, fresh: Weights, learned: Weights) -> None:
    wanted, found = ({name: x.shape for name, x in each.items()} for each in (fresh, learned))
    adds_inputs = run.signature.surface_in > parent.signature.surface_in
    if adds_inputs and not parent.signature.surface_in and wanted.keys() != found.keys():
        raise InputError(
            f"{parent.path} has no surface inputs, and added ones would move its levels.\n"
            "Train it with a forcing, as with --set forcings=latitude, or drop training.init_from."
        )
    for name in sorted(wanted.keys() | found.keys()):
        if name not in wanted:
            cause = f"has weights for {name}, and this network has no place for them"
        elif name not in found or not _fits(found[name], wanted[name], adds_inputs):
            cause = f"has no weights of shape {wanted[name]} for {name}"
        else:
            continue
        raise InputError(
            f"{parent.path} {cause}.\n"
            "Use the same grid, add another number of inputs, or drop training.init_from."
        )


def _fits(found: tuple[int, ...], wanted: tuple[int, ...], adds_inputs: bool) -> bool:
    """Whether the shapes are equal, but for one longer axis where inputs are added."""
    if len(found) != len(wanted):
        return False
    growth = np.subtract(wanted, found)
    longer_axes = 1 if adds_inputs else 0
    return bool((growth >= 0).all() and np.count_nonzero(growth) <= longer_axes)
