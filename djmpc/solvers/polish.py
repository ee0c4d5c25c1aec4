"""From an approximate solution to an exact one.

P may be singular and rows may be dependent, so the optimality conditions are solved by proximal
steps on one regularised factorisation. Everything here expects an equilibrated problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from djmpc.solvers.derivative import active_bounds
from djmpc.solvers.equilibration import Problem
from djmpc.solvers.linalg import cholesky, solve_cholesky

_STEPS = 40


class Polished(NamedTuple):
    """A point that is optimal if the guessed rows are the active set."""

    x: Float[Array, " n"]
    y: Float[Array, " m"]
    factor: Float[Array, "n n"]
    """The L with which `solve_active` works."""


def guess_sides(problem: Problem, z: Array, y: Array) -> Float[Array, " m"]:
    """Return +1 for the rows that look active at their lower bound, -1 at the upper, else 0."""
    at_lower = (z - problem.lower < -y) | (problem.lower == problem.upper)
    at_upper = problem.upper - z < y
    return jnp.where(at_lower, 1, jnp.where(at_upper, -1, 0)).astype(y.dtype)


def polish(problem: Problem, side: Array, x: Array, y: Array) -> Polished:
    """Solve the optimality conditions with `side` as the active set, starting from x and y."""
    P, q, G, lower, upper = problem
    L = _factorise(P, G, side)
    targets = active_bounds(side, lower, upper, offset=jnp.zeros_like(y))
    b = jnp.concatenate([-q, targets])
    solved = solve_active(L, P, G, side, b, start=jnp.concatenate([x, y]))
    x, y = jnp.split(solved, [len(x)])
    return Polished(x, y, L)


def solve_active(
    L: Array, P: Array, G: Array, side: Array, b: Array, start: Array | None = None
) -> Float[Array, " n+m"]:
    """Solve P x + Gᵀ y = b₁ and G x = b₂ on the active rows, for the solution nearest `start`."""
    force, targets = jnp.split(b, [len(P)])
    _, dual_weight = _proximal_weights(P.dtype)

    def improve(_: int, z: Array) -> Array:
        x, y = jnp.split(z, [len(P)])
        y = jnp.where(side != 0, y + (G @ x - targets) / dual_weight, 0)
        step = solve_cholesky(L, force - P @ x - y @ G)
        y = jnp.where(side != 0, y + G @ step / dual_weight, targets)
        return jnp.concatenate([x + step, y])

    if start is None:
        start = jnp.zeros_like(b)
    return lax.fori_loop(0, _STEPS, improve, start)


def _factorise(P: Array, G: Array, side: Array) -> Float[Array, "n n"]:
    primal_weight, dual_weight = _proximal_weights(P.dtype)
    active = jnp.where(side[:, None] != 0, G, 0)
    regularised = P + primal_weight * jnp.eye(len(P), dtype=P.dtype)
    L, _ = cholesky(regularised + active.T @ active / dual_weight)
    return L


def _proximal_weights(dtype: np.dtype) -> tuple[float, float]:
    """For x and y. Their product must stay well above the rounding of the factorisation."""
    return (1e-8, 1e-6) if dtype == np.float64 else (1e-3, 1e-2)
