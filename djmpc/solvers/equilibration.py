"""Scale a problem so that its matrices are near one, as the solvers for singular costs need."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import nonzero
from djmpc.solvers.interface import Affine, ParametricQP
from djmpc.solvers.linalg import cholesky
from djmpc.status import Status, require

_SWEEPS = 10


class Problem(NamedTuple):
    """min ½ xᵀ P x + qᵀ x, lower ≤ G x ≤ upper. At the optimum P x + q + Gᵀ y = 0."""

    P: Float[Array, "n n"]
    q: Float[Array, " n"]
    G: Float[Array, "m n"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]


def stacked_rows(qp: ParametricQP) -> Float[Array, "m n"]:
    """Return G: the inequalities, the equalities, and a zero row so that there is a row."""
    return jnp.vstack([qp.rows.of_x, qp.equalities.of_x, jnp.zeros_like(qp.hessian[:1])])


def standardised(qp: ParametricQP) -> ParametricQP:
    """Return the problem in variables, and with a cost, whose usual size is one."""
    if qp.units is None:
        return qp
    x = qp.units.x
    cost = qp.units.cost

    def scaled(rows: Affine) -> Affine:
        return Affine(rows.of_x * x[None], rows.of_theta)

    return dataclasses.replace(
        qp,
        hessian=jnp.outer(x, x) / cost * qp.hessian,
        linear=x[:, None] / cost * qp.linear,
        rows=scaled(qp.rows),
        equalities=scaled(qp.equalities),
        outputs=scaled(qp.outputs),
        units=qp.units._replace(x=jnp.ones_like(x), cost=jnp.ones_like(cost)),
    )


def equilibrate(qp: ParametricQP) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """Return scales of the variables and of `stacked_rows` that bring all near one (Ruiz)."""
    P = jnp.abs(lax.stop_gradient(qp.hessian))
    G = jnp.abs(lax.stop_gradient(stacked_rows(qp)))

    def balance(_: int, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = scales
        scaled_P = jnp.outer(columns, columns) * P
        scaled_G = jnp.outer(rows, columns) * G
        column_sizes = jnp.maximum(scaled_P.max(axis=0), scaled_G.max(axis=0))
        row_sizes = scaled_G.max(axis=1)
        return columns / jnp.sqrt(nonzero(column_sizes)), rows / jnp.sqrt(nonzero(row_sizes))

    columns = 1 / jnp.sqrt(nonzero(jnp.diagonal(P)))
    largest = (G * columns[None]).max(axis=1)
    usual = jnp.concatenate([qp.usual_size(qp.rows), qp.usual_size(qp.equalities)])
    rows = 1 / jnp.where(largest > 0, largest, jnp.pad(usual, (0, 1), constant_values=1))
    return lax.fori_loop(0, _SWEEPS, balance, (columns, rows))


def require_convex(P: Float[Array, "n n"]) -> Status:
    """Return `not_convex` unless the equilibrated P is positive semidefinite up to √eps."""
    shift = float(jnp.finfo(P.dtype).eps) ** 0.5 * jnp.eye(len(P), dtype=P.dtype)
    _, convex = cholesky(lax.stop_gradient(P) + shift)
    return require(convex, Status.not_convex)
