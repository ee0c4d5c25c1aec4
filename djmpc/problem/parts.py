"""How costs, constraints and terminal ingredients describe themselves.

Every quantity is linear in s = (x, θ): the decision variables and the parameters of a sample.
It is written as an array whose last axis holds its coefficients, so that slicing, adding and
multiplying by a matrix on the left work as they do on values.
"""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.predictors.interface import Sizes
from djmpc.status import Status


class Signals(NamedTuple):
    """The predicted trajectory, window first, and what the stage cost compares it with."""

    sizes: Sizes
    one: Float[Array, " s"]
    u: Float[Array, "lag_plus_horizon m s"]
    y: Float[Array, "lag_plus_horizon p s"]
    u_target: Float[Array, "horizon m s"]
    y_target: Float[Array, "horizon p s"]

    @property
    def u_future(self) -> Float[Array, "horizon m s"]:
        """The inputs after the window."""
        return self.u[self.sizes.lag :]

    @property
    def y_future(self) -> Float[Array, "horizon p s"]:
        """The outputs after the window."""
        return self.y[self.sizes.lag :]


class Product(NamedTuple):
    """The cost Σ left · right."""

    left: Float[Array, "... s"]
    right: Float[Array, "... s"]


class Range(NamedTuple):
    """The constraints lower ≤ value ≤ upper."""

    value: Float[Array, "*shape s"]
    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]


class Terms(NamedTuple):
    """What one part adds to the problem. They must be finite even if `status` is a failure."""

    costs: Sequence[Product] = ()
    ranges: Sequence[Range] = ()
    zeros: Sequence[Float[Array, "... s"]] = ()
    status: Status = Status.solved


class Part(eqx.Module):
    """A cost, a constraint or a terminal ingredient."""

    def variables(self, sizes: Sizes) -> int:
        """The number of decision variables that this part adds."""
        return 0

    def retarget(self, signals: Signals, own: Float[Array, "variables s"]) -> Signals:
        """Return the signals as the other parts are to see them."""
        return signals

    @abc.abstractmethod
    def terms(self, signals: Signals, own: Float[Array, "variables s"]) -> Terms:
        """Return this part's terms. Raise `ValueError` if its shapes do not fit `signals`."""


class Cost(Part):
    """A stage cost."""


class Constraint(Part):
    """A constraint along the horizon."""

    def input_range(self, sizes: Sizes) -> tuple[Array, Array] | None:
        """Bounds `(horizon, m)` that even a fallback input must keep, if there are any."""
        return None


class Terminal(Part):
    """A terminal ingredient."""

    def needs_input_reference(self) -> bool:
        """Whether a `Reference` without `u` would make this part wrong."""
        return True


def weighted_square(value: Float[Array, "... c s"], weight: Float[Array, "c c"]) -> Product:
    """Return the cost Σ valueᵀ weight value."""
    return Product(value, jnp.einsum("ij,...js->...is", weight, value))
