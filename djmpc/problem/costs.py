"""Stage costs."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from djmpc.arrays import Values
from djmpc.problem.parts import Cost, Signals, Terms, weighted_square
from djmpc.problem.weights import as_weight, weight_matrix
from djmpc.status import first_failure


class QuadraticCost(Cost):
    """The cost  Σ ‖y - yˢ‖²_Q + ‖u - uˢ‖²_R  over the horizon, with no factor ½.

    Parameters
    ----------
    Q, R
        Positive semidefinite weights for one step: a scalar, a diagonal or a full matrix, of
        which the symmetric part counts.
    """

    Q: Array
    R: Array

    def __init__(self, Q: Values, R: Values) -> None:
        self.Q = as_weight(Q, "Q")
        self.R = as_weight(R, "R")

    def output_weight(self, outputs: int, dtype: DTypeLike) -> Array:
        Q, _ = weight_matrix(self.Q, outputs, "Q", dtype)
        return Q

    def terms(self, signals: Signals, own: Array) -> Terms:
        Q, Q_status = weight_matrix(self.Q, signals.sizes.outputs, "Q", own.dtype)
        R, R_status = weight_matrix(self.R, signals.sizes.inputs, "R", own.dtype)
        costs = [
            weighted_square(signals.y_future - signals.y_target, Q),
            weighted_square(signals.u_future - signals.u_target, R),
        ]
        return Terms(costs, status=first_failure(Q_status, R_status))


class InputMoveCost(Cost):
    """The cost  Σ ‖u[k] - u[k-1]‖²_weight,  from the last applied input on.

    Add it to another: `QuadraticCost(Q, R) + InputMoveCost(weight)`.
    """

    weight: Array

    def __init__(self, weight: Values) -> None:
        self.weight = as_weight(weight, "The move weight")

    def terms(self, signals: Signals, own: Array) -> Terms:
        inputs = signals.sizes.inputs
        weight, status = weight_matrix(self.weight, inputs, "The move weight", own.dtype)
        if signals.given:  # A disturbance's moves then add a constant, and sway no decision.
            given = np.isin(np.arange(signals.sizes.inputs), signals.given)
            weight = jnp.where(given[:, None] == given[None], weight, 0)
        return Terms([weighted_square(signals.moves, weight)], status=status)
