"""What the controller is to track."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, as_finite, per_channel
from djmpc.predictors.interface import Sizes


class Reference(eqx.Module):
    """A setpoint (uˢ, yˢ). Each is a scalar or one value a channel; one left out is zero."""

    u: Array | None
    y: Array | None

    def __init__(self, u: Values | None = None, y: Values | None = None) -> None:
        self.u = None if u is None else as_finite(u, "Reference.u")
        self.y = None if y is None else as_finite(y, "Reference.y")

    def setpoint(self, sizes: Sizes) -> tuple[Array, Array]:
        """Return uˢ and yˢ with one entry a channel."""
        return (
            per_channel(
                jnp.asarray(0.0 if self.u is None else self.u), sizes.inputs, "Reference.u"
            ),
            per_channel(
                jnp.asarray(0.0 if self.y is None else self.y), sizes.outputs, "Reference.y"
            ),
        )
