"""One solve of a reduced problem in JAX. It is the reference for the kernel's `active_set.h`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from djmpc.solvers.dual_method import minimise
from djmpc.solvers.least_distance import LeastDistance
from djmpc.solvers.reduction import Reduced
from djmpc.solvers.tolerances import tolerances
from djmpc.solvers.working_set import WorkingSet
from djmpc.status import Status, first_failure, require


class Found(NamedTuple):
    """The result of a search. After a failure `x` and `side` are zero."""

    x: Float[Array, " outputs"]
    side: Int[Array, " m"]
    """+1 for a row at its lower bound, -1 at its upper, else 0."""
    status: Status
    iterations: Int[Array, ""]


class _Attempt(NamedTuple):
    """The outcome of one run of the dual method."""

    working: WorkingSet
    correction: Float[Array, " outputs"]
    """What the active rows change in the outputs."""
    side: Int[Array, " m"]
    status: Status
    iterations: Int[Array, ""]
    again: Bool[Array, ""]


def search(
    factors: Reduced, theta: Float[Array, " t"], limit: int, start: WorkingSet
) -> tuple[WorkingSet, Found]:
    """Return the next warm start and the solution. No argument may have a derivative."""
    consistent = require(factors.equalities.holds(theta), Status.infeasible)
    status = first_failure(factors.status, consistent)
    offset = factors.rows.of_theta @ theta
    # Most samples end here: the optimum without rows meets them all, and no loop runs.
    inside = (factors.lower <= offset) & (offset <= factors.upper) & (factors.lower < factors.upper)
    last = _Attempt(
        working=start,
        correction=jnp.zeros(len(factors.outputs.of_x), theta.dtype),
        side=jnp.zeros(len(offset), jnp.int8),
        status=status,
        iterations=jnp.zeros((), jnp.int32),
        again=~inside.all() & (status == Status.solved),
    )
    if len(offset):
        last = lax.while_loop(
            lambda last: last.again,
            lambda last: _attempt(factors, theta, offset, limit, last),
            last,
        )
    outputs = factors.outputs.of_theta @ theta + last.correction
    x = jnp.where(last.status == Status.solved, outputs, 0)
    return last.working, Found(x=x, side=last.side, status=last.status, iterations=last.iterations)


def apply_inverse(working: WorkingSet, side: Array, b: Array) -> Array:
    """Solve M Mᵀ z = b on the active rows. `working` is out of date if `side` is all zero."""
    _, multipliers = working.nearest(working.by_slot(b))
    return jnp.where(side != 0, working.by_row(multipliers), b)


def _attempt(factors: Reduced, theta: Array, offset: Array, limit: int, last: _Attempt) -> _Attempt:
    """Solve from the last working set. A first failure asks for another attempt, from none."""
    # The barrier stops XLA from hoisting this work into the samples that skip the loop.
    theta, offset, _ = lax.optimization_barrier((theta, offset, last.iterations))
    M = factors.rows.of_x
    problem = LeastDistance(
        rows=M,
        lower=factors.lower - offset,
        upper=factors.upper - offset,
        size=factors.sizes @ jnp.abs(theta),
        movable=factors.movable,
        extent=factors.extent,
    )
    start = lax.cond(last.working.complete, lambda: last.working, lambda: WorkingSet.empty(M))
    point, status = minimise(problem, start, limit)
    precise = _keeps_digits(problem, point.v, offset + M @ point.v)
    status = first_failure(status, require(precise, Status.inaccurate))
    ok = status == Status.solved
    # After the iteration limit the set is still valid, and the next sample goes on from it.
    valid = ok | (status == Status.iteration_limit)
    working = lax.cond(valid, lambda: point.working, lambda: WorkingSet.empty(M))
    return _Attempt(
        working=working,
        correction=factors.outputs.of_x @ point.v,
        side=jnp.where(ok, working.by_row(working.side), 0).astype(jnp.int8),
        status=status,
        iterations=last.iterations + point.iterations,
        again=~valid & (last.status == Status.solved),
    )


def _keeps_digits(problem: LeastDistance, v: Array, values: Array) -> Bool[Array, ""]:
    """False if v or the optimum without rows is so far away that its rounding blurs the bounds."""
    tolerance = tolerances(values.dtype)
    terms = jnp.where(problem.movable, jnp.stack([problem.size, jnp.abs(values)]), 0)
    size, reached = terms.max(axis=1)
    scale = jnp.maximum(reached, problem.extent)
    near = jnp.finfo(v.dtype).eps * jnp.abs(v).max(initial=0) <= tolerance.error * scale
    return near & (tolerance.violation * size <= tolerance.consistency * scale)
