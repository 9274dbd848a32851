"""Hand-written gradients that leave forward mode and higher derivatives intact.

`jax.custom_vjp` forbids forward mode, and JAX forgets a `jax.custom_jvp` once it has differentiated
a `scan` around it. A primitive keeps its rules, so the functions here are built on one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

Operands = tuple[Array | None, ...]
# The type checker cannot see the methods of JAX's tree structures.
_flatten: Callable[[PyTree], tuple[list[Array], Any]] = jax.tree.flatten


def with_adjoint(
    apply: Callable[..., Array], adjoint: Callable[..., Array]
) -> Callable[..., Array]:
    """The linear map `apply(x, *indices)`, whose gradient is `adjoint(cotangent, *indices)`."""

    def jvp(operands: Operands, tangents: Operands) -> tuple[Array, Array]:
        return operation(*operands), operation(tangents[0], *operands[1:])

    def transpose(operands: Operands, cotangent: Array) -> Operands:
        _, *indices = operands
        return adjoint(cotangent, *indices), *(None for _ in indices)

    operation = _Operation(apply, jvp, transpose)
    return operation


def with_kernels(
    definition: Callable[..., Array],
    forward: Callable[..., tuple[Array, PyTree]],
    backward: Callable[[tuple[bool, ...], Operands, PyTree, Array], Sequence[Array | None]],
) -> Callable[..., Array]:
    """`definition`, with its value and its gradient computed by a pair of kernels.

    `forward(*operands)` gives the value, and whatever else it keeps for the gradient.
    `backward(wanted, operands, kept, cotangent)` gives a gradient for each operand that is wanted.
    Tangents and all higher derivatives are those of `definition`.
    """

    @jax.jit
    def tangent_of(operands: Operands, kept: PyTree, tangents: Operands) -> Array:
        return _jvp(definition, operands, tangents)[1]

    def gradients_of(wanted: tuple[bool, ...], operands: PyTree, cotangent: Array) -> PyTree:
        def by_kernel(primals: Operands, kept: PyTree, cotangent: Array) -> Operands:
            return _only(wanted, backward(wanted, primals, kept, cotangent))

        def by_definition(primals: Operands, kept: PyTree, cotangent: Array) -> Operands:
            return _only(wanted, jax.vjp(definition, *primals)[1](cotangent))

        primals, kept, _ = operands
        gradients = _Operation(by_kernel, partial(_jvp, by_definition))(primals, kept, cotangent)
        return None, None, gradients

    def jvp(operands: Operands, tangents: Operands) -> tuple[PyTree, PyTree]:
        value, kept = operation(*operands)
        wanted = tuple(tangent is not None for tangent in tangents)
        linearised = _Operation(
            tangent_of, partial(_jvp, tangent_of), partial(gradients_of, wanted)
        )
        return (value, kept), (linearised(operands, kept, tangents), None)

    operation = _Operation(forward, jvp)
    return lambda *operands: operation(*operands)[0]


def _only(wanted: tuple[bool, ...], gradients: Sequence[Array | None]) -> Operands:
    return tuple(x if keep else None for keep, x in zip(wanted, gradients, strict=True))


def _jvp(function: Callable[..., PyTree], operands: PyTree, tangents: PyTree) -> PyTree:
    """`jax.jvp`, holding fixed the operands whose tangent is None."""
    leaves, structure = _flatten(operands)
    changes = {i: t for i, t in enumerate(_leaves_like(operands, tangents)) if t is not None}

    def of_varied(varied: dict[int, Array]) -> PyTree:
        return function(*structure.unflatten(varied.get(i, x) for i, x in enumerate(leaves)))

    return jax.jvp(of_varied, [{i: leaves[i] for i in changes}], [changes])


def _leaves_like(tree: PyTree, derivatives: PyTree) -> list[Array | None]:
    """A derivative for each leaf of `tree`; one None may stand for a whole branch."""
    spread = jax.tree.broadcast(derivatives, tree, is_leaf=lambda x: x is None)
    return _flatten(tree)[1].flatten_up_to(spread)


@dataclass(frozen=True, eq=False, repr=False)
class _Operation:
    """A function of pytrees that JAX differentiates by these rules, in which None is zero."""

    compute: Callable[..., PyTree]
    jvp: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
    """From operands and their tangents to results and theirs."""
    transpose: Callable[[PyTree, Array], PyTree] | None = None
    """If it is linear: from the other operands and a cotangent, to the operands' cotangents."""

    def __call__(self, *operands: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(operands)
        jaxpr, shapes = jax.make_jaxpr(self.compute, return_shape=True)(*operands)
        results = _primitive.bind(*leaves, jaxpr=jaxpr, operation=self, structure=structure)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def mapped(self, axes: PyTree) -> "_Operation":
        """The same operation on a batch, which lies along `axes` of the operands."""

        def unbatch(gradient: Array | None, axis: int | None) -> Array | None:
            if gradient is None:
                return None
            return gradient.sum(0) if axis is None else jnp.moveaxis(gradient, 0, axis)

        def transpose(operands: PyTree, cotangent: Array) -> PyTree:
            assert self.transpose
            gradients = jax.vmap(self.transpose, (axes, 0))(operands, cotangent)
            return jax.tree.map(unbatch, gradients, axes, is_leaf=lambda x: x is None)

        compute, jvp = jax.vmap(self.compute, axes), jax.vmap(self.jvp, (axes, axes))
        return _Operation(compute, jvp, transpose if self.transpose else None)


def _evaluate(*leaves: Array, jaxpr: ClosedJaxpr, **_: object) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*leaves)


def _jvp_rule(
    leaves: list[Array], tangents: list, *, operation: _Operation, structure: PyTreeDef, **_: object
) -> tuple[list[Array], list]:
    def is_zero(tangent: Any) -> bool:
        return isinstance(tangent, ad.Zero) or jax.typeof(tangent).dtype == jax.dtypes.float0

    changes = structure.unflatten(None if is_zero(tangent) else tangent for tangent in tangents)
    results, derivatives = operation.jvp(structure.unflatten(leaves), changes)
    values = jax.tree.leaves(results)
    return values, [
        ad.Zero(jax.typeof(value).to_tangent_aval()) if tangent is None else tangent
        for value, tangent in zip(values, _leaves_like(results, derivatives), strict=True)
    ]


def _transpose_rule(
    cotangents: list, *leaves: Any, operation: _Operation, structure: PyTreeDef, **_: object
) -> list[Array | None]:
    if operation.transpose is None:
        raise NotImplementedError("a fused kernel cannot be transposed. Use the einsum back end.")
    (cotangent,) = cotangents
    if isinstance(cotangent, ad.Zero):
        return [None] * len(leaves)
    linear = tuple(map(ad.is_undefined_primal, leaves))
    fixed = structure.unflatten(_only(tuple(not one for one in linear), leaves))
    gradients = operation.transpose(fixed, cotangent)
    return list(_only(linear, _leaves_like(structure.unflatten(linear), gradients)))


def _batching_rule(
    leaves: list[Array], axes: list, *, operation: _Operation, structure: PyTreeDef, **_: object
) -> tuple[list[Array], list[int]]:
    mapped = operation.mapped(structure.unflatten(axes))
    results = jax.tree.leaves(mapped(*structure.unflatten(leaves)))
    return results, [0] * len(results)


_primitive = Primitive("pear_operation")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_primitive] = _jvp_rule
ad.primitive_transposes[_primitive] = _transpose_rule
batching.primitive_batchers[_primitive] = _batching_rule
