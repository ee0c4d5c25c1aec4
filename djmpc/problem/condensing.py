"""Join a prediction and the parts into one QP whose size does not depend on the data length."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import nonzero
from djmpc.predictors.interface import Prediction, Sizes, check_size
from djmpc.problem.parts import Cost, Part, Product, Signals, Terms
from djmpc.problem.reference import Reference
from djmpc.problem.regulariser import regulariser
from djmpc.solvers.bounds import ordered
from djmpc.solvers.interface import Affine, ParametricQP
from djmpc.solvers.linalg import pinv, row_norms
from djmpc.solvers.reduction import Consistency
from djmpc.solvers.tolerances import tolerances
from djmpc.status import Status, first_failure, require


class Layout(NamedTuple):
    """θ = (1, past inputs, past outputs, input reference, output reference, price, extra).

    The references have one row, or with preview one for each step. The last two may be absent.
    """

    sizes: Sizes
    preview: bool
    priced: bool

    def targets(
        self, reference: Reference, dtype: DTypeLike, extra: Array | None = None
    ) -> Float[Array, " targets"]:
        """Return the part of θ that follows the window."""
        if reference.price is not None and not self.priced:
            raise ValueError("The cost has no use for Reference.price. Add an EconomicCost.")
        pieces = list(reference.rows(self.sizes, self.sizes.horizon if self.preview else 1))
        if self.priced:
            pieces.append(reference.prices(self.sizes))
        if extra is not None:
            pieces.append(extra)
        return jnp.concatenate([piece.astype(dtype).ravel() for piece in pieces])

    def parameter(
        self, window: Sequence[Array], reference: Reference, extra: Array | None = None
    ) -> Float[Array, " t"]:
        """Return θ, in the type of the window."""
        return parameter(window, self.targets(reference, window[0].dtype, extra))


def parameter(window: Sequence[Array], targets: Float[Array, " targets"]) -> Float[Array, " t"]:
    """Return θ from its two parts."""
    pieces = jnp.ones(1), *window, targets
    return jnp.concatenate([piece.astype(targets.dtype).ravel() for piece in pieces])


class Condensed(NamedTuple):
    """The problem in s = (x, θ), with x = (future inputs, the prediction's z, the parts' own)."""

    signals: Signals
    costs: tuple[Product, ...]
    rows: Float[Array, "rows s"]
    lower: Float[Array, " rows"]
    upper: Float[Array, " rows"]
    equalities: Float[Array, "equalities s"]
    violations: Float[Array, "slacks s"]
    window: Consistency
    """The prediction's conditions on the window, on θ."""
    variables: int
    layout: Layout
    status: Status

    @property
    def cost(self) -> Product:
        """All costs as one."""
        return _joined(self.costs)

    def qp(self, outputs: Float[Array, "k s"], differentiated: int) -> ParametricQP:
        """Return the QP that answers with `outputs`."""
        n = self.variables
        # With the transpose folded into it, XLA's product is ten times slower on a CPU. Taken one
        # by one, the costs that do not depend on the data stay out of a batch and a derivative.
        products = [lax.optimization_barrier(left.T) @ right for left, right in self.costs]
        half = functools.reduce(jnp.add, products)
        hessian = (half + half.T)[:n]

        def split(rows: Array) -> Affine:
            return Affine(rows[:, :n], rows[:, n:])

        return ParametricQP(
            hessian=hessian[:, :n],
            linear=hessian[:, n:],
            rows=split(self.rows),
            lower=self.lower,
            upper=self.upper,
            equalities=split(self.equalities),
            outputs=split(outputs),
            differentiated=differentiated,
        )


