"""Join a prediction and the parts into one QP whose size does not depend on the data length."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from djmpc.predictors.interface import Prediction, Sizes, check_size
from djmpc.problem.parts import Part, Product, Signals
from djmpc.solvers.bounds import ordered
from djmpc.solvers.interface import Affine, ParametricQP
from djmpc.solvers.reduction import Consistency
from djmpc.status import Status, first_failure, require


class Condensed(NamedTuple):
    """The problem in s = (x, θ).

    x = (future inputs, the prediction's z, the parts' own variables), and
    θ = (1, past inputs, past outputs, input reference, output reference).
    """

    signals: Signals
    cost: Product
    rows: Float[Array, "rows s"]
    lower: Float[Array, " rows"]
    upper: Float[Array, " rows"]
    equalities: Float[Array, "equalities s"]
    window: Consistency
    """The prediction's conditions on the window, on θ."""
    variables: int
    status: Status

    def qp(self, outputs: Float[Array, "k s"], differentiated: int) -> ParametricQP:
        """Return the QP that answers with `outputs`."""
        n = self.variables
        # With the transpose folded into it, XLA's product is ten times slower on a CPU.
        half = lax.optimization_barrier(self.cost.left.T) @ self.cost.right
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


def parameter(window: Sequence[Array], reference: Sequence[Array]) -> Float[Array, " t"]:
    """Return θ, in the type of the window."""
    dtype = window[0].dtype
    pieces = [piece.astype(dtype).ravel() for piece in (*window, *reference)]
    return jnp.concatenate([jnp.ones(1, dtype), *pieces])


def condense(prediction: Prediction, sizes: Sizes, parts: Sequence[Part]) -> Condensed:
    """Write every part in terms of the decision variables and the parameter."""
    m, p, lag, horizon = sizes
    dtype = prediction.gain.dtype
    of_x = [horizon * m, prediction.spread.shape[1], *(part.variables(sizes) for part in parts)]
    of_theta = [1, lag * m, lag * p, m, p]
    n, length = sum(of_x), sum(of_x) + sum(of_theta)
    check_size(n, "the number of decision variables")
    units = jnp.split(jnp.eye(length, dtype=dtype), np.cumsum(of_x + of_theta)[:-1])
    u_future, z, *own, one, u_past, y_past, u_reference, y_reference = units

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
    signals = Signals(
        sizes,
        one[0],
        u=jnp.vstack([u_past, u_future]).reshape(-1, m, length),
        y=jnp.vstack([y_past, y_future]).reshape(-1, p, length),
        u_target=jnp.broadcast_to(u_reference, (horizon, m, length)),
        y_target=jnp.broadcast_to(y_reference, (horizon, p, length)),
    )
    terms = []
    for i, part in enumerate(parts):
        seen = signals
        for j, other in enumerate(parts):
            seen = seen if i == j else other.retarget(seen, own[j])
        terms.append(part.terms(seen, own[i]))

    def rows(blocks: Sequence[Array]) -> Array:
        return jnp.vstack([one[:0], *(block.reshape(-1, length) for block in blocks)])

    def bounds(blocks: Sequence[Array]) -> Array:
        return jnp.concatenate([one[0, :0], *(block.astype(dtype).ravel() for block in blocks)])

    regulariser = jnp.vstack([spread_out(prediction.penalty), z])
    costs = [Product(regulariser, regulariser), *(c for term in terms for c in term.costs)]
    ranges = [r for term in terms for r in term.ranges]
    lower, upper = bounds([r.lower for r in ranges]), bounds([r.upper for r in ranges])
    valid = ordered(lower, upper)
    window = prediction.window
    return Condensed(
        signals,
        Product(rows([c.left for c in costs]), rows([c.right for c in costs])),
        rows([r.value for r in ranges]),
        jnp.where(valid, lower, -jnp.inf),
        jnp.where(valid, upper, jnp.inf),
        rows([zero for term in terms for zero in term.zeros]),
        Consistency(spread_out(window.residual)[:, n:], spread_out(window.size[None])[0, n:]),
        n,
        first_failure(
            prediction.status,
            *(term.status for term in terms),
            require(valid.all(), Status.invalid_bounds),
        ),
    )
