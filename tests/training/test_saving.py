"""The optimiser's state is found by name, whatever order a later Optax keeps it in."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

from pear_jax.errors import InputError
from pear_jax.runs.config import Training
from pear_jax.training.optimisers import unit_rate_optimiser
from pear_jax.training.saving import _to_items, from_items
from pear_jax.training.step import TrainState

SHAPES = {"a/kernel": (8, 8), "a/bias": (8,), "a_b/kernel": (8, 8), "b/10/x": (8,), "b/2/x": (8,)}
WEIGHTS = {name: np.zeros(shape, "f4") for name, shape in SHAPES.items()}


def state_of(**recipe):
    """Each array of the optimiser holds its own position."""
    leaves, tree = jax.tree.flatten(unit_rate_optimiser(Training(**recipe)).init(WEIGHTS))
    moments = tree.unflatten(np.full(x.shape, n, x.dtype) for n, x in enumerate(leaves))
    return TrainState(WEIGHTS, moments, {}, {})


def as_format_1(state):
    numbered = {f"optimiser/{n}": x for n, x in enumerate(jax.tree.leaves(state.optimiser))}
    return {"model": WEIGHTS, "training": numbered}


class ReorderedAdam(NamedTuple):
    nu: Any
    count: Any
    mu: Any


@pytest.mark.parametrize("saved", [_to_items, as_format_1])
@pytest.mark.parametrize("optimiser", ["adamw", "muon"])
def test_a_state_comes_back(saved, optimiser):
    state = state_of(optimiser=optimiser, clip_norm=1.0)
    restored = from_items(saved(state), state)
    np.testing.assert_equal(jax.tree.leaves(restored), jax.tree.leaves(state))


@pytest.mark.parametrize("saved", [_to_items, as_format_1])
def test_moments_are_not_swapped_when_optax_reorders_them(saved):
    state = state_of()
    adam = state.optimiser[0]
    later = state._replace(optimiser=((), ReorderedAdam(**adam._asdict())))
    np.testing.assert_equal(from_items(saved(state), later).optimiser[1]._asdict(), adam._asdict())


@pytest.mark.parametrize("saved", [_to_items, as_format_1])
def test_another_optimisers_state_is_refused(saved):
    with pytest.raises(InputError, match="does not fit Optax"):
        from_items(saved(state_of()), state_of(optimiser="muon"))