def condense(
    prediction: Prediction, sizes: Sizes, parts: Sequence[Part], *, preview: bool = False
) -> Condensed:
    """Write every part in terms of the decision variables and the parameter."""
    m, p, lag, horizon = sizes
    dtype = prediction.gain.dtype
    of_x = [horizon * m, prediction.spread.shape[1], *(part.variables(sizes) for part in parts)]
    ahead = horizon if preview else 1
    economic, wanted = (
        any(part.economic for part in parts),
        [part.parameters(sizes) for part in parts],
    )
    of_theta = [1, lag * m, lag * p, ahead * m, ahead * p, economic * horizon * m, max(wanted)]
    n, length = sum(of_x), sum(of_x) + sum(of_theta)
    check_size(n, "the number of decision variables")
    units = jnp.split(jnp.eye(length, dtype=dtype), np.cumsum(of_x + of_theta)[:-1])
    u_future, z, *own, one, u_past, y_past, u_reference, y_reference, price, extra = units

    def spread_out(on_regressor: Array, on_z: Array | None = None) -> Array:
        """Move columns to their places in s; multiplying by the unit rows would cost more."""
        past_inputs, future = sizes.future_inputs.start, sizes.future_inputs
        blocks = [
            on_regressor[:, future],
            jnp.zeros((len(on_regressor), len(z)), dtype) if on_z is None else on_z,
            jnp.zeros((len(on_regressor), sum(map(len, own))), dtype),
            on_regressor[:, :past_inputs],
            on_regressor[:, future.stop :],
            jnp.zeros((len(on_regressor), sum(of_theta[3:])), dtype),
        ]
        return jnp.hstack(blocks)

    y_future = spread_out(prediction.gain, prediction.spread)
    references = (
        jnp.broadcast_to(u_reference.reshape(ahead, m, length), (horizon, m, length)),
        jnp.broadcast_to(y_reference.reshape(ahead, p, length), (horizon, p, length)),
    )
    u = jnp.vstack([u_past, u_future]).reshape(-1, m, length)
    y = jnp.vstack([y_past, y_future]).reshape(-1, p, length)
    price = price.reshape(horizon, m, length) if economic else None
    signals = Signals(sizes, one[0], u, y, *references, *references, price, extra)
    for part in parts:
        signals = part.retarget(signals)
    terms = [part.terms(signals, variables) for part, variables in zip(parts, own, strict=True)]
    Q = sum(part.output_weight(p, dtype) for part in parts if isinstance(part, Cost))
    terms.append(
        regulariser(prediction, spread_out(prediction.penalty), z, signals, jnp.asarray(Q))
    )

    def rows(blocks: Sequence[Array]) -> Array:
        return jnp.vstack([one[:0], *(block.reshape(-1, length) for block in blocks)])

    def bounds(blocks: Sequence[Array]) -> Array:
        return jnp.concatenate([one[0, :0], *(block.astype(dtype).ravel() for block in blocks)])

    costs, ranges, zeros, violations, status = Terms.joined(terms)
    lower, upper = bounds([r.lower for r in ranges]), bounds([r.upper for r in ranges])
    valid = ordered(lower, upper)
    costs = tuple(Product(rows([left]), rows([right])) for left, right in costs)
    equalities, window = rows(zeros), prediction.window
    if economic and len(equalities):
        costs = (_on_equalities(_joined(costs), equalities, n),)
    return Condensed(
        signals,
        costs,
        rows([r.value for r in ranges]),
        jnp.where(valid, lower, -jnp.inf),
        jnp.where(valid, upper, jnp.inf),
        equalities,
        rows(violations),
        Consistency(spread_out(window.residual)[:, n:], spread_out(window.size[None])[0, n:]),
        n,
        Layout(sizes, preview, economic),
        first_failure(prediction.status, status, require(valid.all(), Status.invalid_bounds)),
    )


def _joined(costs: Sequence[Product]) -> Product:
    left = jnp.vstack([cost.left for cost in costs])
    right = jnp.vstack([cost.right for cost in costs])
    return Product(left, right)


def _on_equalities(cost: Product, equalities: Array, n: int) -> Product:
    """Return a cost that is the same where the equalities hold, and convex if it is so there."""
    unit = equalities / nonzero(row_norms(equalities[:, :n]))[:, None]
    away = pinv(unit[:, :n], tolerances(unit.dtype).dependence) @ unit
    left, right = (side - side[:, :n] @ away for side in cost)
    curvature = lax.stop_gradient(jnp.abs(jnp.sum(left[:, :n] * right[:, :n], axis=0)).mean())
    return Product(jnp.vstack([left, away]), jnp.vstack([right, curvature * away]))
