"""Sequential quadratic programming: Gauss-Newton steps with a line search on a merit function."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import nonzero
from djmpc.controllers.plan import Plan
from djmpc.solvers.linalg import solve_square
from djmpc.status import Status, first_failure, require

_TRIALS = 16
"""The number of step lengths that the line search tries, from one downwards."""
_SHRINK = 0.6
"""The ratio of each of them to the one before."""
_MERIT_ROUNDING = 1e3
"""The relative rounding error of a merit, in units of the precision."""
_TOLERANCE_POWER = 0.6
"""The search ends when the relative change is below this power of the precision."""

Point = Float[Array, " n"]


class Program(NamedTuple):
    """A nonlinear problem, as the search sees it."""

    solve_linearised: Callable[[Point], tuple[Plan, Point]]
    """Returns the plan and the solution of the QP that approximates the problem at a point."""
    cost_and_violation: Callable[[Point], tuple[Array, Array]]
    """Returns the true cost of a point, and its total violation of the constraints."""
    scale: Float[Array, ""]
    """A typical size of the variables, so that the search also ends at a solution near zero."""


class _Iterate(NamedTuple):
    """Where the search is after some steps."""

    x: Point
    price: Float[Array, ""]
    """Of a violated constraint: the merit is cost + price × violation."""
    length: Float[Array, ""]
    """Of the last step."""
    status: Status
    iterations: Int[Array, ""]


def solve(program: Program, start: Point, max_iterations: int) -> Plan:
    """Return the plan at a stationary point, with the exact implicit derivative."""

    # A solution is a fixed point of the QP, whose derivative in x supplies the curvature that
    # Gauss-Newton leaves out.
    def residual(x: Point) -> Point:
        _, target = program.solve_linearised(x)
        return target - x

    def find_root(_: object, x: Point) -> tuple[Point, tuple[Array, Array]]:
        found = _search(program, x, max_iterations)
        converged = found.status == Status.solved
        # `custom_root` takes only floats as extra results.
        return found.x, (converged.astype(x.dtype), found.iterations.astype(x.dtype))

    x, (converged, iterations) = lax.custom_root(
        residual, lax.stop_gradient(start), find_root, _solve_linear, has_aux=True
    )
    plan, _ = program.solve_linearised(x)
    status = first_failure(plan.status, require(converged > 0, Status.iteration_limit))
    iterations = iterations.astype(jnp.int32)
    return eqx.tree_at(lambda p: (p.status, p.iterations), plan, (status, iterations))


def _solve_linear(linear: Callable[[Point], Point], b: Point) -> Point:
    """Return the x with `linear(x) = b`."""
    matrix = jax.jacfwd(linear)(jnp.zeros(b.shape, b.dtype))
    return solve_square(matrix, b)


def _search(program: Program, start: Point, max_iterations: int) -> _Iterate:
    """Take steps until they vanish, a QP fails, or the iterations run out."""
    zero = jnp.zeros((), start.dtype)
    # The length zero comes first: it gives the merit to beat.
    lengths = jnp.concatenate([zero[None], _SHRINK ** jnp.arange(_TRIALS, dtype=start.dtype)])
    first = _Iterate(
        x=start,
        price=zero,
        length=lengths[1],
        status=Status.iteration_limit,
        iterations=jnp.zeros((), jnp.int32),
    )

    def unfinished(last: _Iterate) -> Bool[Array, ""]:
        return (last.status == Status.iteration_limit) & (last.iterations < max_iterations)

    return lax.while_loop(unfinished, functools.partial(_improve, program, lengths), first)


def _improve(program: Program, lengths: Array, last: _Iterate) -> _Iterate:
    """Solve one QP, and go as far towards its solution as is best for the merit."""
    plan, target = program.solve_linearised(last.x)
    change = target - last.x

    def trial(length: Array) -> tuple[Array, Array]:
        return program.cost_and_violation(last.x + length * change)

    costs, violations = jax.vmap(trial)(lengths)
    price = _raised_price(last.price, plan.cost, costs[0], violations[0])
    merits = jnp.nan_to_num(costs + price * violations, nan=jnp.inf)
    length = _best_length(lengths, merits, last.length)

    tolerance = jnp.finfo(last.x.dtype).eps ** _TOLERANCE_POWER
    done = jnp.abs(change).max() <= tolerance * (jnp.abs(target).max() + program.scale)
    return _Iterate(
        x=last.x + jnp.where(plan.ok, length, 0) * change,
        price=price,
        length=length,
        status=first_failure(plan.status, require(done, Status.iteration_limit)),
        iterations=last.iterations + 1,
    )


def _raised_price(price: Array, planned_cost: Array, cost: Array, violation: Array) -> Array:
    """Return a price that makes the step one of descent. Rounding must not inflate it."""
    needed = 2 * (planned_cost - cost) / nonzero(violation)
    violated = violation > jnp.sqrt(jnp.finfo(price.dtype).eps)
    price = jnp.maximum(price, jnp.where(violated, needed, 0))
    return jnp.maximum(price, jnp.abs(planned_cost))


def _best_length(lengths: Array, merits: Array, last_length: Array) -> Array:
    """Return the nonzero length with the least merit.

    Near the solution the merits differ by rounding only, and the last length is kept.
    """
    present = merits[0]
    tried = merits[1:]
    rounding = _MERIT_ROUNDING * jnp.finfo(lengths.dtype).eps * jnp.abs(present)
    decisive = present - tried.min() > rounding
    return jnp.where(decisive, lengths[1 + jnp.argmin(tried)], last_length)
