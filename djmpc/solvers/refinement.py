"""Solve one QP by the dual method, and refine the answer in the problem's own variables.

A dual method reaches the solution from the unconstrained optimum. With an ill-conditioned cost
that is far away, and the subtraction loses digits. Each further pass solves for the correction
to the last one, from residuals of P, q and G themselves, and may still change the active set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from djmpc.arrays import nonzero
from djmpc.solvers.derivative import PrimalConditions, implicit
from djmpc.solvers.dual_method import LeastDistance, minimise
from djmpc.solvers.interface import Solution
from djmpc.solvers.linalg import cholesky, row_norms, solve_lower
from djmpc.solvers.reduction import widen_constant_rows
from djmpc.solvers.tolerances import tolerances
from djmpc.solvers.working_set import WorkingSet
from djmpc.status import Status, first_failure, require

_PASSES = 4


class _Pass(NamedTuple):
    x: Float[Array, " n"]
    multipliers: Float[Array, " n"]
    working: WorkingSet
    status: Status
    iterations: Int[Array, ""]
    number: Int[Array, ""]
    change: Float[Array, ""]
    """The last correction, relative to x: an estimate of its error."""


def solve_refined(P: Array, q: Array, G: Array, lower: Array, upper: Array, limit: int) -> Solution:
    """Solve min ½ xᵀ P x + qᵀ x, lower ≤ G x ≤ upper, with at most `limit` changes a pass."""
    L, convex = cholesky(lax.stop_gradient(P))
    M = solve_lower(L, lax.stop_gradient(G).T).T
    norms = row_norms(M)
    scale, movable = nonzero(norms), norms > 0
    M = M / scale[:, None]
    bounds = widen_constant_rows(lower / scale, upper / scale, movable)
    conditions = PrimalConditions.of_problem(P, q, G / scale[:, None], *bounds)
    fixed, tolerance = lax.stop_gradient(conditions), tolerances(q.dtype)
    least_size = jnp.abs(fixed.q).max() / nonzero(jnp.abs(fixed.P).max())

    def relative(error: Array, x: Array) -> Array:
        return jnp.abs(error).max() / nonzero(jnp.abs(x).max() + least_size)

    def refine(last: _Pass) -> _Pass:
        gradient = (
            fixed.P @ last.x + fixed.q[:, 0] - last.working.by_row(last.multipliers) @ fixed.G
        )
        shift = -solve_lower(L, gradient)
        offset = fixed.G @ last.x + M @ shift
        size = jnp.abs(fixed.G) @ jnp.abs(last.x) + jnp.abs(M) @ jnp.abs(shift)
        problem = LeastDistance(M, fixed.lower - offset, fixed.upper - offset, size, movable)
        point, status = minimise(problem, last.working, limit, last.multipliers)
        correction = solve_lower(L, shift + point.v, transpose=True)
        x = last.x + correction
        change = relative(correction, x)
        iterations = last.iterations + point.iterations
        return _Pass(
            x, point.multipliers, point.working, status, iterations, last.number + 1, change
        )

    def unfinished(last: _Pass) -> Array:
        unsettled = (last.change > tolerance.violation) | (last.number < 2)
        curable = ((last.status == Status.solved) & unsettled) | (last.status == Status.inaccurate)
        return curable & (last.number < _PASSES)

    zero, count = jnp.zeros_like(q), jnp.zeros((), jnp.int32)
    empty = WorkingSet.empty(G)
    first = _Pass(zero, zero, empty, require(convex, Status.not_convex), count, count, zero[0])
    found = lax.while_loop(unfinished, refine, first)

    # Rounding leaves a force in the residual; its effect on x is what no pass can remove.
    multipliers = jnp.abs(found.working.by_row(found.multipliers))
    terms = jnp.abs(fixed.P) @ jnp.abs(found.x) + multipliers @ jnp.abs(fixed.G)
    signs = np.random.default_rng(0).choice([-1, 1], (4, len(q))).astype(q.dtype)
    forces = jnp.pad(jnp.finfo(q.dtype).eps * signs * terms[None], ((0, 0), (0, len(G))))
    effect = jax.vmap(Partial(_apply_inverse, L, found.working))(forces)[:, : len(q)]
    accurate = jnp.maximum(found.change, relative(effect, found.x)) < tolerance.error
    status = first_failure(found.status, require(accurate, Status.inaccurate))
    ok = status == Status.solved
    working = lax.cond(ok, lambda: found.working, lambda: empty)
    side, inverse = working.by_row(working.side), Partial(_apply_inverse, L, working)
    x = implicit(conditions, jnp.ones(1, q.dtype), side, inverse, found.x)
    return Solution(jnp.where(ok, x, 0), status, found.iterations)


def _apply_inverse(L: Array, working: WorkingSet, b: Array) -> Array:
    """Solve P x + Gᵀ y = b₁ and G x = b₂ on the active rows."""
    force, targets = jnp.split(b, [len(L)])
    force = solve_lower(L, force)
    coordinates = working.basis @ force
    v, multipliers = working.nearest(working.by_slot(targets))
    v += jnp.where(working.side == 0, coordinates, 0) @ working.basis
    y = jnp.where(working.slot >= 0, working.by_row(coordinates - multipliers), targets)
    return jnp.concatenate([solve_lower(L, v, transpose=True), y])
