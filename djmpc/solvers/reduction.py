"""Reduce a strictly convex parametric QP to a least-distance problem without equalities."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import nonzero
from djmpc.operations import with_value
from djmpc.solvers.derivative import Conditions, active_bounds
from djmpc.solvers.interface import Affine, ParametricQP
from djmpc.solvers.linalg import cholesky, diagonal, lower_factor, pinv, row_norms, solve_lower
from djmpc.solvers.tolerances import tolerances
from djmpc.status import Status, first_failure, require


class Consistency(eqx.Module):
    """Linear conditions on a vector, met if `residual @ vector` is small beside its terms."""

    residual: Float[Array, "rows t"]
    size: Float[Array, " t"]

    def through(self, matrix: Float[Array, "t k"]) -> "Consistency":
        """Return the conditions on w, where the vector is `matrix @ w`."""
        return Consistency(self.residual @ matrix, self.size @ jnp.abs(matrix))

    def holds(self, vector: Float[Array, " t"]) -> Bool[Array, ""]:
        """Whether `vector` meets the conditions."""
        if len(self.residual) == 0:
            return jnp.array(True)
        allowed = tolerances(vector.dtype).consistency * jnp.sum(self.size * jnp.abs(vector))
        return jnp.abs(self.residual @ vector).max() <= allowed


class DualConditions(Conditions):
    """The conditions in the multipliers alone: M Mᵀ z = bound - D θ on the active rows."""

    gram: tuple[Array, ...]
    """M Mᵀ as a product of factors: itself if M is wide, else M and Mᵀ."""
    D: Float[Array, "m t"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    C: Float[Array, "k m"]

    def operator(self, side: Array, z: Array) -> Array:
        product = jnp.where(side != 0, z, 0)
        for factor in reversed(self.gram):
            product = factor @ product
        return jnp.where(side != 0, product, z)

    def right_side(self, side: Array, theta: Array) -> Array:
        return active_bounds(side, self.lower, self.upper, self.D @ theta)

    def readout(self) -> Array:
        return self.C


class Transposed(eqx.Module):
    """The matrices of a `Reduced` in the layout and type that the C kernel is fastest with."""

    of_theta: Float[Array, "t affine"]
    """Those of the rows, the outputs and the equalities' residuals, side by side."""
    rows: Float[Array, "n m"]
    outputs: Float[Array, "n outputs"]
    sizes: Float[Array, "t m"]
    movable: Float[Array, " m"]
    scale: Float[Array, " m"]
    """What each row was divided by."""
    shortcuts: Int[Array, " 2"]
    """How many leading outputs repeat the leading rows, and how many equalities need a check."""


class Reduced(eqx.Module):
    """min ½‖v‖² subject to lower ≤ rows(v, θ) ≤ upper; v = 0 is the optimum without them."""

    rows: Affine
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    outputs: Affine
    sizes: Float[Array, "m t"]
    """`sizes @ abs(θ)` bounds the terms that were summed for each row."""
    movable: Bool[Array, " m"]
    extent: Float[Array, ""]
    """The largest finite bound; infinite if all are zero, since they then set no scale."""
    equalities: Consistency
    status: Status
    conditions: DualConditions
    leading: Float[Array, "k t"]
    """The differentiated rows of `outputs.of_theta`. Only it and `conditions` have derivatives."""
    transposed: Transposed
    triangular: bool = eqx.field(static=True)
    """Whether `rows.of_x` is lower triangular."""


def widen_constant_rows(lower: Array, upper: Array, movable: Array) -> tuple[Array, Array]:
    """Let a zero row miss a zero bound by rounding, where no scale says what is small."""
    slack = jnp.where(movable, 0, 100 * jnp.finfo(lower.dtype).eps)
    return lower - slack, upper + slack


