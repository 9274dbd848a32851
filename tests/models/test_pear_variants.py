"""PEAR with its oddities mended, and PEAR+."""

import healpy
import jax
import numpy as np
import pytest

from pear_jax.grids import HealpixGrid, parse_grid
from pear_jax.grids.windows import WindowGrid
from pear_jax.layers.local_mixing import derivatives
from pear_jax.models.interface import Signature
from pear_jax.models.pear import PearConfig
from pear_jax.models.pear_plus import PearPlusConfig
from pear_jax.training.configs import load_config
from tests.models.building import abstract, call, parameters, randomised
from tests.toys import finish, start_python

GRID = HealpixGrid(8)
SMALL = {"width": 8, "heads": 1, "patch": 4, "window": 4}


@pytest.mark.parametrize(("offset", "reached"), [(True, [2]), (False, [1, 2])])
def test_without_the_offset_a_token_returns_the_levels_that_it_took(offset, reached):
    config = PearConfig(**SMALL, depths=(0, 0, 0), level_offset=offset)
    model = randomised(abstract(config, Signature(GRID, 3, 0, 1, 0, 1)))
    upper = np.zeros((2, 1, 3, GRID.size), np.float32)
    upper[1, 0, 1] = 1
    rest, struck = np.asarray(call(model, None, upper)[1])[:, 0]
    assert np.flatnonzero((rest != struck).any(axis=-1)).tolist() == reached


def test_without_the_border_only_tokens_carried_past_the_pole_are_masked():
    def masked(border):
        return np.count_nonzero(WindowGrid.fitted(GRID, 1, 64, mask_border=border).shifted_labels)

    assert (masked(True), masked(False)) == (64, 4)


@pytest.mark.parametrize(
    ("config", "commutes"),
    [
        (PearConfig(**SMALL, depths=(2, 0, 0)), False),
        (PearConfig(**SMALL, depths=(2, 0, 0), flat_roll=False), True),
        (PearPlusConfig(**SMALL, depths=(0, 2, 1)), True),
    ],
)
def test_only_the_flat_roll_breaks_quarter_turns(config, commutes):
    model = randomised(abstract(config, Signature(GRID, 0, 2, 0, 1, 0)))
    field = np.random.default_rng(0).normal(size=(2, GRID.size)).astype(np.float32)
    plain, turned = np.asarray(call(model, np.stack([field, field[:, GRID.quarter_turn]]), None)[0])
    assert np.allclose(plain[:, GRID.quarter_turn], turned, atol=1e-3) == commutes


def test_derivatives_are_those_of_an_analytic_field():
    grid = HealpixGrid(16)
    north, east = np.radians(grid.cell_latitudes), np.radians(grid.cell_longitudes)
    x, z = np.cos(north) * np.cos(east), np.sin(north)
    fields = np.stack([[x, 0 * x + 1], [z, -z]]).swapaxes(1, 2)
    found = np.reshape(jax.jit(derivatives, static_argnums=1)(fields, grid), (2, -1, 5, 2))
    found = found / healpy.nside2resol(16) ** np.array([1, 1, 2, 2, 2])[:, None]
    # A Cartesian coordinate curves by minus itself in every direction.
    of_x = np.stack([-np.sin(east), -z * np.cos(east), -x, -x, 0 * x], axis=-1)
    of_z = np.stack([0 * z, np.cos(north), -z, -z, 0 * z], axis=-1)
    expected = np.stack([[of_x, 0 * of_x], [of_z, -of_z]]).transpose(0, 2, 3, 1)
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_noise_inputs_only_lengthen_the_first_layers():
    """So an ensemble can start from a trained model, and equals it while the noise is zero."""
    config = PearPlusConfig(**SMALL, depths=(0, 0, 0))
    noisy = randomised(abstract(config, Signature(GRID, 2, 3, 1, 1, 1)))
    plain = jax.tree.map(
        lambda shape, weight: weight[: shape.shape[0]],
        jax.tree.leaves(template := abstract(config, Signature(GRID, 2, 2, 1, 1, 1))),
        jax.tree.leaves(noisy),
    )
    random = np.random.default_rng(0)
    surface, upper = random.normal(size=(1, 3, GRID.size)), random.normal(size=(1, 1, 2, GRID.size))
    surface[:, -1] = 0
    expected = call(jax.tree.unflatten(jax.tree.structure(template), plain), surface[:, :2], upper)
    for found, wanted in zip(call(noisy, surface, upper), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize(("size", "shape"), [("nside64", (13, 4, 5)), ("small", (1, 1, 1))])
def test_pear_plus_has_no_more_parameters_than_pear(size, shape):
    def count(name):
        config, (levels, surface, upper) = load_config(name), shape
        history, fields = config.forecast.history, surface + levels * upper
        most_forcings = 16 + fields if config.forecast.forcings else 0
        inputs = history * surface + most_forcings, history * upper
        signature = Signature(parse_grid(config.grid), levels, *inputs, surface, upper)
        return parameters(abstract(config.model, signature))

    assert count(f"pear_plus_{size}") <= count(f"pear_{size}")


def compare_split_with_whole():
    grid = HealpixGrid(16)
    config = PearPlusConfig(**SMALL, depths=(1, 2, 0))
    assert config.cell_blocks(grid) % jax.device_count() == 0
    model = randomised(abstract(config, Signature(grid, 0, 2, 0, 1, 0)))
    surface = np.random.default_rng(0).normal(size=(2, 2, grid.size)).astype(np.float32)

    def whole(model, surface):
        return model(surface, None)[0]

    def gradients(apply):
        return jax.jit(jax.grad(lambda x: (apply(model, x) ** 2).mean()))(surface)

    mesh = jax.sharding.Mesh(jax.devices(), "cell")
    cells = jax.P(None, None, "cell")
    split = jax.shard_map(
        whole, mesh=mesh, in_specs=(jax.P(), cells), out_specs=cells, check_vma=False
    )
    expected = np.asarray(gradients(whole))
    np.testing.assert_allclose(gradients(split), expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.slow
def test_pear_plus_gives_the_same_with_its_cells_split_over_devices():
    script = "from tests.models.test_pear_variants import *; compare_split_with_whole()"
    finish(start_python("-c", script, devices=4))
