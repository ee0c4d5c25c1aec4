"""OSQP behind the solver interface.

JAXopt supplies the iteration. Scaling, the step size, polishing and the verdicts are ours: it has
no scaling or polishing, and its tests for infeasibility also fire on a converged iterate.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import as_count, select
from djmpc.solvers.batching import one_at_a_time
from djmpc.solvers.certificates import proves_infeasible, proves_unbounded, residuals
from djmpc.solvers.derivative import PrimalConditions, implicit
from djmpc.solvers.equilibration import (
    Problem,
    equilibrate,
    require_convex,
    stacked_rows,
    standardised,
)
from djmpc.solvers.interface import Affine, Located, ParametricQP, Solution, Solver
from djmpc.solvers.one_norms import without_one_norm
from djmpc.solvers.polish import guess_sides, polish, solve_active
from djmpc.solvers.reduction import widen_constant_rows
from djmpc.solvers.splitting import Point, adapt_step_size, follow_bounds, iterate
from djmpc.status import Status, first_failure, require

_ROUND = 50
"""Iterations between attempts to polish."""
_AIM = {8: 1e-12, 4: 4e-7}
"""By bytes of precision. With 1-norms, the error can be thousands of times the residual."""
_PATIENCE = 40
"""A search may take this many times as long for that aim as it took for its tolerance."""


class _Factors(NamedTuple):
    """The equilibrated problem."""

    conditions: PrimalConditions
    outputs: Affine
    status: Status
    row_scale: Float[Array, " m"]
    """What each inequality was multiplied by."""


class _Candidate(NamedTuple):
    """A point that may be the solution."""

    point: Point
    side: Float[Array, " m"]
    """The guess at the active set."""
    factor: Float[Array, "n n"]
    """The factor with which that guess was polished."""
    residual: Float[Array, ""]


class _Progress(NamedTuple):
    """Where a search stands after a round of iterations and an attempt to polish."""

    point: Point
    """Where the iteration goes on from."""
    best: _Candidate
    status: Status
    """`iteration_limit` until there is a verdict."""
    iterations: Int[Array, ""]
    """-1 before the first attempt."""
    deadline: Int[Array, ""]
    """The iteration at which it ends, even if it has missed its aim."""


class OSQP(Solver):
    """An operator-splitting solver with polishing, for a cost that may be singular.

    It is far slower than the others, and takes every problem that they take. The derivative is
    the same implicit one, and is meaningful where the solution is unique.

    Parameters
    ----------
    tolerance
        On the relative residuals. By default it is 1e-7 in float64 and 1e-4 in float32, and the
        search goes on for a while to end far below that.
    max_iterations
        The most iterations in one solve.
    """

    tolerance: float | None = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def __init__(self, *, tolerance: float | None = None, max_iterations: int = 20_000) -> None:
        if tolerance is not None and not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, but is {tolerance}.")
        self.tolerance = tolerance
        self.max_iterations = as_count(max_iterations, "max_iterations")

    def factorise(self, qp: ParametricQP) -> tuple[_Factors, Point]:
        qp = standardised(without_one_norm(qp))
        dtype = qp.hessian.dtype
        G = stacked_rows(qp)
        D = jnp.vstack([qp.rows.of_theta, qp.equalities.of_theta, jnp.zeros_like(qp.linear[:1])])
        zeros = jnp.zeros(len(qp.equalities.of_x), dtype)
        never_binds = jnp.full(1, jnp.inf, dtype)
        lower = jnp.concatenate([qp.lower, zeros, -never_binds])
        upper = jnp.concatenate([qp.upper, zeros, never_binds])

        columns, rows = equilibrate(qp)
        movable = jnp.any(G != 0, axis=1)
        lower, upper = widen_constant_rows(rows * lower, rows * upper, movable)
        outputs = Affine(qp.outputs.of_x * columns[None], qp.outputs.of_theta)
        conditions = PrimalConditions(
            P=jnp.outer(columns, columns) * qp.hessian,
            q=columns[:, None] * qp.linear,
            G=jnp.outer(rows, columns) * G,
            D=rows[:, None] * D,
            lower=lower,
            upper=upper,
            C=outputs.of_x[: qp.differentiated],
        )
        factors = _Factors(conditions, outputs, require_convex(conditions.P), rows[: len(qp.lower)])
        return factors, Point.cold(G)

    def with_bounds(self, factors: _Factors, lower: Array, upper: Array) -> _Factors:
        old = factors.conditions
        count = len(lower)
        movable = jnp.any(old.G[:count] != 0, axis=1)
        scale = factors.row_scale[:count]
        lower, upper = widen_constant_rows(scale * lower, scale * upper, movable)
        conditions = dataclasses.replace(
            old, lower=old.lower.at[:count].set(lower), upper=old.upper.at[:count].set(upper)
        )
        return factors._replace(conditions=conditions)

    def solve(self, factors: _Factors, theta: Array, start: Point) -> tuple[Solution, Point]:
        problem = _problem_at(lax.stop_gradient(factors.conditions), lax.stop_gradient(theta))
        found = one_at_a_time(self._search)(problem, lax.stop_gradient(start))
        status = first_failure(factors.status, found.status)
        ok = status == Status.solved
        outputs = _outputs(factors, theta, problem, found.best, ok)

        unsolved = select(status == Status.iteration_limit, found.point, Point.cold(problem.G))
        next_start = select(ok, found.best.point, unsolved)
        return Located(outputs, status, found.iterations, found.best.side), next_start

    def _search(self, problem: Problem, start: Point) -> _Progress:
        """Iterate and polish in turn, until there is a verdict."""
        default_tolerance = 1e-7 if problem.q.dtype == np.float64 else 1e-4
        tolerance = self.tolerance or default_tolerance
        aim = self.tolerance or _AIM[problem.q.dtype.itemsize]

        def unfinished(last: _Progress) -> Bool[Array, ""]:
            rough = (last.status == Status.solved) & (last.best.residual > aim)
            wanted = rough | (last.status == Status.iteration_limit)
            return wanted & (last.iterations < last.deadline)

        def attempt(last: _Progress) -> _Progress:
            count = jnp.minimum(_ROUND, last.deadline - last.iterations)
            # The first attempt only polishes: the last sample's active set is usually right.
            count = jnp.where(last.iterations < 0, 0, count)
            return _attempt(problem, last, count, tolerance)

        start = follow_bounds(problem, start)
        worst = jnp.array(jnp.inf, problem.q.dtype)
        none_yet = _Candidate(start, side=start.z, factor=problem.P, residual=worst)
        first = _Progress(
            point=start,
            best=none_yet,
            status=Status.iteration_limit,
            iterations=jnp.array(-1, jnp.int32),
            deadline=jnp.array(self.max_iterations, jnp.int32),
        )
        return lax.while_loop(unfinished, attempt, first)


def _problem_at(conditions: PrimalConditions, theta: Array) -> Problem:
    offset = conditions.D @ theta
    return Problem(
        P=conditions.P,
        q=conditions.q @ theta,
        G=conditions.G,
        lower=conditions.lower - offset,
        upper=conditions.upper - offset,
    )


def _attempt(problem: Problem, last: _Progress, count: Array, tolerance: float) -> _Progress:
    """Run `count` iterations, polish their result, and keep the best point so far."""
    point = iterate(problem, last.point, count)
    residual = jnp.maximum(*residuals(problem, point.x, point.y))
    side = guess_sides(problem, point.z, point.y)
    polished = _polished(problem, point, side)
    iterated = polished._replace(point=point, residual=jnp.where(count > 0, residual, jnp.inf))
    best = _better(_better(last.best, iterated), polished)

    infeasible = proves_infeasible(problem, point.y - last.point.y, point.x, tolerance)
    infeasible |= _guessed_rows_clash(problem, side, polished.point.x, tolerance)
    unbounded = proves_unbounded(problem, point.x - last.point.x, tolerance)
    failure = first_failure(
        require(~infeasible, Status.infeasible),
        require(~unbounded, Status.unbounded),
        require(jnp.isfinite(residual), Status.inaccurate),
        Status.iteration_limit,
    )
    solved = best.residual <= tolerance
    iterations = jnp.maximum(last.iterations, 0) + count
    enough = jnp.minimum(last.deadline, _PATIENCE * (iterations + _ROUND))
    return _Progress(
        point=adapt_step_size(problem, point, count),
        best=best,
        status=Status.where(solved, Status.solved, failure),
        iterations=iterations,
        deadline=jnp.where(solved, enough, last.deadline),
    )


def _polished(problem: Problem, point: Point, side: Array) -> _Candidate:
    x, y, factor = polish(problem, side, point.x, point.y)
    z = jnp.clip(problem.G @ x, problem.lower, problem.upper)
    residual = jnp.maximum(*residuals(problem, x, y))
    return _Candidate(Point(x=x, z=z, y=y, rho=point.rho), side, factor, residual)


def _better(old: _Candidate, new: _Candidate) -> _Candidate:
    return select(new.residual < old.residual, new, old)


def _guessed_rows_clash(
    problem: Problem, side: Array, x: Array, tolerance: float
) -> Bool[Array, ""]:
    """Whether what the polished `x` misses its bounds by proves the problem infeasible.

    If the guessed rows contradict each other, polishing's multipliers run off along a certificate
    much sooner than the iteration's.
    """
    bounds = jnp.where(side > 0, problem.lower, problem.upper)
    miss = jnp.where(side != 0, problem.G @ x - bounds, 0)
    return proves_infeasible(problem, miss, x, tolerance)


def _outputs(
    factors: _Factors, theta: Array, problem: Problem, found: _Candidate, ok: Bool[Array, ""]
) -> Float[Array, " outputs"]:
    """Return the outputs, the leading ones with their derivative; zeros unless `ok`."""
    side = jnp.where(ok, found.side, 0)
    factor = jnp.where(ok, found.factor, jnp.eye(len(problem.P), dtype=problem.P.dtype))
    P = jnp.where(ok, problem.P, factor)
    inverse = Partial(solve_active, factor, P, problem.G, side)

    outputs = factors.outputs
    k = len(factors.conditions.C)
    values = lax.stop_gradient(outputs.of_x) @ jnp.where(ok, found.point.x, 0)
    leading = implicit(factors.conditions, theta, side, inverse, values[:k])
    leading += outputs.of_theta[:k] @ theta
    rest = values[k:] + lax.stop_gradient(outputs.of_theta[k:]) @ lax.stop_gradient(theta)
    return jnp.where(ok, jnp.concatenate([leading, rest]), 0)
