"""What the sensors can read."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from djmpc.arrays import Values, as_count, as_floats, per_channel
from djmpc.predictors.interface import Sizes
from djmpc.problem.parts import Constraint, Signals, Terms
from djmpc.solvers.bounds import check_ordered

DEFAULT_PATIENCE = 10


class SensorRange(Constraint):
    """A measured output outside lower ≤ y ≤ upper counts as missing. It bounds no plan.

    List it among the constraints. With both sides finite, every reading between them is believed,
    however far it is from the log and the prediction.

    Parameters
    ----------
    lower, upper
        A scalar, or one value an output.
    patience
        After more missing readings than this in a row, the status is `sensor_lost`.
    """

    lower: Array
    upper: Array
    patience: int = eqx.field(static=True)

    def __init__(
        self, lower: Values = -np.inf, upper: Values = np.inf, *, patience: int = DEFAULT_PATIENCE
    ) -> None:
        self.lower = as_floats(lower, "SensorRange: lower")
        self.upper = as_floats(upper, "SensorRange: upper")
        check_ordered(self.lower, self.upper, "SensorRange")
        self.patience = as_count(patience, "patience", minimum=0)

    def limits(self, sizes: Sizes) -> tuple[Array, Array]:
        """Return both sides, with one value an output."""
        lower = per_channel(self.lower, sizes.outputs, "SensorRange: lower")
        upper = per_channel(self.upper, sizes.outputs, "SensorRange: upper")
        return lower, upper

    def terms(self, signals: Signals, own: Array) -> Terms:
        self.limits(signals.sizes)  # For its check of the shapes.
        return Terms()
