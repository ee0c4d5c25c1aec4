"""The calls of `factorisations.h`. Each takes its equivalent in JAX, a function of the arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct
from jaxtyping import Array, Float

from djmpc.solvers.kernel.library import backend
from djmpc.solvers.kernel.primitive import COUNT, TILE, call_kernel

_MOST_ROWS = 256
"""Beyond this a matrix leaves the cache, and LAPACK's blocks and threads win."""
_WIDEST_VECTOR = 16


def suits(*matrices: Array) -> bool:
    """Whether the kernel is in use, and is the faster for these."""
    alike = len({matrix.dtype for matrix in matrices}) == 1
    filled = all(matrix.ndim == 2 and matrix.size for matrix in matrices)
    small = all(len(matrix) <= _MOST_ROWS for matrix in matrices)
    return alike and filled and small and backend() == "c"


def lower_factor(
    matrix: Float[Array, "rows k"], columns: int, reference: Callable[[Array], Array]
) -> Float[Array, "rows columns"]:
    """Return the leading columns of a lower triangular L with L Lᵀ = matrix matrixᵀ."""
    rows, length = matrix.shape
    padded = (rows + TILE) * (length + _WIDEST_VECTOR)
    return _call(
        "lower_factor",
        sizes=(rows, length, columns),
        arrays=(matrix,),
        shape=(rows, columns),
        workspace=padded,
        reference=reference,
    )


def substitute(
    L: Float[Array, "n n"],
    b: Float[Array, "n k"],
    reference: Callable[[Array, Array], Array],
    *,
    transpose: bool,
) -> Float[Array, "n k"]:
    """Return L⁻¹ b, or L⁻ᵀ b."""
    return _call(
        "substitute",
        sizes=(*b.shape, transpose),
        arrays=(L, b),
        shape=b.shape,
        workspace=TILE * sum(b.shape),
        reference=reference,
    )


def _call(
    name: str,
    *,
    sizes: tuple[int, ...],
    arrays: tuple[Array, ...],
    shape: tuple[int, ...],
    workspace: int,
    reference: Callable[..., Array],
) -> Array:
    dtype = arrays[0].dtype
    _, (result, _) = call_kernel(
        name,
        inputs=(np.array(sizes, np.int32), arrays),
        state=(),
        results=(ShapeDtypeStruct(shape, dtype), COUNT),
        workspace=ShapeDtypeStruct((workspace,), dtype),
        reference=eqx.Partial(_in_jax, reference, arrays),
    )
    return result


def _in_jax(reference: Callable[..., Array], arrays: tuple[Array, ...], state: tuple[()]) -> Any:
    result = reference(*arrays)
    return state, (result, jnp.array(len(result), jnp.int32))
