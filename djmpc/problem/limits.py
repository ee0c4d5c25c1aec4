"""The bounds as they stand at one sample: the constraints' own, narrowed by the reference's."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from djmpc.predictors.interface import Sizes
from djmpc.problem.parts import Constraint, given_inputs
from djmpc.problem.reference import Reference
from djmpc.solvers.bounds import ordered
from djmpc.status import Status, require

Limits = tuple[Array, Array]
"""A lower and an upper bound."""
Rows = tuple[int, ...]
"""For each constraint that has `bounds`, the first of their rows in the condensed problem."""


def present_limits(
    constraints: Sequence[Constraint], sizes: Sizes, reference: Reference, dtype: DTypeLike
) -> list[Limits]:
    """Return the limits, `(horizon, channels)`, of each constraint that has `bounds`."""
    given = given_inputs(constraints)
    found = []
    for constraint in constraints:
        bounds = constraint.bounds
        if bounds is None:
            continue
        lower, upper = (side.astype(dtype) for side in bounds.binding(sizes, given))
        if bounds.signal is not None and bounds.signal in reference.bounded():
            low, high = scheduled_limits(reference, bounds.signal, sizes, given, dtype)
            lower = jnp.maximum(lower, low)
            upper = jnp.minimum(upper, high)
        found.append((lower, upper))
    return found


def scheduled_limits(
    reference: Reference, signal: str, sizes: Sizes, given: tuple[int, ...], dtype: DTypeLike
) -> Limits:
    """Return the reference's bounds on u or y, with none on the measured disturbances."""
    shape = sizes.horizon, sizes.inputs if signal == "u" else sizes.outputs
    lower, upper = (
        jnp.broadcast_to(jnp.asarray(side, dtype), shape)
        for side in reference.limits(signal, sizes)
    )
    if signal == "u" and given:
        return lower.at[:, given].set(-jnp.inf), upper.at[:, given].set(jnp.inf)
    return lower, upper


def with_limits(whole: Limits, rows: Rows, new: Sequence[Limits]) -> tuple[Limits, Status]:
    """Put new limits in their rows of a problem's bounds. A row with invalid ones is left free."""
    lower, upper = whole
    for first, (low, high) in zip(rows, new, strict=True):
        lower = lower.at[first : first + low.size].set(low.ravel())
        upper = upper.at[first : first + high.size].set(high.ravel())
    valid = ordered(lower, upper)
    limits = jnp.where(valid, lower, -jnp.inf), jnp.where(valid, upper, jnp.inf)
    return limits, require(valid.all(), Status.invalid_bounds)
