"""A problem with a 1-norm in its cost: scaled for `DualProximal`, and its optimality conditions."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from djmpc.arrays import nonzero
from djmpc.solvers.derivative import Conditions, active_bounds
from djmpc.solvers.interface import Affine, OneNorm, ParametricQP
from djmpc.solvers.linalg import diagonal, lower_factor, qr, row_norms, solve_lower

_REFINEMENTS = 3


def proximal_weight(dtype: DTypeLike) -> float:
    """Return the weight of a step's pull. Rounding grows with its inverse, and steps with it."""
    return float(jnp.finfo(dtype).eps) ** 0.4


class Kinked(Conditions):
    """min ½ xᵀ P x + (q θ)ᵀ x + Σ weights |x|,  with rows G x + D θ between bounds.

    The variables with a weight come last, and P may stop short of them. The equalities follow the
    inequalities. As conditions in z = (x, multipliers), its `side` holds that of each row and then
    the sign of each variable with a weight.
    """

    P: Float[Array, "curved curved"]
    q: Float[Array, "n t"]
    weights: Float[Array, " absolute"]
    G: Float[Array, "rows n"]
    D: Float[Array, "rows t"]
    lower: Float[Array, " rows"]
    upper: Float[Array, " rows"]
    C: Float[Array, "k n"]

    @property
    def smooth(self) -> int:
        """The number of variables without a weight."""
        return len(self.q) - len(self.weights)

    def operator(self, side: Array, z: Array) -> Array:
        active, sign = self._split(side)
        x, y = jnp.split(z, [len(self.q)])
        moving = jnp.where(self._moves(sign), x, 0)
        curvature = jnp.pad(self.P @ moving[: len(self.P)], (0, len(x) - len(self.P)))
        stationarity = curvature + jnp.where(active, y, 0) @ self.G
        forces = jnp.where(self._moves(sign), stationarity, x)
        return jnp.concatenate([forces, jnp.where(active, self.G @ moving, y)])

    def right_side(self, side: Array, theta: Array) -> Array:
        _, sign = self._split(side)
        slope = self.q @ theta + jnp.pad(sign * self.weights, (self.smooth, 0))
        bounds = active_bounds(side[: len(self.G)], self.lower, self.upper, self.D @ theta)
        return jnp.concatenate([jnp.where(self._moves(sign), -slope, 0), bounds])

    def readout(self) -> Array:
        return jnp.pad(self.C, ((0, 0), (0, len(self.G))))

    def inverse(self, side: Array, b: Array) -> Array:
        """Apply K⁻¹, by a dense factorisation that leaves out most variables that are zero."""
        active, sign = self._split(side)
        n = len(self.q)
        # Without curvature, no more of them can differ from zero than there are rows.
        most = len(sign) if len(self.P) == n else len(self.G)
        support = self.smooth + jnp.argsort(sign == 0, stable=True)[:most]
        variables = jnp.concatenate([jnp.arange(self.smooth), support])
        kept = jnp.concatenate([variables, n + jnp.arange(len(self.G))])

        P = self.P.at[variables[:, None], variables[None]].get(mode="fill", fill_value=0)
        G = self.G[:, variables]
        K = jnp.block([[P, G.T], [G, jnp.zeros((len(G), len(G)), G.dtype)]])
        live = jnp.concatenate([self._moves(sign), active])[kept]
        K = jnp.where(jnp.outer(live, live), K, jnp.eye(len(K), dtype=K.dtype))
        return b.at[kept].set(_solve_saddle(K, len(variables), b[kept]))

    def _split(self, side: Array) -> tuple[Bool[Array, " rows"], Array]:
        return side[: len(self.G)] != 0, side[len(self.G) :]

    def _moves(self, sign: Array) -> Bool[Array, " n"]:
        return jnp.pad(sign != 0, (self.smooth, 0), constant_values=True)


class Scaled(NamedTuple):
    """A problem in which a unit move of any row costs about one."""

    problem: Kinked
    outputs: Affine
    row_scale: Float[Array, " inequalities"]
    """What each inequality was divided by."""
    row_size: Float[Array, " rows"]
    """How far each row usually moves."""
    per_theta: Float[Array, " t"]
    """From θ to multiples of its usual size; zero where that is unknown."""


