"""Models without the cost of compiling their initialisers."""

import jax
import numpy as np
from flax import nnx

call = jax.jit(lambda module, *inputs: module(*inputs))


def abstract(config, signature):
    return nnx.eval_shape(lambda: config.build(signature, nnx.Rngs(0)))


def randomised(module):
    """Every weight is drawn, so that none which starts at zero hides a path."""
    random = np.random.default_rng(0)
    return jax.tree.map(lambda w: random.normal(0, 0.3, w.shape).astype(np.float32), module)


def parameters(module):
    return sum(weight.size for weight in jax.tree.leaves(module))
