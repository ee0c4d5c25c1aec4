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
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import nonzero
from djmpc.solvers.derivative import PrimalConditions, implicit
from djmpc.solvers.dual_method import minimise
from djmpc.solvers.extrema import max_norm
from djmpc.solvers.interface import Solution
from djmpc.solvers.least_distance import LeastDistance
from djmpc.solvers.linalg import cholesky, row_norms, solve_lower
from djmpc.solvers.reduction import widen_constant_rows
from djmpc.solvers.tolerances import tolerances
from djmpc.solvers.working_set import WorkingSet
from djmpc.status import Status, first_failure, require

_FEWEST_PASSES = 2
_MOST_PASSES = 4
_PROBES = 4
"""Patterns of signs with which the effect of rounding is estimated."""


class _Problem(NamedTuple):
    """The QP without derivatives. With P = L Lᵀ, its rows are scaled to unit rows of M = G L⁻ᵀ."""

    conditions: PrimalConditions
    L: Float[Array, "n n"]
    M: Float[Array, "m n"]
    movable: Bool[Array, " m"]
    least_size: Float[Array, ""]
    """The size that P and q suggest for x, which is the scale where x itself vanishes."""

    def relative(self, error: Array, x: Array) -> Float[Array, ""]:
        """The size of `error` beside that of `x`."""
        return max_norm(error) / nonzero(max_norm(x) + self.least_size)


class _Pass(NamedTuple):
    """The answer after `number` passes."""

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
    scale = nonzero(norms)
    movable = norms > 0
    lower, upper = widen_constant_rows(lower / scale, upper / scale, movable)
    conditions = PrimalConditions.of_problem(P, q, G / scale[:, None], lower, upper)
    fixed = lax.stop_gradient(conditions)
    problem = _Problem(
        conditions=fixed,
        L=L,
        M=M / scale[:, None],
        movable=movable,
        least_size=max_norm(fixed.q) / nonzero(max_norm(fixed.P)),
    )

    first = _before_any_pass(q, G, require(convex, Status.not_convex))
    found = lax.while_loop(_unfinished, lambda last: _refine(problem, last, limit), first)
    error = jnp.maximum(found.change, _effect_of_rounding(problem, found))
    accurate = error < tolerances(q.dtype).error
    status = first_failure(found.status, require(accurate, Status.inaccurate))
    ok = status == Status.solved

    working = lax.cond(ok, lambda: found.working, lambda: first.working)
    side = working.by_row(working.side)
    inverse = Partial(_apply_inverse, L, working)
    x = implicit(conditions, jnp.ones(1, q.dtype), side, inverse, found.x)
    return Solution(jnp.where(ok, x, 0), status, found.iterations)


def _before_any_pass(q: Array, G: Array, status: Status) -> _Pass:
    return _Pass(
        x=jnp.zeros_like(q),
        multipliers=jnp.zeros_like(q),
        working=WorkingSet.empty(G),
        status=status,
        iterations=jnp.zeros((), jnp.int32),
        number=jnp.zeros((), jnp.int32),
        change=jnp.zeros((), q.dtype),
    )


def _unfinished(last: _Pass) -> Bool[Array, ""]:
    tolerance = tolerances(last.x.dtype).violation
    unsettled = (last.change > tolerance) | (last.number < _FEWEST_PASSES)
    curable = ((last.status == Status.solved) & unsettled) | (last.status == Status.inaccurate)
    return curable & (last.number < _MOST_PASSES)


def _refine(problem: _Problem, last: _Pass, limit: int) -> _Pass:
    """Solve for the correction to `last`."""
    qp = problem.conditions
    gradient = qp.P @ last.x + qp.q[:, 0] - last.working.by_row(last.multipliers) @ qp.G
    shift = -solve_lower(problem.L, gradient)
    offset = qp.G @ last.x + problem.M @ shift
    remainder = LeastDistance(
        rows=problem.M,
        lower=qp.lower - offset,
        upper=qp.upper - offset,
        size=jnp.abs(qp.G) @ jnp.abs(last.x) + jnp.abs(problem.M) @ jnp.abs(shift),
        movable=problem.movable,
    )
    point, status = minimise(remainder, last.working, limit, last.multipliers)
    correction = solve_lower(problem.L, shift + point.v, transpose=True)
    x = last.x + correction
    return _Pass(
        x=x,
        multipliers=point.multipliers,
        working=point.working,
        status=status,
        iterations=last.iterations + point.iterations,
        number=last.number + 1,
        change=problem.relative(correction, x),
    )


def _effect_of_rounding(problem: _Problem, found: _Pass) -> Float[Array, ""]:
    """Estimate the relative error of x that no pass can remove.

    It is the effect of the force that rounding leaves in the residual.
    """
    qp = problem.conditions
    rows, variables = qp.G.shape
    dtype = qp.q.dtype
    multipliers = jnp.abs(found.working.by_row(found.multipliers))
    terms = jnp.abs(qp.P) @ jnp.abs(found.x) + multipliers @ jnp.abs(qp.G)
    signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, variables)).astype(dtype)
    forces = jnp.finfo(dtype).eps * signs * terms[None]
    right_sides = jnp.pad(forces, ((0, 0), (0, rows)))
    effects = jax.vmap(Partial(_apply_inverse, problem.L, found.working))(right_sides)
    return problem.relative(effects[:, :variables], found.x)


def _apply_inverse(L: Array, working: WorkingSet, b: Array) -> Array:
    """Solve P x + Gᵀ y = b₁ and G x = b₂ on the active rows."""
    force, targets = jnp.split(b, [len(L)])
    force = solve_lower(L, force)
    coordinates = working.basis @ force
    v, multipliers = working.nearest(working.by_slot(targets))
    v += jnp.where(working.side == 0, coordinates, 0) @ working.basis
    y = jnp.where(working.slot >= 0, working.by_row(coordinates - multipliers), targets)
    return jnp.concatenate([solve_lower(L, v, transpose=True), y])
