"""Sequential quadratic programming: Gauss-Newton steps with a line search on a merit function.

Variables and violations come in their usual sizes, and costs are judged beside their slope. So
no decision depends on units.
"""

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
from djmpc.solvers.tolerances import COARSEST
from djmpc.status import Status, first_failure, require

_TRIALS = 16
"""The number of step lengths that the line search tries, from one downwards."""
_SHRINK = 0.6
"""The ratio of each of them to the one before."""
_MERIT_POWER = 0.8
"""Merits count as different beyond this power of the blur, which leaves a margin for their sums."""
_TOLERANCE_POWER = 0.6
"""The search ends when the change is below this power of the precision."""
_AMPLIFICATION = 1e3
"""How many times a QP may magnify the rounding of its outputs."""
_COARSEST_CHANGE = COARSEST / 4
"""The largest change at which a search that rounding has stalled counts as solved."""

Point = Float[Array, " n"]


class Evaluation(NamedTuple):
    """The true problem at a point."""

    cost: Float[Array, ""]
    """Up to a constant."""
    violation: Float[Array, ""]
    """The sum over all constraints."""
    slope: Float[Array, ""]
    """How far the cost moves if each variable and output moves by its usual size."""


class Program(NamedTuple):
    """A nonlinear problem, as the search sees it."""

    solve_linearised: Callable[[Point], tuple[Plan, Point]]
    """Returns the plan and the solution of the QP that approximates the problem at a point."""
    outputs: Callable[[Point], Array]
    evaluate: Callable[[Point, Array], Evaluation]
    """Judges a point along with outputs, which may be the true ones or a plan's."""
    blur: Float[Array, ""]
    """The share of their usual sizes by which rounding moves variables and outputs."""


class _Iterate(NamedTuple):
    """Where the search is after some steps."""

    x: Point
    price: Float[Array, ""]
    """Of a violated constraint: the merit is cost + price × violation."""
    length: Float[Array, ""]
    """Of the last step."""
    step: Point
    """From the point before to its QP's solution."""
    status: Status
    iterations: Int[Array, ""]


def solve(program: Program, start: Point, max_iterations: int) -> Plan:
    """Return the plan at a stationary point, with the exact implicit derivative."""

    # A solution is a fixed point of the QP, whose derivative in x supplies the curvature that
    # Gauss-Newton leaves out.
    def residual(x: Point) -> Point:
        _, target = program.solve_linearised(x)
        return target - x

    def find_root(_: object, x: Point) -> tuple[Point, tuple[Array, Array, Array]]:
        found = _search(program, x, max_iterations)
        converged = (found.status == Status.solved).astype(x.dtype)
        # `custom_root` takes only floats as extra results.
        return found.x, (converged, jnp.abs(found.step).max(), found.iterations.astype(x.dtype))

    x, (converged, change, iterations) = lax.custom_root(
        residual, lax.stop_gradient(start), find_root, _solve_linear, has_aux=True
    )
    plan, _ = program.solve_linearised(x)
    only_rounding = change <= _AMPLIFICATION * program.blur
    unfinished = Status.where(only_rounding, Status.low_precision, Status.iteration_limit)
    status = first_failure(plan.status, require(converged > 0, unfinished))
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
        step=jnp.zeros_like(start),
        status=Status.iteration_limit,
        iterations=jnp.zeros((), jnp.int32),
    )

    def unfinished(last: _Iterate) -> Bool[Array, ""]:
        return (last.status == Status.iteration_limit) & (last.iterations < max_iterations)

    return lax.while_loop(unfinished, functools.partial(_improve, program, lengths), first)


def _improve(program: Program, lengths: Array, last: _Iterate) -> _Iterate:
    """Solve one QP, and go as far towards its solution as is best for the merit."""
    plan, target = program.solve_linearised(last.x)
    step = target - last.x

    def trial(length: Array) -> Evaluation:
        x = last.x + length * step
        return program.evaluate(x, program.outputs(x))

    trials = jax.vmap(trial)(lengths)
    present = jax.tree.map(lambda values: values[0], trials)
    price = _raised_price(last.price, present, program.evaluate(target, plan.y), program.blur)
    merits = jnp.nan_to_num(trials.cost + price * trials.violation, nan=jnp.inf)
    rounding = program.blur**_MERIT_POWER * (present.slope + price)
    decisive = merits[0] - merits[1:].min() > rounding
    best = lengths[1 + jnp.argmin(merits[1:])]
    length = jnp.where(decisive, best, _secant_length(last, step))

    done = _has_settled(last, step, target, program.blur)
    return _Iterate(
        x=last.x + jnp.where(plan.ok, length, 0) * step,
        price=price,
        length=length,
        step=step,
        status=first_failure(plan.status, require(done, Status.iteration_limit)),
        iterations=last.iterations + 1,
    )


def _has_settled(last: _Iterate, step: Point, target: Point, blur: Array) -> Bool[Array, ""]:
    """Whether the step is negligible, or is small and rounding keeps it from shrinking."""
    change = jnp.abs(step).max()
    tolerance = jnp.finfo(change.dtype).eps ** _TOLERANCE_POWER
    negligible = change <= tolerance * (1 + jnp.abs(target).max())
    small = change <= jnp.minimum(_AMPLIFICATION * blur, _COARSEST_CHANGE)
    stalled = (last.iterations > 0) & (change >= jnp.abs(last.step).max())
    return negligible | (small & stalled)


def _raised_price(price: Array, present: Evaluation, planned: Evaluation, blur: Array) -> Array:
    """Return a price that makes the step one of descent. Rounding must not inflate it."""
    needed = 2 * (planned.cost - present.cost) / nonzero(present.violation)
    violated = present.violation > jnp.sqrt(blur)
    price = jnp.maximum(price, jnp.where(violated, needed, 0))
    return jnp.maximum(price, planned.slope)


def _secant_length(last: _Iterate, step: Point) -> Float[Array, ""]:
    """Return the length, at most one, that would have made the present step shortest.

    Near the solution the merits differ by rounding only, while the steps still have digits.
    """
    decrease = last.step - step
    length = last.length * (last.step @ decrease) / nonzero(decrease @ decrease)
    return jnp.where(length > 0, jnp.clip(length, _SHRINK**_TRIALS, 1), 1)
