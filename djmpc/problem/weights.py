"""Weight matrices, given as a scalar, a diagonal or in full."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_finite, is_concrete, nonzero
from djmpc.solvers.linalg import cholesky
from djmpc.status import Status, require

_ROUNDING_ERRORS = 1e3
"""How many times the machine precision still passes for rounding."""


def as_weight(value: Values, name: str) -> Array:
    """Convert a weight, and check that a concrete one is positive semidefinite."""
    weight = as_finite(value, name)
    if weight.ndim > 2 or weight.size == 0 or len(set(weight.shape)) > 1:
        raise ValueError(
            f"{name} has shape {weight.shape}. Give a number, a diagonal or a square matrix."
        )
    if is_concrete(weight):
        _check_semidefinite(weight, name)
    return weight


def weight_matrix(
    weight: Values, channels: int, name: str, dtype: DTypeLike
) -> tuple[Float[Array, "c c"], Status]:
    """Return the full symmetric matrix and its status; the identity if it is invalid."""
    weight = jnp.asarray(weight).astype(dtype)
    if weight.shape not in ((), (channels,), (channels, channels)):
        raise ValueError(
            f"{name} has shape {weight.shape}, but weighs {channels} channels at one step. Give a "
            f"number, {channels} diagonal entries or a {channels} by {channels} matrix."
        )
    identity = jnp.eye(channels, dtype=dtype)
    if weight.ndim < 2:
        matrix = jnp.diag(jnp.broadcast_to(weight, channels))
        valid = jnp.all(jnp.isfinite(weight) & (weight >= 0))
    else:
        matrix = (weight + weight.T) / 2
        fixed = lax.stop_gradient(matrix)
        scale = nonzero(jnp.sqrt(jnp.abs(jnp.diagonal(fixed))))
        shifted = fixed / jnp.outer(scale, scale) + _allowance(dtype) * identity
        _, valid = cholesky(shifted)
    return jnp.where(valid, matrix, identity), require(valid, Status.invalid_weight)


def _check_semidefinite(weight: Array, name: str) -> None:
    """Raise if a concrete weight has an eigenvalue below zero by more than rounding."""
    matrix = np.asarray(weight) if weight.ndim == 2 else np.diag(np.atleast_1d(weight))
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    if _lowest_eigenvalue(matrix / np.outer(scale, scale)) < -_allowance(weight.dtype):
        raise ValueError(
            f"{name} must be positive semidefinite, but has the eigenvalue "
            f"{_lowest_eigenvalue(matrix):.3g}. Remove the negative weight."
        )


def _lowest_eigenvalue(matrix: np.ndarray) -> float:
    """The lowest eigenvalue of the symmetric part."""
    return np.linalg.eigvalsh(matrix + matrix.T)[0] / 2


def _allowance(dtype: DTypeLike) -> float:
    """How negative rounding may make an eigenvalue of a matrix with a unit diagonal."""
    return _ROUNDING_ERRORS * float(jnp.finfo(dtype).eps)
