"""Reduce a strictly convex parametric QP to a least-distance problem without equalities."""

import dataclasses
import itertools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import nonzero
from djmpc.operations import with_value
from djmpc.solvers.derivative import Conditions, active_bounds
from djmpc.solvers.interface import Affine, ParametricQP
from djmpc.solvers.linalg import cholesky, diagonal, lower_factor, pinv, row_norms, solve_lower
from djmpc.solvers.tolerances import COARSEST, tolerances
from djmpc.status import Status, first_failure, require

_BLUR_IN_RANK = 10
"""How much of the data's rounding may pass for a direction of its own among equalities."""
_PEAK_NOISE = 3
"""The largest effect of rounding in a closed loop, as a multiple of that on one solve."""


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
    """The differentiated rows of `outputs.of_theta`. Derivatives use it and `conditions`."""
    transposed: Transposed
    triangular: bool = eqx.field(static=True)
    """Whether `rows.of_x` is lower triangular."""
    scale: Float[Array, " m"]
    """What each row was divided by, with its derivative."""

    def with_bounds(self, lower: Float[Array, " m"], upper: Float[Array, " m"]) -> "Reduced":
        """Return the problem with other bounds, given as in the `ParametricQP`."""
        lower, upper = widen_constant_rows(lower / self.scale, upper / self.scale, self.movable)
        fixed_lower, fixed_upper = lax.stop_gradient((lower, upper))
        return dataclasses.replace(
            self,
            lower=fixed_lower,
            upper=fixed_upper,
            extent=_extent(fixed_lower, fixed_upper, self.movable),
            conditions=dataclasses.replace(self.conditions, lower=lower, upper=upper),
        )


class _Whitened(NamedTuple):
    """The problem in v, with its derivatives. The fields are as in `Reduced` and `Transposed`."""

    rows: Affine
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    outputs: Affine
    sizes: Float[Array, "m t"]
    movable: Bool[Array, " m"]
    scale: Float[Array, " m"]
    equalities: Consistency

    @property
    def wide(self) -> bool:
        """Whether there are fewer rows than variables, so that no row sees some directions."""
        rows, variables = self.rows.of_x.shape
        return rows < variables


def widen_constant_rows(lower: Array, upper: Array, movable: Array) -> tuple[Array, Array]:
    """Let a row without variables, scaled to its usual size, miss a zero bound by rounding."""
    slack = jnp.where(movable, 0, constant_row_slack(lower.dtype))
    return lower - slack, upper + slack


def constant_row_slack(dtype: DTypeLike) -> np.floating:
    """Return how far `widen_constant_rows` moves a bound."""
    return 100 * np.finfo(dtype).eps


def reduce(qp: ParametricQP) -> Reduced:
    """Whiten the variables, eliminate the equalities, and drop directions that no row sees."""
    if len(qp.equalities.of_x):
        qp = _with_equalities_in_cost(qp)
    L, convex = cholesky(qp.hessian)
    whitened = _whiten(qp, L)
    fixed = lax.stop_gradient(whitened)
    if whitened.wide:
        fixed = _without_unseen_directions(fixed)

    finite = jnp.isfinite(jnp.sum(fixed.outputs.of_theta) + jnp.sum(fixed.rows.of_theta))
    status = first_failure(
        require(convex, Status.not_convex),
        require(finite, Status.not_finite),
        require(_keeps_digits(qp.hessian, L), Status.inaccurate),
        require(_resolves(qp, fixed.outputs.of_theta), Status.low_precision),
    )
    return Reduced(
        rows=fixed.rows,
        lower=fixed.lower,
        upper=fixed.upper,
        outputs=fixed.outputs,
        sizes=fixed.sizes,
        movable=fixed.movable,
        extent=_extent(fixed.lower, fixed.upper, fixed.movable),
        equalities=fixed.equalities,
        status=status,
        conditions=_dual_conditions(whitened, qp.differentiated),
        leading=whitened.outputs.of_theta[: qp.differentiated],
        transposed=_transposed(qp, fixed),
        triangular=whitened.wide,
        scale=whitened.scale,
    )


def _with_equalities_in_cost(qp: ParametricQP) -> ParametricQP:
    """Add the equalities' squares, so that the cost need only be definite where they hold."""
    E = qp.equalities.of_x
    curvature = diagonal(qp.hessian)
    usual = 1 if qp.units is None else qp.units.cost / nonzero(qp.units.x) ** 2
    # A curvature that is only rounding would make its equalities weightless.
    is_real = curvature > tolerances(E.dtype).dependence * usual
    compliance = row_norms(E / jnp.sqrt(jnp.where(is_real, curvature, usual))[None]) ** 2
    weighted = lax.optimization_barrier(E.T / nonzero(compliance)[None])
    hessian = qp.hessian + weighted @ E
    linear = qp.linear + weighted @ qp.equalities.of_theta
    return eqx.tree_at(lambda qp: (qp.hessian, qp.linear), qp, (hessian, linear))


def _whiten(qp: ParametricQP, L: Float[Array, "n n"]) -> _Whitened:
    """Change to v = Lᵀ x - optimum θ, where the cost is ½‖v‖² and the equalities hold.

    The rows become M v + D θ, scaled so that none of M is longer than one, and the outputs
    H v + F θ.
    """
    dtype = qp.hessian.dtype
    blocks = [qp.linear.T, qp.rows.of_x, qp.outputs.of_x, qp.equalities.of_x]
    linear, M, H, E = _divide_blocks(blocks, L)
    optimum = -linear.T

    norms = row_norms(M)
    movable = norms > 0
    scale = jnp.where(movable, norms, qp.usual_size(qp.rows))
    M = M / scale[:, None]
    lower, upper = widen_constant_rows(qp.lower / scale, qp.upper / scale, movable)

    if len(E):
        optimum, projected, equalities = _eliminate(qp, E, optimum, M)
    else:
        projected = M
        parameters = len(linear)
        equalities = Consistency(jnp.zeros((0, parameters), dtype), jnp.zeros(parameters, dtype))

    D = M @ optimum + qp.rows.of_theta / scale[:, None]
    F = H @ optimum + qp.outputs.of_theta
    return _Whitened(
        rows=Affine(projected, D),
        lower=lower,
        upper=upper,
        outputs=Affine(H, F),
        sizes=jnp.abs(D) + jnp.outer(movable.astype(dtype), row_norms(optimum.T)),
        movable=movable,
        scale=scale,
        equalities=equalities,
    )


