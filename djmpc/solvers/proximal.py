"""Linear and other singular costs, by proximal steps that `ActiveSet` solves exactly."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import as_count, nonzero
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.certificates import proves_unbounded
from djmpc.solvers.equilibration import (
    Problem,
    equilibrate,
    require_convex,
    stacked_rows,
    standardised,
)
from djmpc.solvers.extrema import max_norm
from djmpc.solvers.interface import Affine, Located, ParametricQP, Solution, Solver, Units
from djmpc.solvers.reduction import Reduced
from djmpc.solvers.working_set import WorkingSet
from djmpc.status import Status, first_failure, require

LAST_STEPS = 3
"""Steps that are differentiated. Each shrinks the derivative's error by the proximal weight."""


class _Factors(NamedTuple):
    step: Reduced
    """Its parameter is θ, and then the point that the step stays near."""
    pull: Float[Array, "n t"]
    """From θ to the linear term, over the proximal weight."""
    outputs: Affine
    shape: Problem
    """The equilibrated problem, without what depends on θ."""
    row_scale: Float[Array, " m"]
    """What `shape` multiplies each inequality by."""
    flat: Bool[Array, ""]
    """Whether the cost is linear, so that a step may have any length."""
    status: Status


class _Iterate(NamedTuple):
    x: Float[Array, " n"]
    working: WorkingSet
    status: Status
    side: Int[Array, " m"]


_Start = tuple[Float[Array, " n"], WorkingSet]
"""The last solution and its active set."""


class Proximal(Solver):
    """Repeats `ActiveSet` on the cost plus a small weight on the distance to the last iterate.

    The weight leaves no bias, and a linear program ends at a vertex after a few steps. It is the
    default for a linear cost. The derivative is meaningful where the solution is unique.

    Parameters
    ----------
    max_iterations
        The most steps in one solve.
    """

    max_iterations: int = eqx.field(static=True)

    def __init__(self, *, max_iterations: int = 200) -> None:
        self.max_iterations = as_count(max_iterations, "max_iterations")

    def factorise(self, qp: ParametricQP) -> tuple[_Factors, _Start]:
        qp = standardised(qp)
        dtype = qp.hessian.dtype
        G = stacked_rows(qp)
        columns, rows = equilibrate(qp)
        P = jnp.outer(columns, columns) * qp.hessian
        weight = float(jnp.finfo(dtype).eps) ** 0.25
        step, working = DEFAULT_SOLVER.factorise(_step_problem(qp, P, columns, weight))

        zeros = jnp.zeros(len(G) - len(qp.rows.of_x), dtype)
        shape = Problem(
            P=P,
            q=P[0],  # Stands in until θ is known.
            G=jnp.outer(rows, columns) * G,
            lower=rows * jnp.concatenate([qp.lower, zeros]),
            upper=rows * jnp.concatenate([qp.upper, zeros]),
        )
        factors = _Factors(
            step=step,
            pull=columns[:, None] * qp.linear / weight,
            outputs=Affine(qp.outputs.of_x * columns[None], qp.outputs.of_theta),
            shape=lax.stop_gradient(shape),
            row_scale=lax.stop_gradient(rows[: len(qp.lower)]),
            flat=~P.any(),
            status=require_convex(P),
        )
        return factors, (jnp.zeros(len(P), dtype), working)

    def with_bounds(self, factors: _Factors, lower: Array, upper: Array) -> _Factors:
        shape = factors.shape._replace(
            lower=factors.shape.lower.at[: len(lower)].set(factors.row_scale * lower),
            upper=factors.shape.upper.at[: len(upper)].set(factors.row_scale * upper),
        )
        step = factors.step.with_bounds(lower, upper)
        return factors._replace(step=step, shape=lax.stop_gradient(shape))

    def solve(self, factors: _Factors, theta: Array, start: _Start) -> tuple[Solution, _Start]:
        limits = jnp.abs(jnp.stack([factors.shape.lower, factors.shape.upper]))
        extent = jnp.max(limits, where=jnp.isfinite(limits), initial=0)
        fixed, fixed_theta, start = lax.stop_gradient((factors, theta, start))
        found, iterations = _search(fixed, fixed_theta, extent, start, self.max_iterations)
        x, working, status, side = _settle(factors, theta, extent, found)

        ok = status == Status.solved
        outputs = factors.outputs.of_x @ x + factors.outputs.of_theta @ theta
        solution = Located(jnp.where(ok, outputs, 0), status, iterations, side)
        next_x = lax.stop_gradient(jnp.where(ok, x, 0))
        return solution, (next_x, working)


