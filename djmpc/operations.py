"""Two operations that change how JAX treats a value, and not the value."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

T = TypeVar("T")


def with_value(value: Array, derivative_of: Array) -> Array:
    """Return exactly `value`, with every derivative of `derivative_of`.

    Unlike `value + x - stop_gradient(x)`, this lets XLA drop the computation of x itself.
    """
    dtype = jnp.result_type(value, derivative_of)
    pair = jnp.broadcast_arrays(lax.stop_gradient(value), derivative_of)
    return _with_value.bind(*varying_alike([array.astype(dtype) for array in pair]))


def varying_alike(tree: T) -> T:
    """Inside `shard_map`, mark every leaf as varying over each mesh axis that any leaf does."""
    every_axis = frozenset().union(*map(_varying_axes, jax.tree.leaves(tree)))

    def marked(leaf: Any) -> Any:
        missing = tuple(every_axis - _varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree)


def _varying_axes(leaf: Any) -> frozenset[Any]:
    if isinstance(leaf, Tracer):
        return jax.typeof(leaf).manual_axis_type.varying
    return frozenset()


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Any]:
    return _with_value.bind(*primals), tangents[1]


def _batch(operands: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, int]:
    leading = [
        operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    return _with_value.bind(*jnp.broadcast_arrays(*leading)), 0


_with_value = Primitive("djmpc_with_value")
_with_value.def_impl(lambda value, _: value)
_with_value.def_abstract_eval(lambda value, _: value)
ad.primitive_jvps[_with_value] = _differentiate
batching.primitive_batchers[_with_value] = _batch
mlir.register_lowering(_with_value, lambda context, value, _: [value])
