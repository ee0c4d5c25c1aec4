"""A cost that settles the inputs which the outputs leave free."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from djmpc.arrays import Values, all_finite, as_finite, finite_part, per_channel
from djmpc.problem.parts import Cost, Signals, Terms, weighted_square
from djmpc.problem.weights import as_weight, weight_matrix
from djmpc.status import Status, first_failure, require


class PreferredInputs(Cost):
    """The cost  Σ ‖u - values‖²_weight  over the horizon, whatever the `Reference`.

    With more inputs than outputs, many inputs hold the same setpoint, and this cost picks among
    them. It causes no offset if the weight's rank is at most the number of spare inputs, provided
    that the directions which it leaves free can hold the setpoint within the bounds. A higher rank
    trades the outputs' errors against the preference. Measured disturbances are not weighed.

    `design_terminal` takes the weight about the setpoint, so its guarantee needs a `Reference.u` at
    which this cost is zero.

    Parameters
    ----------
    values
        In the inputs' own units: a scalar, or one value an input.
    weight
        A scalar, a diagonal or a full matrix, the same at every step.

    Examples
    --------
    Track one output with two inputs, and let the second return to 40:

    >>> tracking = djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(0.1)
    >>> cost = tracking + djmpc.PreferredInputs([0.0, 40.0], [0.0, 0.01])
    """

    values: Array
    weight: Array

    def __init__(self, values: Values, weight: Values) -> None:
        self.values = as_finite(values, "PreferredInputs: values")
        self.weight = as_weight(weight, "PreferredInputs: weight")

    def terms(self, signals: Signals, own: Array) -> Terms:
        inputs = signals.sizes.inputs
        values = per_channel(jnp.asarray(self.values, own.dtype), inputs, "PreferredInputs: values")
        values_status = require(all_finite(values), Status.invalid_weight)
        weight, status = weight_matrix(self.weight, inputs, "PreferredInputs: weight", own.dtype)
        decided = ~np.isin(np.arange(inputs), signals.given)
        weight = jnp.where(np.outer(decided, decided), weight, 0)
        # The signals carry the operating point in their coefficient of `one`, so it cancels here,
        # before anything is squared.
        distance = signals.u_future - jnp.outer(finite_part(values), signals.one)[None]
        costs = [weighted_square(distance, weight)]
        return Terms(costs, status=first_failure(status, values_status))
