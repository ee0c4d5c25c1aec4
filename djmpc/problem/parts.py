"""How costs, constraints and terminal ingredients describe themselves.

Every quantity is linear in s = (x, θ): the decision variables and the parameters of a sample, less
the operating point. It is written as an array whose last axis holds its coefficients, so that
slicing, adding and multiplying by a matrix on the left work as they do on values.
"""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.predictors.interface import Sizes
from djmpc.status import Status, first_failure

if TYPE_CHECKING:
    from djmpc.problem.constraints import Bounds

NO_CHANNEL = -1
"""In place of a channel's index, for a number that is no signal."""


class Signals(NamedTuple):
    """The predicted trajectory, window first, and what the stage cost compares it with."""

    sizes: Sizes
    one: Float[Array, " s"]
    u: Float[Array, "lag_plus_horizon m s"]
    y: Float[Array, "lag_plus_horizon p s"]
    u_target: Float[Array, "horizon m s"]
    y_target: Float[Array, "horizon p s"]
    u_reference: Float[Array, "horizon m s"]
    """The user's reference. The targets are the same unless a part has changed them."""
    y_reference: Float[Array, "horizon p s"]
    price: Float[Array, "horizon m s"] | None = None
    """There only if the cost is economic."""
    extra: Float[Array, "parameters s"] | None = None
    """What the controller itself supplies at each solve, for parts that ask for `parameters`."""
    given: tuple[int, ...] = ()
    """The inputs that are measured disturbances."""

    @property
    def u_future(self) -> Float[Array, "horizon m s"]:
        """The inputs after the window."""
        return self.u[self.sizes.lag :]

    @property
    def y_future(self) -> Float[Array, "horizon p s"]:
        """The outputs after the window."""
        return self.y[self.sizes.lag :]

    @property
    def moves(self) -> Float[Array, "horizon m s"]:
        """Each future input less the one before it."""
        return self.u_future - self.u[self.sizes.lag - 1 : -1]

    def plus(self, levels: Float[Array, " channels"]) -> "Signals":
        """Return the signals and the targets with a constant added to each channel."""
        u_level, y_level = jnp.split(jnp.outer(levels, self.one)[None], [self.sizes.inputs], axis=1)
        return self._replace(
            u=self.u + u_level,
            y=self.y + y_level,
            u_target=self.u_target + u_level,
            y_target=self.y_target + y_level,
            u_reference=self.u_reference + u_level,
            y_reference=self.y_reference + y_level,
        )

    def state(self, step: int) -> Float[Array, "state s"]:
        """The extended state after `step` samples: `lag` inputs, then `lag` outputs."""
        window = slice(step, step + self.sizes.lag)
        return as_rows(self.u[window], self.y[window])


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
    violations: Sequence[Float[Array, "... s"]] = ()
    """Slacks to report, of either sign."""
    status: Status = Status.solved

    @staticmethod
    def joined(each: Sequence["Terms"]) -> "Terms":
        """Return the terms of several parts together."""
        return Terms(
            costs=[cost for terms in each for cost in terms.costs],
            ranges=[limits for terms in each for limits in terms.ranges],
            zeros=[zero for terms in each for zero in terms.zeros],
            violations=[slack for terms in each for slack in terms.violations],
            status=first_failure(*(terms.status for terms in each)),
        )


class Part(eqx.Module):
    """A cost, a constraint or a terminal ingredient."""

    def variables(self, sizes: Sizes) -> int:
        """The number of decision variables that this part adds."""
        return 0

    def parameters(self, sizes: Sizes) -> Sequence[int]:
        """For each row of `Signals.extra` that this part reads, the channel that it is a value of.

        Channels are the inputs, and then the outputs.
        """
        return ()

    @property
    def economic(self) -> bool:
        """Whether this part reads the price, and may be convex only where equalities hold."""
        return False

    def retarget(self, signals: Signals) -> Signals:
        """Return the signals with the targets that every part is to see."""
        return signals

    @abc.abstractmethod
    def terms(self, signals: Signals, own: Float[Array, "variables s"]) -> Terms:
        """Return this part's terms. Raise `ValueError` if its shapes do not fit `signals`."""


class Cost(Part):
    """A stage cost. Add costs with `+`."""

    @property
    def strictly_convex(self) -> bool:
        """False if the cost never is, which makes `Proximal` the default solver."""
        return True

    def output_weight(self, outputs: int, dtype: DTypeLike) -> Float[Array, "p p"]:
        """The weight on the outputs' errors, for a predictor that prices its own uncertainty."""
        return jnp.zeros((outputs, outputs), dtype)

    def __add__(self, other: "Cost") -> "Cost":
        return CostSum((self, other)) if isinstance(other, Cost) else NotImplemented


class CostSum(Cost):
    """Two costs, added."""

    costs: tuple[Cost, Cost]

    @property
    def economic(self) -> bool:
        return any(cost.economic for cost in self.costs)

    @property
    def strictly_convex(self) -> bool:
        return any(cost.strictly_convex for cost in self.costs)

    def output_weight(self, outputs: int, dtype: DTypeLike) -> Array:
        first, second = self.costs
        return jnp.add(first.output_weight(outputs, dtype), second.output_weight(outputs, dtype))

    def terms(self, signals: Signals, own: Array) -> Terms:
        return Terms.joined([cost.terms(signals, own) for cost in self.costs])


class Constraint(Part):
    """A constraint along the horizon."""

    @property
    def bounds(self) -> "Bounds | None":
        """What sets the sides of this constraint's last range, if they may change in a loop."""
        return None

    def given_inputs(self) -> tuple[int, ...]:
        """The inputs that equal the reference whatever the solver says."""
        return ()


class Terminal(Part):
    """A terminal ingredient."""

    def needs_input_reference(self) -> bool:
        """Whether a `Reference` without `u` would make this part wrong."""
        return True


def given_inputs(constraints: Sequence[Constraint]) -> tuple[int, ...]:
    """Return the measured disturbances of all these constraints."""
    return tuple(channel for constraint in constraints for channel in constraint.given_inputs())


def as_rows(*quantities: Float[Array, "... s"]) -> Float[Array, "rows s"]:
    """Return the quantities one below the other, each flattened by time."""
    return jnp.vstack([quantity.reshape(-1, quantity.shape[-1]) for quantity in quantities])


def nonnegative(value: Float[Array, "rows s"]) -> Range:
    """Return the constraints value ≥ 0."""
    return Range(value, jnp.zeros(len(value)), jnp.full(len(value), jnp.inf))


def weighted_square(value: Float[Array, "... c s"], weight: Float[Array, "c c"]) -> Product:
    """Return the cost Σ valueᵀ weight value."""
    return Product(value, jnp.einsum("ij,...js->...is", weight, value))
