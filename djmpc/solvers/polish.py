"""From an approximate solution to an exact one, and certificates that there is none.

P may be singular and rows may be dependent, so the optimality conditions are solved by proximal
steps on one regularised factorisation. Everything here expects an equilibrated problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from djmpc.arrays import nonzero
from djmpc.solvers.derivative import active_bounds
from djmpc.solvers.linalg import cholesky, solve_lower

_STEPS = 10


class Problem(NamedTuple):
    """min ½ xᵀ P x + qᵀ x, lower ≤ G x ≤ upper. At the optimum P x + q + Gᵀ y = 0."""

    P: Float[Array, "n n"]
    q: Float[Array, " n"]
    G: Float[Array, "m n"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]


def equilibrate(P: Array, G: Array) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """Return scales of the variables and rows that bring every row and column near one (Ruiz)."""
    P, G = jnp.abs(lax.stop_gradient(P)), jnp.abs(lax.stop_gradient(G))

    def balance(_: int, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = scales
        scaled = jnp.outer(rows, columns) * G
        largest = jnp.maximum((jnp.outer(columns, columns) * P).max(axis=0), scaled.max(axis=0))
        return columns / jnp.sqrt(nonzero(largest)), rows / jnp.sqrt(nonzero(scaled.max(axis=1)))

    columns = 1 / jnp.sqrt(nonzero(jnp.diagonal(P)))
    return lax.fori_loop(0, 10, balance, (columns, 1 / nonzero((G * columns[None]).max(axis=1))))


def _proximal_weights(dtype: np.dtype) -> tuple[float, float]:
    """For x and y. Their product must stay well above the rounding of the factorisation."""
    return (1e-8, 1e-6) if dtype == np.float64 else (1e-3, 1e-2)


def factorise(P: Array, G: Array, side: Array) -> Float[Array, "n n"]:
    """Return the factor with which `solve_active` works."""
    primal, dual = _proximal_weights(P.dtype)
    active = jnp.where(side[:, None] != 0, G, 0)
    return cholesky(P + primal * jnp.eye(len(P), dtype=P.dtype) + active.T @ active / dual)[0]


def solve_active(
    L: Array, P: Array, G: Array, side: Array, b: Array, start: Array | None = None
) -> Float[Array, " n+m"]:
    """Solve P x + Gᵀ y = b₁ and G x = b₂ on the active rows, for the solution nearest `start`."""
    force, targets = jnp.split(b, [len(P)])
    dual = _proximal_weights(P.dtype)[1]

    def improve(_: int, z: Array) -> Array:
        x, y = jnp.split(z, [len(P)])
        y = jnp.where(side != 0, y + (G @ x - targets) / dual, 0)
        step = solve_lower(L, solve_lower(L, force - P @ x - y @ G), transpose=True)
        return jnp.concatenate([x + step, jnp.where(side != 0, y + G @ step / dual, targets)])

    return lax.fori_loop(0, _STEPS, improve, jnp.zeros_like(b) if start is None else start)


def guess_sides(problem: Problem, z: Array, y: Array) -> Float[Array, " m"]:
    """Return +1 for the rows that look active at their lower bound, -1 at the upper, else 0."""
    at_lower = (z - problem.lower < -y) | (problem.lower == problem.upper)
    return jnp.where(at_lower, 1, jnp.where(problem.upper - z < y, -1, 0)).astype(y.dtype)


def polish(problem: Problem, side: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return x and y that are optimal if `side` is the active set, and the factor."""
    P, q, G, lower, upper = problem
    L = factorise(P, G, side)
    b = jnp.concatenate([-q, active_bounds(side, lower, upper, jnp.zeros_like(y))])
    x, y = jnp.split(solve_active(L, P, G, side, b, jnp.concatenate([x, y])), [len(x)])
    return x, y, L


def residuals(problem: Problem, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the relative primal residual, with complementarity and signs, and the dual one."""
    values, curvature, reaction = problem.G @ x, problem.P @ x, y @ problem.G
    nearest = jnp.clip(values + y, problem.lower, problem.upper)
    forces = _norm(curvature, reaction, problem.q)
    # Where the solution or its forces vanish, the other is the scale: the matrices are near one.
    size = _norm(x, values)
    return (
        _norm(values - nearest) / nonzero(size + 1e-4 * forces),
        _norm(curvature + problem.q + reaction) / nonzero(forces + 1e-4 * size),
    )


def proves_infeasible(problem: Problem, y: Array, x: Array, tolerance: float) -> Bool[Array, ""]:
    """Whether the direction `y` is a Farkas certificate, for points of the size of `x`."""
    y = jnp.where(jnp.isfinite(jnp.where(y > 0, problem.upper, problem.lower)), y, 0)
    support = jnp.sum(y * jnp.where(y > 0, problem.upper, jnp.where(y < 0, problem.lower, 0)))
    leak = _norm(y @ problem.G)
    return (leak <= tolerance * _norm(y)) & (
        support < -(100 * leak + tolerance * _norm(y)) * _norm(x)
    )


def proves_unbounded(problem: Problem, x: Array, tolerance: float) -> Bool[Array, ""]:
    """Whether the cost falls along the ray `x`, which no row blocks."""
    allowed, values = tolerance * _norm(x), problem.G @ x
    blocked = (jnp.isfinite(problem.upper) & (values > allowed)) | (
        jnp.isfinite(problem.lower) & (values < -allowed)
    )
    falls = problem.q @ x < -100 * allowed * _norm(problem.q)
    return falls & (_norm(problem.P @ x) <= allowed) & ~blocked.any()


def _norm(*vectors: Array) -> Float[Array, ""]:
    return jnp.abs(jnp.concatenate(vectors)).max()
