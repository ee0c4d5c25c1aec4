"""The record of a closed loop."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import Values, precise
from djmpc.compilation import quick_jit
from djmpc.data.drawing import plot_signals
from djmpc.data.trajectory import default_names
from djmpc.problem.weights import as_weight, weight_matrix
from djmpc.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run(eqx.Module):
    """A closed loop, a row a step. A batch of runs has further axes in front."""

    u: Float[Array, "*batch steps m"]
    y: Float[Array, "*batch steps p"]
    """The true outputs."""
    y_measured: Float[Array, "*batch steps p"]
    """NaN where the controller took a reading for missing."""
    status: Status
    iterations: Int[Array, "*batch steps"]
    violation: Float[Array, "*batch steps"]
    """The largest violation of a `Soft` constraint in each step's plan. It has no derivative."""
    u_reference: Float[Array, "*batch steps m"]
    y_reference: Float[Array, "*batch steps p"]
    details: dict[str, Array]
    """What only some controllers report, such as the excitation of an `AdaptiveMPC`."""

    @property
    def ok(self) -> Bool[Array, "*batch steps"]:
        """False at the steps whose input was a fallback, or rested on a lost sensor."""
        return self.status == Status.solved

    @property
    def missing(self) -> Bool[Array, "*batch steps p"]:
        """Which readings were missing or absurd, and were replaced by their prediction."""
        return jnp.isnan(self.y_measured)

    @precise
    def cost(self, Q: Values, R: Values = 0.0) -> Float[Array, "*batch"]:
        """Return Σ ‖y - yˢ‖²_Q + ‖u - uˢ‖²_R over the steps, with weights as in `QuadraticCost`."""
        output_cost = _weighted_squares(self.y - self.y_reference, as_weight(Q, "Q"), "Q")
        input_cost = _weighted_squares(self.u - self.u_reference, as_weight(R, "R"), "R")
        return output_cost + input_cost

    def plot(self) -> "Figure":
        """Draw the run, or a batch's median and 5% to 95% band. Return the Matplotlib figure."""
        input_names = default_names("u", self.u.shape[-1])
        output_names = default_names("y", self.y.shape[-1])
        return plot_signals(
            self.u, self.y, input_names, output_names, target=self.y_reference, failed=~self.ok
        )


@quick_jit  # A study traces its experiment at every call, and this keeps that cheap.
def _weighted_squares(error: Array, weight: Array, name: str) -> Array:
    """Return Σ ‖error‖²_weight over the steps, or NaN if the weight is not valid."""
    matrix, status = weight_matrix(weight, error.shape[-1], name, error.dtype)
    valid = status == Status.solved
    total = jnp.sum((error @ matrix) * error, axis=(-2, -1))
    return jnp.where(valid, total, jnp.nan)