def _divide_blocks(blocks: list[Array], L: Float[Array, "n n"]) -> list[Array]:
    """Return each block times L⁻ᵀ, by one substitution."""
    divided = solve_lower(L, jnp.vstack(blocks).T).T
    ends = list(itertools.accumulate(len(block) for block in blocks))
    return jnp.split(divided, ends[:-1])


def _eliminate(
    qp: ParametricQP, E: Array, optimum: Array, M: Array
) -> tuple[Array, Array, Consistency]:
    """Project the optimum and the rows onto E v + e θ = 0, whose rows may be redundant."""
    tolerance = tolerances(E.dtype).dependence + _BLUR_IN_RANK * qp.blur
    norms = row_norms(E)
    # Like the others, a row without variables comes to have the unit of v: the cost's root.
    scale = jnp.where(norms > 0, norms, qp.usual_size(qp.equalities) / jnp.sqrt(qp.usual_cost))
    E = E / scale[:, None]
    e = qp.equalities.of_theta / scale[:, None]
    inverse = pinv(E, tolerance)
    consistency = Consistency(e - E @ (inverse @ e), _size_of_terms(qp, e))
    M = M - (M @ inverse) @ E
    # The solver would steer by what rounding leaves of the rows outside the free directions. So
    # project once more, and set a row that the equalities determine to zero.
    clean = lax.stop_gradient(M - (M @ inverse) @ E)
    M = with_value(jnp.where(row_norms(clean)[:, None] > tolerance, clean, 0), M)
    return optimum - inverse @ (E @ optimum + e), M, consistency


def _size_of_terms(qp: ParametricQP, e: Float[Array, "rows t"]) -> Float[Array, " t"]:
    """Return the size of each column. A constant may be all rounding, left by the other terms."""
    size = jnp.abs(e).max(axis=0)
    if qp.units is None:
        return size
    tolerance = tolerances(e.dtype)
    rounding = (tolerance.dependence + qp.blur) * (size @ qp.units.theta)
    return size.at[0].add(jnp.where(size[0] > 0, rounding / tolerance.consistency, 0))


def _without_unseen_directions(fixed: _Whitened) -> _Whitened:
    """Change to an orthonormal basis of the rows' span, in which they are lower triangular."""
    count = len(fixed.rows.of_x)
    both = lower_factor(jnp.vstack([fixed.rows.of_x, fixed.outputs.of_x]), columns=count)
    M, H = jnp.split(both, [count])
    return fixed._replace(
        rows=Affine(M, fixed.rows.of_theta), outputs=Affine(H, fixed.outputs.of_theta)
    )


def _keeps_digits(hessian: Array, L: Array) -> Bool[Array, ""]:
    """False if a pivot is far below its diagonal entry: it is what is left after cancellation."""
    lost = jnp.finfo(hessian.dtype).eps * jnp.max(diagonal(hessian) / diagonal(L) ** 2)
    return lost < tolerances(hessian.dtype).error


def _resolves(qp: ParametricQP, gain: Float[Array, "outputs t"]) -> Bool[Array, ""]:
    """False if the optimum's `gain` magnifies the rounding of θ until it blurs a leading output."""
    if qp.units is None:
        return jnp.array(True)
    leading = slice(qp.differentiated)
    noise = row_norms(gain[leading] * qp.units.rounding[None])
    terms = [qp.outputs.of_x * qp.units.x[None], qp.outputs.of_theta * qp.units.theta[None]]
    usual = row_norms(jnp.hstack(terms)[leading])
    return jnp.all((_PEAK_NOISE * noise <= COARSEST * usual) | (usual == 0))


def _extent(lower: Array, upper: Array, movable: Array) -> Float[Array, ""]:
    limits = jnp.abs(jnp.stack([lower, upper]))
    largest = jnp.max(limits, where=jnp.isfinite(limits) & movable[None], initial=0)
    return jnp.where(largest > 0, largest, jnp.inf)


def _dual_conditions(whitened: _Whitened, differentiated: int) -> DualConditions:
    M = whitened.rows.of_x
    return DualConditions(
        gram=(M @ M.T,) if whitened.wide else (M, M.T),
        D=whitened.rows.of_theta,
        lower=whitened.lower,
        upper=whitened.upper,
        C=whitened.outputs.of_x[:differentiated] @ M.T,
    )


def _transposed(qp: ParametricQP, fixed: _Whitened) -> Transposed:
    of_theta = jnp.vstack([fixed.rows.of_theta, fixed.outputs.of_theta, fixed.equalities.residual])
    shortcuts = jnp.stack([_echoes(qp), _doubtful(fixed.equalities)])
    return Transposed(
        of_theta=of_theta.T,
        rows=fixed.rows.of_x.T,
        outputs=fixed.outputs.of_x.T,
        sizes=fixed.sizes.T,
        movable=fixed.movable.astype(qp.hessian.dtype),
        scale=fixed.scale,
        shortcuts=shortcuts.astype(jnp.int32),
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
