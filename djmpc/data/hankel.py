"""Hankel matrices, and their compression to a size that does not depend on the data length."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_count
from djmpc.data.trajectory import Data, Trajectory, as_signal, experiments
from djmpc.solvers.linalg import compress

_BLOCK = 2048
"""Columns compressed at a time: enough for an efficient QR, few enough to stay in cache."""


def hankel(data: Data | Values, depth: int) -> Float[Array, "rows columns"]:
    """Return the Hankel matrix whose columns are all runs of `depth` consecutive samples.

    For a signal of shape `(N, m)` its shape is `(depth * m, N - depth + 1)`. For a `Trajectory`
    it is the input's matrix above the output's. For a list of experiments their matrices stand
    side by side, so that no column spans two of them.

    Examples
    --------
    >>> print(djmpc.hankel([1.0, 2.0, 3.0, 4.0], 2))
    [[1. 2. 3.]
     [2. 3. 4.]]
    """
    depth = as_count(depth, "depth")
    first = data[0] if isinstance(data, list | tuple) and data else data
    if isinstance(first, Trajectory):
        groups = [(item.u, item.y) for item in experiments(data)]  # pyright: ignore[reportArgumentType]
    else:
        groups = [(as_signal(data, "The signal"),)]  # pyright: ignore[reportArgumentType]
    shortest = min(len(group[0]) for group in groups)
    if shortest < depth:
        raise ValueError(
            f"A Hankel matrix of depth {depth} needs {depth} samples, but there are only "
            f"{shortest}. Lower the depth; time must be the first axis."
        )
    return jnp.hstack([_stack(group, depth, affine=False) for group in groups])


def hankel_factor(
    groups: Sequence[Sequence[Array]], depth: int, *, affine: bool
) -> Float[Array, "rows columns"]:
    """Return a matrix C, at most four times as wide as tall, with C Cᵀ = H Hᵀ.

    Each group holds the signals of one experiment. H has a row of ones if `affine`, then each
    signal's Hankel matrix. A long H is never formed whole.
    """
    rows = int(affine) + depth * sum(signal.shape[1] for signal in groups[0])
    blocks = []
    for signals in groups:
        if _columns(signals, depth) <= 2 * _BLOCK:
            blocks.append(_stack(signals, depth, affine=affine))
        else:
            blocks.append(_compress_by_blocks(signals, depth, rows, affine=affine))
    matrix = jnp.hstack(blocks)
    return compress(matrix) if matrix.shape[1] > 4 * rows else matrix


def _columns(signals: Sequence[Array], depth: int) -> int:
    return len(signals[0]) - depth + 1


def _stack(signals: Sequence[Array], depth: int, *, affine: bool) -> Array:
    """Return H for one experiment."""
    columns = _columns(signals, depth)
    ones = jnp.ones((int(affine), columns), signals[0].dtype)
    return jnp.vstack([ones, *(_of_signal(signal, depth, columns) for signal in signals)])


def _of_signal(signal: Array, depth: int, columns: int) -> Array:
    def shifted(start: Array) -> Array:
        return lax.dynamic_slice_in_dim(signal.T, start, columns, axis=1)

    return jax.vmap(shifted)(jnp.arange(depth)).reshape(-1, columns)


def _compress_by_blocks(signals: Sequence[Array], depth: int, rows: int, *, affine: bool) -> Array:
    """Return a square factor of one experiment's H, from `_BLOCK` of its columns at a time."""
    columns = _columns(signals, depth)

    def absorb(factor: Array, start: Array) -> tuple[Array, None]:
        first = jnp.minimum(start, columns - _BLOCK)  # The last block overlaps the one before.
        pieces = [lax.dynamic_slice_in_dim(signal, first, _BLOCK + depth - 1) for signal in signals]
        is_new = first + jnp.arange(_BLOCK) >= start
        block = jnp.where(is_new[None], _stack(pieces, depth, affine=affine), 0)
        return compress(jnp.hstack([factor, block])), None

    empty = jnp.zeros((rows, rows), signals[0].dtype)
    factor, _ = lax.scan(jax.checkpoint(absorb), empty, jnp.arange(0, columns, _BLOCK))
    return factor