def reduce(qp: ParametricQP) -> Reduced:
    """Whiten the variables, eliminate the equalities, and drop directions that no row sees."""
    dtype = qp.hessian.dtype
    qp = _with_equalities_in_cost(qp) if len(qp.equalities.of_x) else qp
    L, convex = cholesky(qp.hessian)
    parts = [qp.linear.T, qp.rows.of_x, qp.outputs.of_x, qp.equalities.of_x]
    whitened = solve_lower(L, jnp.vstack(parts).T).T
    ends = [sum(len(part) for part in parts[: i + 1]) for i in range(3)]
    linear, M, H, E = jnp.split(whitened, ends)
    optimum = -linear.T

    norms = row_norms(M)
    scale = nonzero(norms)
    M, offset = M / scale[:, None], qp.rows.of_theta / scale[:, None]
    movable = norms > 0

    equalities = Consistency(jnp.zeros((0, len(linear)), dtype), jnp.zeros(len(linear), dtype))
    projected = M
    if len(E):
        optimum, projected, equalities = _eliminate(E, qp.equalities.of_theta, optimum, M)

    D, F = M @ optimum + offset, H @ optimum + qp.outputs.of_theta
    lower, upper = widen_constant_rows(qp.lower / scale, qp.upper / scale, movable)
    sizes = jnp.abs(D) + jnp.outer(movable.astype(dtype), row_norms(optimum.T))

    M, k = projected, qp.differentiated
    wide = len(M) < M.shape[1]
    gram = (M @ M.T,) if wide else (M, M.T)
    conditions = DualConditions(gram, D, lower, upper, H[:k] @ M.T)
    if wide:
        both = lower_factor(lax.stop_gradient(jnp.vstack([M, H])), columns=len(M))
        M, H = jnp.split(both, [len(M)])
    # A pivot far below its diagonal entry is what is left after cancellation.
    lost = jnp.finfo(dtype).eps * jnp.max(diagonal(qp.hessian) / diagonal(L) ** 2)
    status = first_failure(
        require(convex, Status.not_convex),
        require(jnp.isfinite(jnp.sum(F) + jnp.sum(D)), Status.not_finite),
        require(lost < tolerances(dtype).error, Status.inaccurate),
    )
    limits = jnp.abs(lax.stop_gradient(jnp.stack([lower, upper])))
    extent = jnp.max(limits, where=jnp.isfinite(limits) & movable[None], initial=0)
    transposed = Transposed(
        of_theta=jnp.vstack([D, F, equalities.residual]).T,
        rows=M.T,
        outputs=H.T,
        sizes=sizes.T,
        movable=movable.astype(dtype),
        scale=scale,
        shortcuts=jnp.stack([_echoes(qp), _doubtful(equalities)]).astype(jnp.int32),
    )
    return Reduced(
        rows=lax.stop_gradient(Affine(M, D)),
        lower=lax.stop_gradient(lower),
        upper=lax.stop_gradient(upper),
        outputs=lax.stop_gradient(Affine(H, F)),
        sizes=lax.stop_gradient(sizes),
        movable=movable,
        extent=jnp.where(extent > 0, extent, jnp.inf),
        equalities=lax.stop_gradient(equalities),
        status=status,
        conditions=conditions,
        leading=F[:k],
        transposed=lax.stop_gradient(transposed),
        triangular=wide,
    )


def _echoes(qp: ParametricQP) -> Int[Array, ""]:
    """Count the leading outputs that are also the leading rows, as bounded inputs are."""
    count = min(len(qp.rows.of_x), len(qp.outputs.of_x))
    same_of_x = jnp.all(qp.rows.of_x[:count] == qp.outputs.of_x[:count], axis=1)
    same_of_theta = jnp.all(qp.rows.of_theta[:count] == qp.outputs.of_theta[:count], axis=1)
    return jnp.min(jnp.arange(count), where=~(same_of_x & same_of_theta), initial=count)


def _doubtful(equalities: Consistency) -> Int[Array, ""]:
    """Return the number of equalities, or zero if every vector meets them."""
    allowed = tolerances(equalities.size.dtype).consistency * equalities.size
    always = jnp.all(jnp.abs(equalities.residual) <= allowed[None])
    return jnp.where(always, 0, len(equalities.residual))


def _with_equalities_in_cost(qp: ParametricQP) -> ParametricQP:
    """Add the equalities' squares, so that the cost need only be definite where they hold."""
    E, e = qp.equalities.of_x, qp.equalities.of_theta
    compliance = row_norms(E / jnp.sqrt(nonzero(diagonal(qp.hessian)))[None]) ** 2
    weighted = lax.optimization_barrier(E.T / nonzero(compliance)[None])
    changed = qp.hessian + weighted @ E, qp.linear + weighted @ e
    return eqx.tree_at(lambda qp: (qp.hessian, qp.linear), qp, changed)


def _eliminate(E: Array, e: Array, optimum: Array, M: Array) -> tuple[Array, Array, Consistency]:
    """Project the optimum and the rows onto E v + e θ = 0, whose rows may be redundant."""
    tolerance = tolerances(E.dtype).dependence
    scale = nonzero(row_norms(E))[:, None]
    E, e = E / scale, e / scale
    inverse = pinv(E, tolerance)
    consistency = Consistency(e - E @ (inverse @ e), jnp.abs(e).max(axis=0))
    M = M - (M @ inverse) @ E
    # A row that the equalities determine must be zero, or the solver would steer by its rounding.
    M = with_value(jnp.where(row_norms(M)[:, None] > tolerance, M, 0), M)
    return optimum - inverse @ (E @ optimum + e), M, consistency
