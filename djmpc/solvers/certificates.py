"""Evidence that an equilibrated problem is solved, infeasible or unbounded."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from djmpc.arrays import nonzero
from djmpc.solvers.equilibration import Problem
from djmpc.solvers.extrema import max_norm

_OTHER_SCALE = 1e-4
"""The share of the forces in the scale of the solution, and of the solution in theirs."""
SAFETY_FACTOR = 100
"""A certificate must outweigh its own error by this."""


def residuals(problem: Problem, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the relative primal residual, with complementarity and signs, and the dual one."""
    values = problem.G @ x
    curvature = problem.P @ x
    reaction = y @ problem.G
    nearest = jnp.clip(values + y, problem.lower, problem.upper)

    # Where the solution or its forces vanish, the other is the scale: the matrices are near one.
    size = max_norm(x, values)
    forces = max_norm(curvature, reaction, problem.q)
    primal = max_norm(values - nearest) / nonzero(size + _OTHER_SCALE * forces)
    dual = max_norm(curvature + problem.q + reaction) / nonzero(forces + _OTHER_SCALE * size)
    return primal, dual


def proves_infeasible(problem: Problem, y: Array, x: Array, tolerance: float) -> Bool[Array, ""]:
    """Whether the direction `y` is a Farkas certificate, for points of the size of `x`."""
    bounded = jnp.isfinite(jnp.where(y > 0, problem.upper, problem.lower))
    y = jnp.where(bounded, y, 0)
    support = jnp.sum(y * jnp.where(y > 0, problem.upper, jnp.where(y < 0, problem.lower, 0)))
    leak = max_norm(y @ problem.G)
    allowed = tolerance * max_norm(y)
    separates = support < -(SAFETY_FACTOR * leak + allowed) * max_norm(x)
    return (leak <= allowed) & separates


def proves_unbounded(problem: Problem, x: Array, tolerance: float) -> Bool[Array, ""]:
    """Whether the cost falls along the ray `x`, which no row blocks."""
    allowed = tolerance * max_norm(x)
    falls = problem.q @ x < -SAFETY_FACTOR * allowed * max_norm(problem.q)
    straight = max_norm(problem.P @ x) <= allowed

    values = problem.G @ x
    meets_upper = jnp.isfinite(problem.upper) & (values > allowed)
    meets_lower = jnp.isfinite(problem.lower) & (values < -allowed)
    return falls & straight & ~jnp.any(meets_upper | meets_lower)
