"""Linear and other singular costs, by proximal steps that `ActiveSet` solves exactly."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from djmpc.arrays import as_count, nonzero
from djmpc.solvers import polish
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.interface import Affine, ParametricQP, Solution, Solver
from djmpc.solvers.linalg import cholesky
from djmpc.solvers.reduction import Reduced
from djmpc.status import Status, first_failure, require

_LAST_STEPS = 3
"""Steps that are differentiated. Each shrinks the derivative's error by the proximal weight."""


class _Factors(NamedTuple):
    step: Reduced
    """Its parameter is θ, and then the point that the step stays near."""
    pull: Float[Array, "n t"]
    """From θ to the linear term, over the proximal weight."""
    outputs: Affine
    shape: polish.Problem
    """The equilibrated problem, without what depends on θ."""
    flat: Bool[Array, ""]
    """Whether the cost is linear, so that a step may have any length."""
    status: Status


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

    def factorise(self, qp: ParametricQP) -> tuple[_Factors, Any]:
        n, dtype = len(qp.hessian), qp.hessian.dtype
        eps, identity = float(jnp.finfo(dtype).eps), jnp.eye(n, dtype=dtype)
        zeros = jnp.zeros(len(qp.equalities.of_x) + 1, dtype)  # One more, so that there is a row.
        G = jnp.vstack([qp.rows.of_x, qp.equalities.of_x, 0 * identity[:1]])
        columns, rows = polish.equilibrate(qp.hessian, G)
        P, weight = jnp.outer(columns, columns) * qp.hessian, eps**0.25

        def scaled(affine: Affine) -> Affine:
            return Affine(affine.of_x * columns[None], jnp.pad(affine.of_theta, ((0, 0), (0, n))))

        step, start = DEFAULT_SOLVER.factorise(
            ParametricQP(
                P + weight * identity,
                jnp.hstack([jnp.zeros_like(qp.linear), -weight * identity]),
                scaled(qp.rows),
                qp.lower,
                qp.upper,
                scaled(qp.equalities),
                Affine(identity, jnp.zeros((n, qp.linear.shape[1] + n), dtype)),
                n,
            )
        )
        bounds = (rows * jnp.concatenate([bound, zeros]) for bound in (qp.lower, qp.upper))
        shape = lax.stop_gradient(polish.Problem(P, P[0], jnp.outer(rows, columns) * G, *bounds))
        status = require(cholesky(shape.P + eps**0.5 * identity)[1], Status.not_convex)
        pull = columns[:, None] * qp.linear / weight
        outputs = Affine(qp.outputs.of_x * columns[None], qp.outputs.of_theta)
        return _Factors(step, pull, outputs, shape, ~P.any(), status), (jnp.zeros(n, dtype), start)

    def solve(self, factors: _Factors, theta: Array, start: Any) -> tuple[Solution, Any]:
        eps, fixed = float(jnp.finfo(theta.dtype).eps), lax.stop_gradient((factors, theta))
        limits = jnp.abs(jnp.stack([factors.shape.lower, factors.shape.upper]))
        extent = jnp.max(limits, where=jnp.isfinite(limits), initial=0)

        def step(
            factors: _Factors, theta: Array, x: Array, working: Any, length: float
        ) -> tuple[Solution, Any]:
            pull = factors.pull @ theta
            free = (
                length
                * nonzero(jnp.maximum(extent, jnp.abs(x).max()))
                / nonzero(jnp.abs(pull).max())
            )
            near = x - jnp.where(factors.flat, lax.stop_gradient(free), 1) * pull
            return DEFAULT_SOLVER.solve(factors.step, jnp.concatenate([theta, near]), working)

        def search(last: tuple[Any, ...]) -> tuple[Any, ...]:
            found, working = step(*fixed, last[0], last[1], eps**-0.25)
            moved, shape = found.x - last[0], factors.shape._replace(q=fixed[0].pull @ fixed[1])
            done = jnp.abs(moved).max() <= eps**0.5 * jnp.maximum(extent, jnp.abs(found.x).max())
            endless = ~done & polish.proves_unbounded(shape, moved, eps**0.5)
            status = first_failure(
                found.status,
                require(~endless, Status.unbounded),
                require(done, Status.iteration_limit),
            )
            return found.x, working, status, last[3] + 1

        x, working, status, iterations = lax.while_loop(
            lambda last: (last[2] == Status.iteration_limit) & (last[3] < self.max_iterations),
            search,
            (
                *lax.stop_gradient(start),
                first_failure(factors.status, Status.iteration_limit),
                jnp.zeros((), jnp.int32),
            ),
        )

        def settle(last: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            """Short steps win back the digits that the long ones lost."""
            found, working = step(factors, theta, last[0], last[1], 1.0)
            return (found.x, working, first_failure(last[2], found.status)), None

        x, working, status = lax.scan(settle, (x, working, status), length=_LAST_STEPS)[0]
        ok, outputs = status == Status.solved, factors.outputs
        values = jnp.where(ok, outputs.of_x @ x + outputs.of_theta @ theta, 0)
        return Solution(values, status, iterations), (
            lax.stop_gradient(jnp.where(ok, x, 0)),
            working,
        )
