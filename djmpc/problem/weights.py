"""Weight matrices, given as a scalar, a diagonal, in full, or for each step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from djmpc.arrays import Values, as_finite, is_concrete, nonzero
from djmpc.solvers.linalg import cholesky
from djmpc.status import Status, require

_ROUNDING_ERRORS = 1e3
"""How many times the machine precision still passes for rounding."""
_REMEDY = "Remove the negative weight."
_EACH_STEP = (
    "For a weight at each step give a stack of matrices: weights[:, None, None] makes one from a "
    "number a step, and jax.vmap(jnp.diag)(weights) from a diagonal a step."
)


def as_weight(value: Values, name: str) -> Array:
    """Convert a weight, and check that a concrete one is positive semidefinite."""
    weight = as_finite(value, name)
    if weight.ndim > 2 or weight.size == 0 or len(set(weight.shape)) > 1:
        raise ValueError(
            f"{name} has shape {weight.shape}. Give a number, a diagonal or a square matrix."
        )
    if is_concrete(weight):
        _check_semidefinite(np.asarray(weight), name)
    return weight


def as_stage_weight(value: Values, name: str) -> Array:
    """Like `as_weight`, and accept a stack with a matrix for each step."""
    weight = as_finite(value, name)
    if weight.ndim > 3 or weight.size == 0 or len(set(weight.shape[-2:])) > 1:
        raise ValueError(
            f"{name} has shape {weight.shape}. Give a number, a diagonal or a square matrix. "
            f"{_EACH_STEP}"
        )
    if weight.ndim < 3:
        return as_weight(weight, name)
    if is_concrete(weight):
        check_each_step(weight, name)
    return weight


def check_each_step(stack: Float[Array, "steps c c"], name: str, remedy: str = _REMEDY) -> None:
    """Raise unless each of these concrete matrices is positive semidefinite."""
    matrices = np.asarray(stack)
    for step, matrix in enumerate(matrices):
        place = f" at step {step}" if len(matrices) > 1 else ""
        _check_semidefinite(matrix, name + place, remedy)


def weight_matrix(
    weight: Values, channels: int, name: str, dtype: DTypeLike
) -> tuple[Float[Array, "c c"], Status]:
    """Return the full symmetric matrix and its status; the identity if it is invalid."""
    weight = jnp.asarray(weight).astype(dtype)
    check_shape(weight, channels, name)
    identity = jnp.eye(channels, dtype=dtype)
    if weight.ndim < 2:
        matrix = jnp.diag(jnp.broadcast_to(weight, channels))
        valid = jnp.all(jnp.isfinite(weight) & (weight >= 0))
    else:
        matrix = (weight + weight.T) / 2
        valid = _is_semidefinite(matrix)
    return jnp.where(valid, matrix, identity), require(valid, Status.invalid_weight)


def check_shape(weight: Array, channels: int, name: str) -> None:
    """Raise unless the weight has one of the forms of `as_weight`, for these channels."""
    if weight.shape not in ((), (channels,), (channels, channels)):
        raise ValueError(
            f"{name} has shape {weight.shape}, but weighs {channels} channels at one step. Give a "
            f"number, {channels} diagonal entries or a {channels} by {channels} matrix."
        )


def check_stage_shape(weight: Values, steps: int, channels: int, name: str) -> None:
    """Raise unless the weight has one of the forms of `as_stage_weight`, at these sizes."""
    shape = jnp.asarray(weight).shape
    matrix = (channels, channels)
    if shape not in ((), (channels,), matrix, (steps, 1, 1), (steps, *matrix)):
        raise ValueError(
            f"{name} has shape {shape}, but weighs {channels} channels over {steps} steps. Give a "
            f"number, {channels} diagonal entries or a {channels} by {channels} matrix. "
            f"{_EACH_STEP} Its shape must be {(steps, *matrix)} or {(steps, 1, 1)}."
        )


def stacked(
    weight: Values, steps: int, channels: int, name: str, dtype: DTypeLike
) -> Float[Array, "steps c c"]:
    """Return a full matrix for each step. Its values are not checked."""
    check_stage_shape(weight, steps, channels, name)
    weight = jnp.asarray(weight).astype(dtype)
    shape = (steps, channels, channels)
    every_step = jnp.broadcast_to(weight, shape)
    if weight.shape[-2:] == (channels, channels):
        return every_step
    return jnp.where(np.eye(channels, dtype=bool)[None], every_step, 0)


def valid_stack(stack: Float[Array, "steps c c"]) -> tuple[Float[Array, "steps c c"], Status]:
    """Return the symmetric parts and their status; identities if any is invalid."""
    symmetric = (stack + stack.mT) / 2
    valid = jax.vmap(_is_semidefinite)(symmetric).all()
    identity = jnp.eye(stack.shape[-1], dtype=stack.dtype)
    return jnp.where(valid, symmetric, identity[None]), require(valid, Status.invalid_weight)


def allowance(dtype: DTypeLike) -> float:
    """How negative rounding may make an eigenvalue of a matrix with a unit diagonal."""
    return _ROUNDING_ERRORS * float(jnp.finfo(dtype).eps)


def _is_semidefinite(matrix: Float[Array, "c c"]) -> Bool[Array, ""]:
    fixed = lax.stop_gradient(matrix)
    scale = nonzero(jnp.sqrt(jnp.abs(jnp.diagonal(fixed))))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    _, valid = cholesky(fixed / jnp.outer(scale, scale) + allowance(matrix.dtype) * identity)
    return valid


def _check_semidefinite(weight: np.ndarray, name: str, remedy: str = _REMEDY) -> None:
    """Raise if a weight has an eigenvalue below zero by more than rounding."""
    matrix = weight if weight.ndim == 2 else np.diag(np.atleast_1d(weight))
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    if _lowest_eigenvalue(matrix / np.outer(scale, scale)) < -allowance(weight.dtype):
        raise ValueError(
            f"{name} must be positive semidefinite, but has the eigenvalue "
            f"{_lowest_eigenvalue(matrix):.3g}. {remedy}"
        )


def _lowest_eigenvalue(matrix: np.ndarray) -> float:
    """The lowest eigenvalue of the symmetric part."""
    return np.linalg.eigvalsh(matrix + matrix.T)[0] / 2
