"""JAXopt's OSQP behind the solver interface. No other file imports JAXopt, which is unmaintained.

JAXopt supplies the iteration. Scaling, the step size, polishing and the verdicts are ours: it has
no scaling or polishing, and its tests for infeasibility also fire on a converged iterate.
"""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from djmpc.arrays import as_count, nonzero, select
from djmpc.solvers import polish
from djmpc.solvers.derivative import PrimalConditions, implicit
from djmpc.solvers.interface import Affine, ParametricQP, Solution, Solver
from djmpc.solvers.linalg import cholesky, one_at_a_time
from djmpc.solvers.polish import Problem
from djmpc.solvers.reduction import widen_constant_rows
from djmpc.status import Status, first_failure, require

_ROUND = 50
"""Iterations between attempts to polish."""
_EQUALITY_WEIGHT = 30.0
"""JAXopt has one step size for all rows; this row scale gives equalities OSQP's larger one."""


class _Factors(NamedTuple):
    conditions: PrimalConditions
    outputs: Affine
    status: Status


class _Start(NamedTuple):
    x: Float[Array, " n"]
    z: Float[Array, " m"]
    y: Float[Array, " m"]
    rho: Float[Array, ""]


class _Progress(NamedTuple):
    iterate: _Start
    side: Float[Array, " m"]
    factor: Float[Array, "n n"]
    status: Status
    iterations: Int[Array, ""]


class OSQP(Solver):
    """An operator-splitting solver with polishing, for a cost that may be singular.

    It is far slower than `ActiveSet`. Use it for large problems with ℓ1 terms. The derivative is
    the same implicit one, and is meaningful where the solution is unique.

    Parameters
    ----------
    tolerance
        On the relative residuals: by default 1e-7 in float64 and 1e-4 in float32. Polishing
        usually ends far below it.
    max_iterations
        The most iterations in one solve.
    """

    tolerance: float | None = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def __init__(self, *, tolerance: float | None = None, max_iterations: int = 20_000) -> None:
        if tolerance is not None and not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, but is {tolerance}.")
        self.tolerance, self.max_iterations = tolerance, as_count(max_iterations, "max_iterations")

    def factorise(self, qp: ParametricQP) -> tuple[_Factors, _Start]:
        dtype, zeros = qp.hessian.dtype, jnp.zeros(len(qp.equalities.of_x), qp.hessian.dtype)
        free = jnp.full(1, jnp.inf, dtype)  # One row that never binds, so that there is a row.
        G = jnp.vstack([qp.rows.of_x, qp.equalities.of_x, jnp.zeros_like(qp.hessian[:1])])
        D = jnp.vstack([qp.rows.of_theta, qp.equalities.of_theta, jnp.zeros_like(qp.linear[:1])])
        lower, upper = (
            jnp.concatenate([qp.lower, zeros, -free]),
            jnp.concatenate([qp.upper, zeros, free]),
        )

        columns, rows = polish.equilibrate(qp.hessian, G)
        P, C = jnp.outer(columns, columns) * qp.hessian, qp.outputs.of_x * columns[None]
        conditions = PrimalConditions(
            P,
            columns[:, None] * qp.linear,
            jnp.outer(rows, columns) * G,
            rows[:, None] * D,
            *widen_constant_rows(rows * lower, rows * upper, jnp.any(G != 0, axis=1)),
            C[: qp.differentiated],
        )
        shift = jnp.sqrt(jnp.finfo(dtype).eps) * jnp.eye(len(P), dtype=dtype)
        status = require(cholesky(lax.stop_gradient(P) + shift)[1], Status.not_convex)
        return _Factors(conditions, Affine(C, qp.outputs.of_theta), status), _cold(G)

    def solve(self, factors: _Factors, theta: Array, start: _Start) -> tuple[Solution, _Start]:
        conditions, outputs = factors.conditions, factors.outputs
        fixed, now = lax.stop_gradient((conditions, theta))
        offset = fixed.D @ now
        problem = Problem(
            fixed.P, fixed.q @ now, fixed.G, fixed.lower - offset, fixed.upper - offset
        )
        found = one_at_a_time(self._search)(problem, lax.stop_gradient(start))

        status = first_failure(factors.status, found.status)
        ok, k = status == Status.solved, len(conditions.C)
        side = jnp.where(ok, found.side, 0)
        factor = jnp.where(ok, found.factor, jnp.eye(len(fixed.P), dtype=fixed.P.dtype))
        inverse = Partial(
            polish.solve_active, factor, jnp.where(ok, fixed.P, factor), fixed.G, side
        )
        values = lax.stop_gradient(outputs.of_x) @ jnp.where(ok, found.iterate.x, 0)
        head = implicit(conditions, theta, side, inverse, values[:k]) + outputs.of_theta[:k] @ theta
        tail = values[k:] + lax.stop_gradient(outputs.of_theta[k:]) @ now
        solution = Solution(
            jnp.where(ok, jnp.concatenate([head, tail]), 0), status, found.iterations
        )
        usable = ok | (status == Status.iteration_limit)
        return solution, select(usable, found.iterate, _cold(fixed.G))

    def _search(self, problem: Problem, start: _Start) -> _Progress:
        tolerance = self.tolerance or (1e-7 if problem.q.dtype == np.float64 else 1e-4)

        def attempt(last: _Progress) -> _Progress:
            # The first attempt only polishes: the last sample's active set is usually right.
            count = jnp.where(
                last.iterations < 0, 0, jnp.minimum(_ROUND, self.max_iterations - last.iterations)
            )
            now = _iterate(problem, last.iterate, count)
            side = polish.guess_sides(problem, now.z, now.y)
            x, y, factor = polish.polish(problem, side, now.x, now.y)
            polished = jnp.maximum(*polish.residuals(problem, x, y)) <= tolerance
            primal, dual = polish.residuals(problem, now.x, now.y)
            solved = polished | ((jnp.maximum(primal, dual) <= tolerance) & (count > 0))

            moved = now.x - last.iterate.x, now.y - last.iterate.y
            infeasible = polish.proves_infeasible(problem, moved[1], now.x, tolerance)
            # If the guessed rows contradict each other, polishing's multipliers run off along
            # a certificate much sooner than the iteration's.
            clash = jnp.where(
                side != 0, problem.G @ x - jnp.where(side > 0, problem.lower, problem.upper), 0
            )
            infeasible |= polish.proves_infeasible(problem, clash, x, tolerance)
            status = first_failure(
                require(~infeasible, Status.infeasible),
                require(~polish.proves_unbounded(problem, moved[0], tolerance), Status.unbounded),
                require(jnp.isfinite(primal + dual), Status.inaccurate),
                Status.iteration_limit,
            )
            exact = _Start(x, jnp.clip(problem.G @ x, problem.lower, problem.upper), y, now.rho)
            return _Progress(
                select(polished, exact, now._replace(rho=_step_size(problem, now, count))),
                side,
                factor,
                Status.where(solved, Status.solved, status),
                jnp.maximum(last.iterations, 0) + count,
            )

        def unfinished(last: _Progress) -> Array:
            return (last.status == Status.iteration_limit) & (last.iterations < self.max_iterations)

        # The bounds have moved with θ. A row that was active stays at its bound.
        held = jnp.where(
            start.y > 0, problem.upper, jnp.where(start.y < 0, problem.lower, problem.G @ start.x)
        )
        z = jnp.clip(
            jnp.where(jnp.isfinite(held), held, problem.G @ start.x), problem.lower, problem.upper
        )
        first = _Progress(
            start._replace(z=z), z, problem.P, Status.iteration_limit, jnp.array(-1, jnp.int32)
        )
        return lax.while_loop(unfinished, attempt, first)


