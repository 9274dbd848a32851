"""Stand-ins for what a GPU or TPU does, and for what can go wrong there."""

from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import pytest

from pear_jax.kernels import backends, dispatch, pallas, pallas_layer, self_check, trial
from pear_jax.kernels.einsum import einsum_attention

_emulating = jax.make_user_context(default_value=None)


def forgets_the_mask(qkv, bias, labels):
    return einsum_attention(qkv, bias)


def forgets_the_bias_gradient(qkv, bias, labels):
    return einsum_attention(qkv, jax.lax.stop_gradient(bias), labels)


def does_not_compile(qkv, bias, labels):
    raise NotImplementedError("unsupported chip\nand a long dump")


def layer_around(kernel, x, labels, bias, to_qkv, qkv_bias, to_output, output_bias):
    qkv = (x @ to_qkv + qkv_bias).reshape(*x.shape[:3], 3, bias.shape[1], -1)
    return kernel(qkv, bias, labels).reshape(x.shape) @ to_output + output_bias


def pretend_accelerator(patch, kernel=None, pallas_seconds=1.0, device="TPU v5 lite"):
    """As in a new process on `device`, where einsum takes 2 s. Pallas is interpreted.

    Gives a list that grows by one with each timing.
    """
    timings = []

    def seconds(layers):
        timings.append(layers)
        return {"pallas": pallas_seconds, "einsum": 2.0}

    patch.delenv("PEAR_KERNELS", raising=False)
    for module in (backends, dispatch):
        patch.setattr(module, "target_device", lambda: device)
    patch.setattr(trial, "_least_seconds", seconds)
    patch.setattr(trial, "_trials", {})
    if kernel:
        patch.setattr(pallas, "pallas_attention", kernel)
        patch.setattr(pallas_layer, "attention_layer", partial(layer_around, kernel))
        self_check.check_pallas.cache_clear()
    return timings


@contextmanager
def bfloat16_products():
    """Round the operands of products and convolutions as a TPU does, unless they are pinned."""

    def rounding(bind):
        def rounded(*operands, precision, **settings):
            if precision is None or jax.lax.Precision.HIGHEST not in precision:
                operands = [
                    jax.lax.reduce_precision(x, 8, 7) if x.dtype == jnp.float32 else x
                    for x in operands
                ]
            return bind(*operands, precision=precision, **settings)

        return rounded

    # The new context keeps jit from reusing what it traced outside, and the other way round.
    with pytest.MonkeyPatch.context() as patch, _emulating(True), backends.use_backend("einsum"):
        for primitive in (jax.lax.dot_general_p, jax.lax.conv_general_dilated_p):
            patch.setattr(primitive, "bind", rounding(primitive.bind))
        yield
