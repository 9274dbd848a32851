"""Each operation's one entry point, which picks the back end that suits its operands."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Float, Int

from pear_jax.errors import InputError
from pear_jax.kernels import plain
from pear_jax.kernels.backends import active_backend, target_device
from pear_jax.kernels.convolution import Images, Kernel, ordered_convolution, plain_convolution
from pear_jax.kernels.cpu import calls
from pear_jax.kernels.einsum import einsum_attention
from pear_jax.shapes import check_shape

LANES = 16
"""Floats in the widest vector. Most of the dense C++ kernels take widths of whole vectors."""
_MANY_ROWS = 512
"""From here on, a kernel pays even where it has to pad or transpose."""

DenseOperation = Literal["mlp", "layer_norm", "mlp_branch"]


def window_attention(
    qkv: Float[Array, "batch window token 3 head width"],
    bias: Float[Array, "group head token token"] | None = None,
    labels: Int[Array, "window token"] | None = None,
) -> Float[Array, "batch window token head width"]:
    """Attend within each window, among tokens of equal label.

    `qkv` holds queries, keys and values along its fourth axis. Scores are scaled by the root of
    the head's width, `bias` is added, and 100 is subtracted where two `labels` differ. The windows
    form `group` equal, consecutive runs, and each run shares one bias table.
    """
    check_shape("qkv", qkv, "batch window token qkv head width", qkv=3)
    _, windows, tokens, _, heads, width = qkv.shape
    if bias is not None:
        check_shape("bias", bias, "group head token token", head=heads, token=tokens)
        if not len(bias) or windows % len(bias):
            raise InputError(
                f"`bias` has {len(bias)} groups, which do not divide {windows} windows."
            )
    if labels is not None:
        check_shape("labels", labels, "window token", window=windows, token=tokens)
        labels = jnp.asarray(labels, jnp.int32)
    if width % 4 == 0 and fused_on_cpu(qkv, bias, labels):
        return calls.attention(qkv, bias, labels).astype(qkv.dtype)
    if active_backend() == "pallas" and suit_kernels(qkv, bias, labels):
        from pear_jax.kernels import kinds, pallas, trial  # Importing Pallas takes a while.

        if tokens <= pallas.MOST_TOKENS and trial.takes_pallas(
            kinds.WindowKind.of(qkv, bias, labels)
        ):
            return pallas.pallas_attention(qkv, bias, labels)
    return einsum_attention(qkv, bias, labels)


def linear(
    x: Float[Array, "*batch inputs"],
    kernel: Float[Array, "inputs outputs"],
    bias: Float[Array, "outputs"] | None = None,
) -> Float[Array, "*batch outputs"]:
    """`x @ kernel + bias`."""
    lanes = 1 if x.size >= _MANY_ROWS * x.shape[-1] else LANES
    fused = _suits_layer(x.shape[-1], kernel, bias, lanes) and fused_on_cpu(x, kernel, bias)
    return _on_rows(calls.linear if fused else plain.linear, x, kernel, bias)


def mlp(
    x: Float[Array, "*batch inputs"],
    expand: Float[Array, "inputs hidden"],
    expand_bias: Float[Array, "hidden"] | None,
    contract: Float[Array, "hidden outputs"],
    contract_bias: Float[Array, "outputs"] | None,
) -> Float[Array, "*batch outputs"]:
    """Two linear maps with the exact GELU between them."""
    weights = expand, expand_bias, contract, contract_bias
    fused = (
        _suits_layer(x.shape[-1], expand, expand_bias)
        and _suits_layer(expand.shape[-1], contract, contract_bias)
        and fused_on_cpu(x, *weights)
    )
    if kernel := fused_on_tpu("mlp", x, weights):
        return _on_rows(kernel, x, *weights)
    return _on_rows(calls.mlp if fused else recomputed(plain.mlp), x, *weights)


def gated_mlp(
    x: Float[Array, "*batch own"],
    context: Float[Array, "*batch other"],
    expand: Float[Array, "own+other 2*hidden"],
    expand_bias: Float[Array, "2*hidden"] | None,
    contract: Float[Array, "hidden outputs"],
    contract_bias: Float[Array, "outputs"] | None,
) -> Float[Array, "*batch outputs"]:
    """Expand x and `context` side by side to gates and values, and contract silu(gate) * value."""
    weights = expand, expand_bias, contract, contract_bias
    fused = (
        x.shape[:-1] == context.shape[:-1]
        and _suits_layer(x.shape[-1] + context.shape[-1], expand, expand_bias, lanes=1)
        and _suits_layer(len(contract), contract, contract_bias)
        and expand.shape[-1] == 2 * len(contract)
        and fused_on_cpu(x, context, *weights)
    )
    if fused:
        return _on_rows(calls.gated_mlp, x, context.reshape(-1, context.shape[-1]), *weights)
    both = linear(jnp.concatenate([x, context], axis=-1), expand, expand_bias)
    gate, value = jnp.split(both, 2, axis=-1)
    return linear(jax.nn.silu(gate) * value, contract, contract_bias)


def complex_linear(
    x: Float[Array, "batch group row 2*c"], kernel: Float[Array, "group c 2*c"]
) -> Float[Array, "batch group row 2*c"]:
    """A complex linear map for each group. Real parts come before imaginary ones."""
    _, groups, _, width = x.shape
    suits = kernel.shape == (groups, width // 2, width) and width % LANES == 0
    operation = calls.complex_linear if suits and fused_on_cpu(x, kernel) else plain.complex_linear
    return operation(x, kernel).astype(jnp.result_type(x, kernel))


def swap_axes(x: Float[Array, "batch row column"]) -> Float[Array, "batch column row"]:
    """Swap the last two axes, which XLA's CPU back end does one number at a time."""
    _, rows, columns = x.shape
    large = min(rows, columns) >= LANES and max(rows, columns) >= _MANY_ROWS
    fused = large and x.dtype == jnp.float32 and fused_on_cpu(x)
    return calls.swap_axes(x) if fused else x.swapaxes(1, 2)