def _cold(G: Array) -> _Start:
    rows = jnp.zeros(len(G), G.dtype)
    return _Start(jnp.zeros(G.shape[1], G.dtype), rows, rows, jnp.array(0.1, G.dtype))


def _step_size(problem: Problem, now: _Start, count: Array) -> Array:
    """Balance the two residuals, as OSQP does, but by at most a factor of ten a round."""
    values, curvature, reaction = problem.G @ now.x, problem.P @ now.x, now.y @ problem.G

    def relative(residual: Array, *terms: Array) -> Array:
        return jnp.abs(residual).max() / nonzero(jnp.abs(jnp.concatenate(terms)).max())

    tiny = jnp.finfo(now.rho.dtype).eps
    primal = relative(values - now.z, values, now.z) + tiny
    dual = relative(curvature + problem.q + reaction, curvature, problem.q, reaction) + tiny
    factor = jnp.clip(jnp.sqrt(primal / dual), 0.1, 10)
    worthwhile = (count > 0) & ((factor > 3) | (factor < 1 / 3))
    return jnp.clip(jnp.where(worthwhile, factor, 1) * now.rho, 1e-6, 1e6)


def _iterate(problem: Problem, start: _Start, count: Array) -> _Start:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        from jaxopt import BoxOSQP
        from jaxopt.base import KKTSolution

    weights = jnp.where(problem.lower == problem.upper, _EQUALITY_WEIGHT, 1).astype(start.y.dtype)
    bounds = weights * problem.lower, weights * problem.upper
    data: Any = (problem.P, problem.q), weights[:, None] * problem.G, bounds
    rho: Any = start.rho
    solver = BoxOSQP(eq_qp_solve="lu", rho_start=rho, implicit_diff=False)

    def as_params(point: Any) -> Any:
        return KKTSolution(point[:2], point[2], (point[2], point[2]))

    def update(_: int, point: Any) -> Any:
        params = solver.update(as_params(point), state, *data).params
        return tuple(value.astype(weights.dtype) for value in (*params.primal, params.dual_eq))

    point = start.x, start.z * weights, start.y / weights
    # At iteration 1 JAXopt neither changes the step size nor tests for the end.
    state = solver.init_state(as_params(point), *data)._replace(iter_num=1)
    x, z, y = lax.fori_loop(0, count, update, point)
    return _Start(x, z / weights, y * weights, start.rho)
