"""Join a prediction and the parts into one QP whose size does not depend on the data length."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from djmpc.predictors.interface import Prediction, Sizes, check_size
from djmpc.problem.parts import Cost, Part, Product, Signals
from djmpc.problem.regulariser import regulariser
from djmpc.solvers.bounds import ordered
from djmpc.solvers.interface import Affine, ParametricQP
from djmpc.solvers.reduction import Consistency
from djmpc.status import Status, first_failure, require


class Condensed(NamedTuple):
    """The problem in s = (x, θ).

    x = (future inputs, the prediction's z, the parts' own variables), and
    θ = (1, past inputs, past outputs, input reference, output reference), where the references
    have one row, or with preview one for each step.
    """

    signals: Signals
    cost: Product
    rows: Float[Array, "rows s"]
    lower: Float[Array, " rows"]
    upper: Float[Array, " rows"]
    equalities: Float[Array, "equalities s"]
    violations: Float[Array, "slacks s"]
    window: Consistency
    """The prediction's conditions on the window, on θ."""
    variables: int
    preview: bool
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


def condense(
    prediction: Prediction, sizes: Sizes, parts: Sequence[Part], *, preview: bool = False
) -> Condensed:
    """Write every part in terms of the decision variables and the parameter."""
    m, p, lag, horizon = sizes
    dtype = prediction.gain.dtype
    of_x = [horizon * m, prediction.spread.shape[1], *(part.variables(sizes) for part in parts)]
    ahead = horizon if preview else 1
    of_theta = [1, lag * m, lag * p, ahead * m, ahead * p]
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
    references = (
        jnp.broadcast_to(u_reference.reshape(ahead, m, length), (horizon, m, length)),
        jnp.broadcast_to(y_reference.reshape(ahead, p, length), (horizon, p, length)),
    )
    u = jnp.vstack([u_past, u_future]).reshape(-1, m, length)
    y = jnp.vstack([y_past, y_future]).reshape(-1, p, length)
    signals = Signals(sizes, one[0], u, y, *references, *references)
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

    costs = [cost for term in terms for cost in term.costs]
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
        rows([slack for term in terms for slack in term.violations]),
        Consistency(spread_out(window.residual)[:, n:], spread_out(window.size[None])[0, n:]),
        n,
        preview,
        first_failure(
            prediction.status,
            *(term.status for term in terms),
            require(valid.all(), Status.invalid_bounds),
        ),
    )
