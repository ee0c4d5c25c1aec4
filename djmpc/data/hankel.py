"""Hankel matrices, and their compression to a size that does not depend on the data length."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from djmpc.arrays import Values, as_count
from djmpc.data import packing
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
        logs = experiments(data)  # pyright: ignore[reportArgumentType]
        log = packing.joined(logs)
        signals = [log.u, log.y]
        lengths = packing.lengths(logs)
    else:
        signals = [as_signal(data, "The signal")]  # pyright: ignore[reportArgumentType]
        lengths = [len(signals[0])]
    shortest = min(lengths)
    if shortest < depth:
        raise ValueError(
            f"A Hankel matrix of depth {depth} needs {depth} samples, but there are only "
            f"{shortest}. Lower the depth; time must be the first axis."
        )
    return _matrix(signals, lengths, depth, affine=False)


def hankel_factor(
    groups: Sequence[Sequence[Array]], depth: int, *, affine: bool
) -> Float[Array, "rows columns"]:
    """Like `joined_factor`, where each group holds the signals of one experiment."""
    signals = [packing.concatenated(pieces) for pieces in zip(*groups, strict=True)]
    return joined_factor(signals, [len(group[0]) for group in groups], depth, affine=affine)


def joined_factor(
    signals: Sequence[Array], lengths: Sequence[int], depth: int, *, affine: bool
) -> Float[Array, "rows columns"]:
    """Return a matrix C, at most four times as wide as tall, with C Cᵀ = H Hᵀ.

    Each signal holds experiments of these lengths, end to end. H has a row of ones if `affine`,
    then each signal's Hankel matrix. A long H is never formed whole.
    """
    rows = int(affine) + depth * sum(signal.shape[1] for signal in signals)
    columns = column_count(lengths, depth)
    if columns <= 2 * _BLOCK:
        matrix = _matrix(signals, lengths, depth, affine=affine)
        return compress(matrix) if columns > 4 * rows else matrix

    def block_from(first: Array) -> Array:
        if len(lengths) > 1:
            starts = packing.window_starts(lengths, depth)
            chosen = lax.dynamic_slice_in_dim(starts, first, _BLOCK)
            return _stack([_gathered(signal, chosen, depth) for signal in signals], affine=affine)
        pieces = [lax.dynamic_slice_in_dim(signal, first, _BLOCK + depth - 1) for signal in signals]
        return _stack([_shifted(piece, depth) for piece in pieces], affine=affine)

    def absorb(factor: Array, start: Array) -> tuple[Array, None]:
        first = jnp.minimum(start, columns - _BLOCK)  # The last block overlaps the one before.
        is_new = first + jnp.arange(_BLOCK) >= start
        return compress(jnp.hstack([factor, jnp.where(is_new[None], block_from(first), 0)])), None

    empty = jnp.zeros((rows, rows), signals[0].dtype)
    factor, _ = lax.scan(jax.checkpoint(absorb), empty, jnp.arange(0, columns, _BLOCK))
    return factor


def column_count(lengths: Sequence[int], depth: int) -> int:
    """Return the number of columns that experiments of these lengths give a Hankel matrix."""
    return sum(lengths) - len(lengths) * (depth - 1)


def _matrix(signals: Sequence[Array], lengths: Sequence[int], depth: int, *, affine: bool) -> Array:
    if len(lengths) == 1:
        return _stack([_shifted(signal, depth) for signal in signals], affine=affine)
    starts = jnp.asarray(packing.window_starts(lengths, depth))
    return _stack([_gathered(signal, starts, depth) for signal in signals], affine=affine)


def _stack(matrices: Sequence[Array], *, affine: bool) -> Array:
    ones = jnp.ones((int(affine), matrices[0].shape[1]), matrices[0].dtype)
    return jnp.vstack([ones, *matrices])


def _shifted(signal: Array, depth: int) -> Array:
    """Return the Hankel matrix of one experiment, a whole row at a time."""
    columns = len(signal) - depth + 1

    def rows_from(start: Array) -> Array:
        return lax.dynamic_slice_in_dim(signal.T, start, columns, axis=1)

    return jax.vmap(rows_from)(jnp.arange(depth)).reshape(-1, columns)


def _gathered(signal: Array, starts: Int[Array, " columns"], depth: int) -> Array:
    """Return the columns that begin at these samples."""
    windows = jax.vmap(lambda start: lax.dynamic_slice_in_dim(signal, start, depth))(starts)
    return windows.reshape(len(starts), -1).T
