"""The result of one solve."""

from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from djmpc.data.drawing import plot_signals
from djmpc.data.trajectory import default_names
from djmpc.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plan(eqx.Module):
    """Optimal inputs and predicted outputs over the horizon.

    `cost` is the whole objective, regularisation included. If `ok` is false, the plan holds the
    last input inside the input bounds, and `y` and `cost` are those of doing so. It then has no
    derivative.
    """

    u: Float[Array, "horizon m"]
    y: Float[Array, "horizon p"]
    cost: Float[Array, ""]
    status: Status
    iterations: Int[Array, ""]
    violation: Float[Array, ""]
    """The largest violation of a `Soft` constraint."""

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether this is the optimum."""
        return self.status == Status.solved

    def plot(self) -> "Figure":
        """Draw the predicted outputs above the inputs, and return the Matplotlib figure."""
        input_names = default_names("u", self.u.shape[-1])
        output_names = default_names("y", self.y.shape[-1])
        return plot_signals(self.u, self.y, input_names, output_names)
