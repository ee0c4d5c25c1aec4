"""Costs with 1-norms, by proximal steps on the dual problem that `ActiveSet` solves exactly."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from djmpc.arrays import as_count
from djmpc.solvers.derivative import implicit
from djmpc.solvers.dual_search import Iterate, Sample, Start, find_multipliers
from djmpc.solvers.dual_step import DualStep, dual_step
from djmpc.solvers.interface import Affine, Located, ParametricQP, Solution, Solver
from djmpc.solvers.one_norms import Kinked, Scaled, scaled
from djmpc.solvers.tolerances import tolerances
from djmpc.status import Status, first_failure, require


class _Factors(NamedTuple):
    scaled: Scaled
    step: DualStep

    @property
    def status(self) -> Status:
        return self.step.status


class DualProximal(Solver):
    """The solver for 1-norms, and the default for a predictor that has one.

    It repeats `ActiveSet` on the dual problem, plus a small weight on the distance to the last
    multipliers. That problem has a variable for each row of the Hankel matrix and one for each
    inequality, and a pair of bounds for each column. Squares on entries that have a 1-norm too add
    a variable for each entry. The weight leaves no bias. The derivative is meaningful where the
    solution is unique. The rest of the cost must be bounded below, so `EconomicCost` is refused.

    Parameters
    ----------
    max_iterations
        The most steps in one solve.
    """

    max_iterations: int = eqx.field(static=True)

    def __init__(self, *, max_iterations: int = 500) -> None:
        self.max_iterations = as_count(max_iterations, "max_iterations")

    def factorise(self, qp: ParametricQP) -> tuple[_Factors, Start]:
        if qp.one_norm is None and not len(qp.lower):
            qp = _with_free_row(qp)
        whitened = scaled(qp)
        step = dual_step(lax.stop_gradient(whitened.problem), len(qp.lower))
        return _Factors(whitened, step), Start.cold(step, len(qp.lower))

    def with_bounds(self, factors: _Factors, lower: Array, upper: Array) -> _Factors:
        old = factors.scaled.problem
        count = len(lower)
        scale = factors.scaled.row_scale[:count]
        problem = dataclasses.replace(
            old,
            lower=old.lower.at[:count].set(lower / scale),
            upper=old.upper.at[:count].set(upper / scale),
        )
        return factors._replace(scaled=factors.scaled._replace(problem=problem))

    def solve(self, factors: _Factors, theta: Array, start: Start) -> tuple[Solution, Start]:
        fixed, fixed_theta, start = lax.stop_gradient((factors, theta, start))
        sample = Sample.of(fixed.scaled, fixed.step, fixed_theta)
        found = find_multipliers(sample, start, self.max_iterations)
        x = found.variables(sample)
        accurate = _is_feasible(fixed.scaled, sample, x) & found.resolves_weights(sample)
        status = first_failure(found.status, require(accurate, Status.inaccurate))

        ok = status == Status.solved
        side = jnp.where(ok, _sides(sample, found), 0)
        outputs = _outputs(factors.scaled, theta, jnp.where(ok, x, 0), side)
        goes_on = ok | (status == Status.iteration_limit)
        next_start = found.start._replace(
            theta=jnp.where(goes_on, found.start.theta, 0), r=jnp.where(goes_on, found.start.r, 0)
        )
        return Located(jnp.where(ok, outputs, 0), status, found.steps, side), next_start


def _with_free_row(qp: ParametricQP) -> ParametricQP:
    """Give the dual at least one pair of bounds, by a row that never binds."""
    rows = Affine(jnp.zeros_like(qp.hessian[:1]), jnp.zeros_like(qp.linear[:1]))
    unbounded = jnp.full(1, jnp.inf, qp.hessian.dtype)
    return dataclasses.replace(qp, rows=rows, lower=-unbounded, upper=unbounded)


def _is_feasible(whitened: Scaled, sample: Sample, x: Array) -> Bool[Array, ""]:
    """Check `x` against the problem's own rows, the far ones included."""
    problem = whitened.problem
    values = problem.G @ x + problem.D @ sample.theta
    missed = jnp.maximum(problem.lower - values, values - problem.upper)
    return jnp.all(missed <= tolerances(x.dtype).consistency * sample.reach * whitened.row_size)


def _sides(sample: Sample, found: Iterate) -> Array:
    """Return the `side` of the problem's conditions. A row binds where its slack is zero."""
    sign, of_slacks = jnp.split(found.start.support.side, [len(sample.weights)])
    bounded = jnp.isfinite(sample.lower) | jnp.isfinite(sample.upper)
    binds = bounded & ((of_slacks == 0) | (sample.lower == sample.upper))
    of_rows = jnp.where(binds, jnp.where(found.start.high, -1, 1), 0)
    return jnp.concatenate([of_rows, jnp.ones(len(sample.allowed) - len(of_rows), int), sign])


def _outputs(whitened: Scaled, theta: Array, x: Array, side: Array) -> Array:
    """Return the outputs at `x`, the leading ones with their derivative."""
    problem = whitened.problem
    leading = len(problem.C)
    of_x = lax.stop_gradient(whitened.outputs.of_x) @ x
    inverse = Partial(Kinked.inverse, problem, side)
    differentiated = implicit(problem, theta, side, inverse, of_x[:leading])
    offset = whitened.outputs.of_theta @ theta
    rest = lax.stop_gradient(of_x + offset)[leading:]
    return jnp.concatenate([differentiated + offset[:leading], rest])
