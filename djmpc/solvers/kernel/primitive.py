"""A call of the kernel as one JAX operation, which carries its equivalent in JAX.

Compiled for a CPU it is a call through `jax.ffi`. For any other platform, and for an export, which
must run without djmpc, it is that equivalent. `lax.platform_dependent` would trace both at every
compilation, and cannot tell an export. Its derivative is that of the equivalent too. A `custom_jvp`
would not do, since `scan` can drop one between two differentiations.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from djmpc.arrays import precise
from djmpc.operations import varying_alike
from djmpc.solvers.kernel.library import target, use_backend

State = TypeVar("State")

COUNT = ShapeDtypeStruct((), jnp.int32)
TILE = 4
"""`TILE` of `vectors.h`: the rows or batch members that share each load of a matrix."""


class _Call(NamedTuple):
    """What is static in a call. The operands are its inputs, its state and the reference's."""

    name: str
    inputs: int
    state: int
    results: tuple[ShapeDtypeStruct, ...]
    workspace: ShapeDtypeStruct
    structure: Any
    """Of the state and the reference."""
    static: tuple[Any, ...]
    """Their leaves, with None for each array."""


class _Axis(NamedTuple):
    """One `vmap` around a call."""

    size: int
    batched: tuple[bool, ...]
    """For each operand."""


def call_kernel(
    name: str,
    *,
    inputs: Any,
    state: State,
    results: Any,
    workspace: ShapeDtypeStruct,
    reference: Callable[[State], tuple[State, Any]],
) -> tuple[State, Any]:
    """Run a handler of `operations.c`, and return the new state and the results.

    Parameters
    ----------
    inputs, state
        Pytrees whose leaves are the handler's buffers, in order. The state changes in place.
    results
        A pytree of their shapes and types. The last leaf, or that of the state, is a scalar.
    workspace
        Its length, and the floating-point type of the call.
    reference
        The same in JAX, as an `equinox.Partial` of all other arrays. Derivatives come from it
        alone. It may call other handlers.
    """
    leaves, structure = jax.tree.flatten((state, reference))
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    buffers = jax.tree.leaves(inputs)
    shapes = [ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(results)]
    call = _Call(
        name=name,
        inputs=len(buffers),
        state=len(jax.tree.leaves(state)),
        results=tuple(shapes),
        workspace=workspace,
        structure=structure,
        static=tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves),
    )
    operands = varying_alike([*lax.stop_gradient(buffers), *arrays])
    outputs = _kernel.bind(*operands, call=call, axes=())
    return jax.tree.unflatten(jax.tree.structure((state, results)), outputs)


def _outputs(operands: Sequence[Any], call: _Call, axes: Sequence[_Axis]) -> list[ShapeDtypeStruct]:
    batch = tuple(axis.size for axis in axes)
    state = operands[call.inputs : call.inputs + call.state]
    return [
        *(ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in state),
        *(ShapeDtypeStruct(batch + leaf.shape, leaf.dtype) for leaf in call.results),
    ]


def _types(*operands: Any, call: _Call, axes: tuple[_Axis, ...]) -> list[ShapedArray]:
    sizes = operands[0]  # Every call begins with them, and no batch reaches them.
    whole = sizes.sharding.update(spec=())
    return [
        sizes.update(shape=output.shape, dtype=output.dtype, sharding=whole)
        for output in _outputs(operands, call, axes)
    ]


def _in_c(*operands: Array, call: _Call, axes: tuple[_Axis, ...]) -> Sequence[Array]:
    buffers = []
    for i, operand in enumerate(operands[: call.inputs + call.state]):
        shared = [number for number, axis in enumerate(axes) if not axis.batched[i]]
        buffers.append(jnp.expand_dims(operand, shared))
    handler = jax.ffi.ffi_call(
        target(call.name, call.workspace.dtype),
        [*_outputs(operands, call, axes), call.workspace],
        input_output_aliases={call.inputs + i: i for i in range(call.state)},
    )
    return handler(*buffers)[:-1]


@precise
def _reference(*operands: Array, call: _Call, axes: tuple[_Axis, ...]) -> Sequence[Array]:
    def member(*operands: Array) -> list[Array]:
        arrays = iter(operands[call.inputs :])
        leaves = [next(arrays) if leaf is None else leaf for leaf in call.static]
        state, reference = jax.tree.unflatten(call.structure, leaves)
        return jax.tree.leaves(reference(state))

    function = member
    for axis in reversed(axes):
        function = jax.vmap(function, [0 if batched else None for batched in axis.batched])
    return function(*operands)


def _in_jax(*operands: Array, call: _Call, axes: tuple[_Axis, ...]) -> Sequence[Array]:
    with use_backend("jax"):
        return _reference(*operands, call=call, axes=axes)


def _differentiate(
    operands: Sequence[Array], tangents: Sequence[Any], *, call: _Call, axes: tuple[_Axis, ...]
) -> tuple[Sequence[Array], list[Any]]:
    changes = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    outputs, changes = eqx.filter_jvp(
        functools.partial(_reference, call=call, axes=axes), tuple(operands), tuple(changes)
    )
    pairs = zip(outputs, changes, strict=True)
    return outputs, [_or_zero(change, output) for output, change in pairs]


def _or_zero(tangent: Array | None, primal: Array) -> Array | ad.Zero:
    if tangent is None:
        return ad.Zero(jax.typeof(primal).to_tangent_aval())
    return tangent


def _batch(
    operands: Sequence[Array], dimensions: Sequence[Any], *, call: _Call, axes: tuple[_Axis, ...]
) -> tuple[Sequence[Array], list[int]]:
    """Add a leading axis to the state and the results. Shared inputs stay as they are."""
    pairs = list(zip(operands, dimensions, strict=True))
    size = next(operand.shape[dimension] for operand, dimension in pairs if dimension is not None)
    moved = []
    batched = []
    for i, (operand, dimension) in enumerate(pairs):
        is_state = call.inputs <= i < call.inputs + call.state
        if dimension is not None:
            operand = jnp.moveaxis(operand, dimension, 0)
        elif is_state:
            operand = lax.broadcast(operand, (size,))
        moved.append(operand)
        batched.append(dimension is not None or is_state)
    outputs = _kernel.bind(*moved, call=call, axes=(_Axis(size, tuple(batched)), *axes))
    return outputs, [0 for _ in outputs]


def _lower_for_cpu(context: mlir.LoweringRuleContext, *operands: Any, **parameters: Any) -> Any:
    exporting = context.module_context.lowering_parameters.for_export
    lower = mlir.lower_fun(_in_jax if exporting else _in_c, multiple_results=True)
    return lower(context, *operands, **parameters)


@functools.partial(jax.jit, static_argnames=("call", "axes"))
def _compiled(*operands: Array, call: _Call, axes: tuple[_Axis, ...]) -> Sequence[Array]:
    return _kernel.bind(*operands, call=call, axes=axes)


def _run(*operands: Array, call: _Call, axes: tuple[_Axis, ...]) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _compiled(*operands, call=call, axes=axes)


_kernel = Primitive("djmpc_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_run)
_kernel.def_abstract_eval(_types)
ad.primitive_jvps[_kernel] = _differentiate
batching.primitive_batchers[_kernel] = _batch
mlir.register_lowering(_kernel, mlir.lower_fun(_in_jax, multiple_results=True))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
