"""The exact solver for strictly convex problems."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from djmpc.arrays import any_in_batch, as_count
from djmpc.operations import with_value
from djmpc.solvers import search as in_jax
from djmpc.solvers.derivative import implicit
from djmpc.solvers.interface import Located, ParametricQP, Solution, Solver
from djmpc.solvers.kernel import solver as in_c
from djmpc.solvers.kernel.library import backend
from djmpc.solvers.kernel.tables import Counts
from djmpc.solvers.linalg import cholesky, solve_cholesky
from djmpc.solvers.reduction import DualConditions, Reduced, reduce
from djmpc.solvers.refinement import solve_refined
from djmpc.solvers.working_set import WorkingSet
from djmpc.status import Status

_CHANGES_EACH = 10
"""The default limit on changes of the active set, for each row and variable."""


class ActiveSet(Solver):
    """A dual active-set solver: exact up to rounding, for a positive definite cost.

    It keeps the active set and its factorisation from one sample to the next. Every solution is
    checked against the problem's own matrices; if the check fails, or the problem looks
    infeasible, the solver starts again from a new factorisation before it says so.

    Parameters
    ----------
    max_iterations
        The most changes of the active set in one solve. By default, ten for each row and
        variable.
    smoothing
        The exact derivative of a saturated input is zero, which can stall learning. With s in
        (0, 1] the value stays exact, but the derivative is (1 - s) times the exact one plus s
        times that of the solution without inequalities, like a leaky ReLU's.
    """

    max_iterations: int | None = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)

    def __init__(self, *, max_iterations: int | None = None, smoothing: float = 0.0) -> None:
        if max_iterations is not None:
            max_iterations = as_count(max_iterations, "max_iterations")
        if not 0 <= smoothing <= 1:
            raise ValueError(f"smoothing must lie between 0 and 1, but is {smoothing}.")
        self.max_iterations = max_iterations
        self.smoothing = float(smoothing)

    def factorise(self, qp: ParametricQP) -> tuple[Reduced, WorkingSet]:
        reduced = reduce(qp)
        return reduced, WorkingSet.unprepared(reduced.rows.of_x)

    def solve(
        self, factors: Reduced, theta: Float[Array, " t"], start: WorkingSet
    ) -> tuple[Solution, WorkingSet]:
        fixed = lax.stop_gradient(factors)
        theta = theta.astype(fixed.lower.dtype)
        fixed_theta = lax.stop_gradient(theta)
        limit = self.iteration_limit(fixed.rows.of_x)
        with_derivative = functools.partial(_leading_outputs, smoothing=self.smoothing)
        if backend() == "c":
            start, found = in_c.search(fixed, fixed_theta, limit, start)
            apply_inverse = functools.partial(in_c.apply_inverse, Counts.of(fixed, limit))
            inverse = Partial(apply_inverse, fixed.rows.of_x, found.side)
            # The kernel factorises again faster than reverse mode could store and load the result.
            with_derivative = jax.checkpoint(with_derivative, prevent_cse=False)
        else:
            start, found = in_jax.search(fixed, fixed_theta, limit, start)
            inverse = Partial(in_jax.apply_inverse, start, found.side)

        value, rest = jnp.split(found.x, [len(factors.leading)])
        leading = with_derivative(
            factors.leading, factors.conditions, theta, found.side, inverse, value
        )
        x = jnp.concatenate([leading, rest])
        x = jnp.where(found.status == Status.solved, x, 0)
        if self.smoothing:
            return Solution(x, found.status, found.iterations), start
        return Located(x, found.status, found.iterations, found.side), start

    def with_bounds(self, factors: Reduced, lower: Array, upper: Array) -> Reduced:
        return factors.with_bounds(lower, upper)

    def solve_once(self, P: Array, q: Array, G: Array, lower: Array, upper: Array) -> Solution:
        solution = solve_refined(P, q, G, lower, upper, self.iteration_limit(G))
        if not self.smoothing:
            return solution
        L, _ = cholesky(P)
        free = jnp.where(solution.ok, -solve_cholesky(L, q), 0)
        smoothed = (1 - self.smoothing) * solution.x + self.smoothing * free
        return Solution(with_value(solution.x, smoothed), solution.status, solution.iterations)

    def iteration_limit(self, rows: Float[Array, "m n"]) -> int:
        """The most changes of the active set for a problem with these rows."""
        return self.max_iterations or _CHANGES_EACH * sum(rows.shape)


DEFAULT_SOLVER = ActiveSet()


def _leading_outputs(
    leading: Array,
    conditions: DualConditions,
    theta: Array,
    side: Array,
    inverse: Callable[[Array], Array],
    value: Array,
    *,
    smoothing: float,
) -> Array:
    """Return `value`, the outputs that are differentiated, with their derivative."""
    free = leading @ theta
    if not len(side):
        return with_value(value, free)
    correction = lax.cond(
        any_in_batch(jnp.any(side != 0)),
        lambda: implicit(conditions, theta, side, inverse, value),
        lambda: value,
    )
    return with_value(value, free + (1 - smoothing) * correction)
