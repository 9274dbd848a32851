"""Parity with the PEAR authors' model, whose outputs for seeded weights are in golden/."""

import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from pear_jax.errors import InputError
from pear_jax.models.torch_weights import from_torch_state_dict, torch_name


def seeded_case(nside):
    golden = np.load(Path(__file__).parent / "golden" / f"pear_nside{nside}.npz")
    random = np.random.RandomState(int(golden["seed"]))
    weights = {}
    for name, text in zip(map(str, golden["names"]), golden["shapes"], strict=True):
        shape = json.loads(text)
        z = random.standard_normal(shape)
        if "norm" in name:
            z = 0.1 * z + name.endswith("weight")
        elif name.endswith("earth_position_bias"):
            pass
        elif name.endswith("bias"):
            z = 0.1 * z
        else:
            z /= math.sqrt(shape[0] if name.startswith("final_up") else math.prod(shape[1:]))
        weights[name] = z.astype(np.float32)
    shapes = [(1, 4, 12 * nside**2), (1, 5, 13, 12 * nside**2)] * 2
    return golden, weights, [random.standard_normal(s).astype(np.float32) for s in shapes]


@pytest.mark.parametrize("nside", [32, 64])
def test_outputs_loss_and_gradients_match_the_authors(nside):
    golden, weights, arrays = seeded_case(nside)
    model = from_torch_state_dict(weights, nside=nside)

    def loss(model, surface, upper, surface_target, upper_target):
        surface, upper = model(surface, upper)
        error = jnp.abs(upper - upper_target).mean()
        return error + 0.25 * jnp.abs(surface - surface_target).mean(), (surface, upper)

    (value, outputs), gradients = jax.jit(jax.value_and_grad(loss, has_aux=True))(model, *arrays)

    assert sum(weight.size for weight in jax.tree.leaves(model)) == 4_279_881
    for output, name in zip(outputs, ("surface", "upper"), strict=True):
        sampled = np.asarray(output)[0][..., golden["pixels"]]
        np.testing.assert_allclose(sampled, golden[name], atol=1e-4, rtol=0)
    assert float(value) == pytest.approx(float(golden["loss"]), abs=1e-4)
    norms = {
        torch_name(path): np.linalg.norm(np.asarray(gradient.get_value(), np.float64))
        for path, gradient in nnx.to_flat_state(nnx.state(gradients))
    }
    np.testing.assert_allclose([norms[n] for n in golden["names"]], golden["grad_norms"], rtol=1e-3)


def test_weights_that_do_not_fit_are_named():
    _, weights, _ = seeded_case(32)
    weights["layers.0.blocks.1.attn_mask"] = np.zeros(3)
    with pytest.raises(InputError, match=r"norm\.bias has shape \(5,\)"):
        from_torch_state_dict({**weights, "norm.bias": np.zeros(5)})
    del weights["upsample.linear.weight"]
    with pytest.raises(InputError, match=r"lacks .* upsample\.linear\.weight"):
        from_torch_state_dict(weights)