def long_step_and_tolerance(dtype: DTypeLike) -> tuple[float, float]:
    """Return the length of a long step, and of one that ends the search, in sizes of x."""
    eps = float(jnp.finfo(dtype).eps)
    return eps**-0.25, eps**0.5


def _step_problem(qp: ParametricQP, P: Array, columns: Array, weight: float) -> ParametricQP:
    """Return min ½ xᵀ P x + ½ weight ‖x - near‖² under the constraints of `qp`.

    Its variables are scaled by `columns`, its parameter is (θ, near), and its output is x.
    """
    n, parameters = qp.linear.shape
    identity = jnp.eye(n, dtype=qp.hessian.dtype)

    def scaled(affine: Affine) -> Affine:
        return Affine(affine.of_x * columns[None], jnp.pad(affine.of_theta, ((0, 0), (0, n))))

    units = qp.units
    if units is not None:
        units = Units(
            x=units.x / columns,
            theta=jnp.pad(units.theta, (0, n)),
            cost=units.cost,
            level=jnp.pad(units.level, (0, n)),
        )
    return ParametricQP(
        hessian=P + weight * identity,
        linear=jnp.hstack([jnp.zeros_like(qp.linear), -weight * identity]),
        rows=scaled(qp.rows),
        lower=qp.lower,
        upper=qp.upper,
        equalities=scaled(qp.equalities),
        outputs=Affine(identity, jnp.zeros((n, parameters + n), identity.dtype)),
        differentiated=n,
        units=units,
    )


def _search(
    factors: _Factors, theta: Array, extent: Array, start: _Start, limit: int
) -> tuple[_Iterate, Int[Array, ""]]:
    """Take long steps until they end, and count them. No argument may have a derivative."""
    length, tolerance = long_step_and_tolerance(theta.dtype)

    def unfinished(state: tuple[_Iterate, Array]) -> Bool[Array, ""]:
        last, iterations = state
        return (last.status == Status.iteration_limit) & (iterations < limit)

    def long_step(state: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        last, iterations = state
        found = _step(factors, theta, extent, last, length)
        moved = found.x - last.x
        done = max_norm(moved) <= tolerance * jnp.maximum(extent, max_norm(found.x))
        problem = factors.shape._replace(q=factors.pull @ theta)
        endless = ~done & proves_unbounded(problem, moved, tolerance)
        status = first_failure(
            found.status,
            require(~endless, Status.unbounded),
            require(done, Status.iteration_limit),
        )
        return found._replace(status=status), iterations + 1

    x, working = start
    inactive = jnp.zeros(len(working.slot), jnp.int8)
    first = _Iterate(x, working, first_failure(factors.status, Status.iteration_limit), inactive)
    return lax.while_loop(unfinished, long_step, (first, jnp.zeros((), jnp.int32)))


def _settle(factors: _Factors, theta: Array, extent: Array, start: _Iterate) -> _Iterate:
    """Take the differentiated steps. They are short, to win back digits that the long ones lost."""

    def short_step(last: _Iterate, _: None) -> tuple[_Iterate, None]:
        found = _step(factors, theta, extent, last, length=1.0)
        return found._replace(status=first_failure(last.status, found.status)), None

    settled, _ = lax.scan(short_step, start, length=LAST_STEPS)
    return settled


def _step(
    factors: _Factors, theta: Array, extent: Array, last: _Iterate, length: float
) -> _Iterate:
    """Take one proximal step.

    With a linear cost it aims `length` times as far as x or `extent`, the largest finite bound.
    """
    pull = factors.pull @ theta
    size = nonzero(jnp.maximum(extent, max_norm(last.x)))
    stretch = lax.stop_gradient(length * size / nonzero(max_norm(pull)))
    near = last.x - jnp.where(factors.flat, stretch, 1) * pull
    parameter = jnp.concatenate([theta, near])
    solution, working = DEFAULT_SOLVER.solve(factors.step, parameter, last.working)
    assert isinstance(solution, Located)
    return _Iterate(solution.x, working, solution.status, solution.side)