def scaled(qp: ParametricQP) -> Scaled:
    """Order and scale the variables, and whiten the equalities. No scale has a derivative."""
    n, parameters = qp.linear.shape
    dtype = qp.hessian.dtype
    norm = qp.one_norm or OneNorm(jnp.zeros(0, dtype), (), curved=False)
    absolute = np.array(norm.entries, int)
    order = np.concatenate([np.setdiff1d(np.arange(n), absolute), absolute])
    curved = n if norm.curved else n - len(absolute)
    units = jnp.ones(n, dtype) if qp.units is None else qp.units.x
    theta_units = jnp.ones(parameters, dtype) if qp.units is None else qp.units.theta

    # What it costs to move each variable by its usual size. None is taken to be cheaper than the
    # usual cost but those with a weight, since they limit the multipliers.
    prices = lax.stop_gradient(norm.weights) * units[absolute]
    cost = qp.usual_cost
    least = jnp.full(n, cost).at[absolute].set(prices)
    stiffness = jnp.maximum(lax.stop_gradient(diagonal(qp.hessian)) * units**2, least)
    columns = (units * jnp.sqrt(cost / stiffness))[order]

    def in_order(matrix: Array) -> Array:
        return matrix[:, order] * columns[None]

    def usual(rows: Affine) -> Array:
        of_x = jnp.abs(lax.stop_gradient(rows.of_x) * units[None]).max(axis=1)
        return nonzero(jnp.hypot(of_x, row_norms(rows.of_theta * theta_units[None])))

    floor = proximal_weight(dtype) ** 0.5
    G = in_order(qp.rows.of_x)
    row_scale = jnp.hypot(row_norms(G), floor * usual(qp.rows))
    E, e, equality_size = _whitened(
        in_order(qp.equalities.of_x), qp.equalities.of_theta, usual(qp.equalities), floor
    )
    outputs = Affine(in_order(qp.outputs.of_x), qp.outputs.of_theta)
    problem = Kinked(
        P=(columns[:, None] * in_order(qp.hessian[order]))[:curved, :curved] / cost,
        q=columns[:, None] * qp.linear[order] / cost,
        weights=norm.weights * columns[n - len(absolute) :] / cost,
        G=jnp.vstack([G / row_scale[:, None], E]),
        D=jnp.vstack([qp.rows.of_theta / row_scale[:, None], e]),
        lower=jnp.pad(qp.lower / row_scale, (0, len(E))),
        upper=jnp.pad(qp.upper / row_scale, (0, len(E))),
        C=outputs.of_x[: qp.differentiated],
    )
    return Scaled(
        problem=problem,
        outputs=outputs,
        row_scale=row_scale,
        row_size=jnp.concatenate([usual(qp.rows) / row_scale, equality_size]),
        per_theta=jnp.where(theta_units > 0, 1 / nonzero(theta_units), 0),
    )


def without_one_norm(qp: ParametricQP) -> ParametricQP:
    """Return the same problem with |x| = x⁺ + x⁻. The rows x⁺, x⁻ ≥ 0 follow the others."""
    if qp.one_norm is None:
        return qp
    n = len(qp.linear)
    absolute = np.array(qp.one_norm.entries)
    source = np.concatenate([np.arange(n), absolute])
    sign = np.where(np.arange(len(source)) < n, 1, -1).astype(qp.hessian.dtype)
    halves = np.concatenate([absolute, np.arange(n, len(source))])

    def widened(matrix: Array) -> Array:
        return matrix[:, source] * sign[None]

    linear = widened(qp.linear.T).T
    positive = jnp.eye(len(source), dtype=linear.dtype)[halves]
    more = (0, len(halves))
    return dataclasses.replace(
        qp,
        hessian=widened(widened(qp.hessian).T),
        linear=linear.at[halves, 0].add(jnp.tile(qp.one_norm.weights, 2)),
        rows=Affine(
            jnp.vstack([widened(qp.rows.of_x), positive]),
            jnp.pad(qp.rows.of_theta, (more, (0, 0))),
        ),
        lower=jnp.pad(qp.lower, more),
        upper=jnp.pad(qp.upper, more, constant_values=jnp.inf),
        equalities=Affine(widened(qp.equalities.of_x), qp.equalities.of_theta),
        outputs=Affine(widened(qp.outputs.of_x), qp.outputs.of_theta),
        units=qp.units and qp.units._replace(x=qp.units.x[source]),
        one_norm=None,
    )


def _whitened(E: Array, e: Array, usual: Array, floor: float) -> tuple[Array, Array, Array]:
    """Combine the equalities E x + e θ = 0 to orthonormal ones, and return their usual sizes too.

    A combination that no variable moves by more than `floor` of its size stays shorter.
    """
    if not len(E):
        return E, e, usual
    sizes = jnp.diag(usual)
    L = lower_factor(jnp.hstack([lax.stop_gradient(E), floor * sizes]), len(E))
    return solve_lower(L, E), solve_lower(L, e), row_norms(solve_lower(L, sizes))


def _solve_saddle(K: Array, variables: int, b: Array) -> Array:
    """Solve K z = b, where rows may be redundant and the solution need not be unique."""
    signs = np.where(np.arange(len(K)) < variables, 1, -1).astype(K.dtype)
    Q, R = qr(K + jnp.diag(signs * float(jnp.finfo(K.dtype).eps) ** 0.8))

    def refine(_: int, z: Array) -> Array:
        return z + solve_lower(R.T, (b - K @ z) @ Q, transpose=True)

    return lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(b))
