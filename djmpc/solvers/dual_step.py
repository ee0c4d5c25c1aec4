"""One proximal step on the dual of a problem with a 1-norm, as a least-distance problem.

Each inequality becomes an equality with a slack of one sign, so the problem is

    min ½‖F x‖² + qᵀ x + Σ f(x)  subject to  C x + c = 0,

where f has a kink at zero for some variables. With K = (C / √weight, F), a step finds the
r = K x + (c / √weight + last r, 0) at which Kᵀ r + q is zero for the smooth variables, and between
the slopes of f for the others. The first part of r holds the multipliers of C, times √weight.

The smooth variables confine r to a subspace, with one dimension for each row of C. In it r is the
nearest point within a pair of bounds for each kink, and the multipliers of those bounds are the
variables with a kink.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from djmpc.arrays import nonzero
from djmpc.solvers.equilibration import require_convex
from djmpc.solvers.linalg import diagonal, qr, row_norms, solve_lower, svd
from djmpc.solvers.nearest_point import Polyhedron
from djmpc.solvers.one_norms import Kinked, proximal_weight
from djmpc.solvers.tolerances import rounding_error
from djmpc.status import Status, first_failure, require


class DualStep(NamedTuple):
    """The matrices of a step. None has a derivative."""

    subspace: Float[Array, "r dual"]
    """r = subspace v + origin θ, with orthonormal columns."""
    origin: Float[Array, "r t"]
    region: Polyhedron
    """The slopes Kᵀ r + q of the kinks are its rows on v, plus `offsets` θ. Bounds come later."""
    offsets: Float[Array, "kinks t"]
    scale: Float[Array, " kinks"]
    """What each slope was divided by, and each variable with a kink multiplied by."""
    smooth_of_kinks: Float[Array, "smooth kinks"]
    smooth_of_aim: Float[Array, "smooth constraints"]
    smooth_of_theta: Float[Array, "smooth t"]
    status: Status


def dual_step(problem: Kinked, inequalities: int) -> DualStep:
    """Factorise a problem without derivatives. Its kinks are the weights', then the slacks'."""
    dtype = problem.P.dtype
    F, convex = _square_root(problem.P)
    C = problem.G / proximal_weight(dtype) ** 0.5
    K = jnp.vstack([C, jnp.pad(F, ((0, 0), (0, C.shape[1] - len(F))))])
    of_slacks = -jnp.eye(len(K), inequalities, dtype=dtype)
    of_smooth, of_absolute = jnp.split(K, [problem.smooth], axis=1)
    of_kinks = jnp.hstack([of_absolute, of_slacks])
    q_smooth, q_absolute = jnp.split(problem.q, [problem.smooth])

    subspace, inverse, determined = _complement_and_inverse(of_smooth)
    origin = -inverse.T @ q_smooth
    rows = of_kinks.T @ subspace
    offsets = of_kinks.T @ origin + jnp.pad(q_absolute, ((0, inequalities), (0, 0)))
    lengths = row_norms(rows)
    scale = nonzero(lengths)
    rows /= scale[:, None]
    zeros = jnp.zeros_like(scale)
    return DualStep(
        subspace=subspace,
        origin=origin,
        region=Polyhedron(rows, rows.T, movable=lengths / scale, lower=zeros, upper=zeros),
        offsets=offsets / scale[:, None],
        scale=scale,
        smooth_of_kinks=-inverse @ of_kinks,
        smooth_of_aim=-inverse[:, : len(C)],
        smooth_of_theta=inverse @ origin,
        status=first_failure(convex, require(determined, Status.not_convex)),
    )


def _square_root(P: Array) -> tuple[Array, Status]:
    """Return an F with Fᵀ F = P, and whether there is one."""
    scale = nonzero(jnp.sqrt(jnp.abs(diagonal(P))))
    balanced = P / jnp.outer(scale, scale)
    _, values, Vt = svd(balanced)
    values = jnp.where(values > rounding_error(values[0]), values, 0)
    return jnp.sqrt(values)[:, None] * Vt * scale[None], require_convex(balanced)


def _complement_and_inverse(matrix: Array) -> tuple[Array, Array, Bool[Array, ""]]:
    """Return a basis of what the columns do not span, the pseudo-inverse, and if they are free."""
    rows, columns = matrix.shape
    Q, R = qr(jnp.pad(matrix, ((0, 0), (0, rows - columns))))
    R = R[:columns, :columns]
    independent = jnp.all(jnp.abs(diagonal(R)) > rounding_error(row_norms(matrix.T)))
    R = jnp.where(independent, R, jnp.eye(columns, dtype=R.dtype))
    return Q[:, columns:], solve_lower(R.T, Q[:, :columns].T, transpose=True), independent