def layer_norm(
    x: Float[Array, "*batch c"], scale: Float[Array, "c"], bias: Float[Array, "c"], epsilon: float
) -> Float[Array, "*batch c"]:
    """Standardise the last axis in float32, then scale and shift it."""
    if x.shape[-1:] == scale.shape == bias.shape and (
        kernel := fused_on_tpu("layer_norm", x, (scale, bias), epsilon)
    ):
        return _on_rows(kernel, x, scale, bias)
    suits = x.shape[-1:] == scale.shape == bias.shape and x.shape[-1] % LANES == 0
    fused = suits and fused_on_cpu(x, scale, bias)
    norm = calls.layer_norm if fused else recomputed(plain.layer_norm)
    return _on_rows(lambda x, a, b: norm(x, a, b, jnp.float32(epsilon)), x, scale, bias)


def in_kernel_layout(x: Float[Array, "*batch c"]) -> Float[Array, "*batch c"]:
    """x itself. Beside a TPU's kernels it is kept in their order, with tokens along the lanes.

    Left alone, XLA gives a residual stream the padded order of a gather or a reshape nearby.
    """
    return _tokens_along_lanes(x) if beside_tpu_kernels(x) else x


def beside_tpu_kernels(x: Array) -> bool:
    """Whether x is whole on a TPU that runs the Pallas kernels."""
    return active_backend() == "pallas" and target_device().startswith("TPU") and _is_whole(x)


@jax.jit
def transposed_in_memory(x: Float[Array, "batch row column"]) -> Float[Array, "batch column row"]:
    """Swap the last two axes by a copy, which XLA may not merge with its neighbours."""
    in_order = Layout(major_to_minor=(0, 1, 2))
    return with_layout_constraint(with_layout_constraint(x, in_order).mT, in_order)


@jax.jit  # Outside a program, the constraint would hand the caller an array in that order.
def _tokens_along_lanes(x: Array) -> Array:
    rows = with_layout_constraint(x.reshape(-1, x.shape[-1]), Layout(major_to_minor=(1, 0)))
    return rows.reshape(x.shape)


def convolve(x: Images, kernel: Kernel) -> Images:
    """Convolve without padding. A kernel with fewer inputs than x works on groups of channels."""
    ordered = kernel.shape[2] == x.shape[-1] and fused_on_cpu(x, kernel)
    return (ordered_convolution if ordered else plain_convolution)(x, kernel)


def fused_on_tpu(
    operation: DenseOperation, x: Array, weights: tuple, epsilon: float = 0.0
) -> Callable[..., Array] | None:
    """The Pallas kernel, if it is to be used."""
    if not takes_column_kernels():
        return None
    from pear_jax.kernels import kinds, pallas_dense, trial

    static = isinstance(epsilon, float)
    if not (static and pallas_dense.suits(x, *weights) and suit_kernels(x, *weights)):
        return None
    shapes = tuple(weight.shape for weight in weights)
    kind = kinds.DenseKind(operation, shapes, jnp.result_type(x, *weights), epsilon)
    return kind.kernel if trial.takes_pallas(kind) else None


def takes_column_kernels() -> bool:
    """They are for TPUs. A CPU interprets them, and GPUs have none."""
    return active_backend() == "pallas" and target_device().startswith(("TPU", "cpu"))


def recomputed(definition: Callable[..., Array]) -> Callable[..., Array]:
    """`definition`, which beside the Pallas kernel keeps only its operands for the gradient."""
    return jax.checkpoint(definition) if active_backend() == "pallas" else definition


def _on_rows(operation: Callable[..., Array], x: Array, *weights: Array | None) -> Array:
    y = operation(x.reshape(-1, x.shape[-1]), *weights)
    dtype = jnp.result_type(x, *jax.tree.leaves(weights))
    return y.astype(dtype).reshape(*x.shape[:-1], y.shape[-1])


def _suits_layer(inputs: int, kernel: Array, bias: Array | None, lanes: int = LANES) -> bool:
    outputs = kernel.shape[-1]
    consistent = kernel.shape == (inputs, outputs) and (bias is None or bias.shape == (outputs,))
    return consistent and inputs % lanes == 0 and outputs % lanes == 0


def fused_on_cpu(*operands: Array | None) -> bool:
    """Whether the C++ kernels are in use, and can take these operands."""
    return active_backend() == "cpu" and suit_kernels(*operands)


def suit_kernels(*operands: Array | None) -> bool:
    """Whether all operands are whole on their device, and no wider than 32 bits."""
    return all(map(_is_whole, jax.tree.leaves(operands)))


def _is_whole(x: Array) -> bool:
    """Whether x is whole on its device, and loses nothing in 32 bits.

    XLA cannot split a custom call over devices, as it can plain JAX. Inside `shard_map` it need
    not, but there the kernels cannot tell `check_vma` which of their gradients to sum.
    """
    kind = jax.typeof(x)
    mesh = kind.sharding.mesh
    split = mesh.explicit_axes or any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)
    return x.size > 0 and kind.dtype.itemsize <= 4 and not split and not kind.mat.varying
