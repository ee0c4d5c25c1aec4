"""Constraints that may be violated at a price."""

import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, as_positive_each, per_channel
from djmpc.predictors.interface import Sizes
from djmpc.predictors.weights import positive_weights
from djmpc.problem.constraints import Bounds
from djmpc.problem.parts import Constraint, Product, Range, Signals, Terms, nonnegative
from djmpc.status import Status, first_failure


class Soft(Constraint):
    """Lets each row of a constraint be violated by s ≥ 0, for  weight · s² + linear · s.

    The problem then stays feasible. Plans, steps and runs report the largest s as `violation`.

    Parameters
    ----------
    constraint
        `OutputBounds`, `RateBounds`, `Polytope` or `InputBounds`.
    weight
        The quadratic price: a scalar, or one a channel. Alone it allows a small violation whenever
        the constraint binds.
    linear
        In the same forms. If above the constraint's multipliers, there is no violation that can be
        avoided. It triples the rows and is slower.
    """

    constraint: Bounds
    weight: Array
    linear: Array | None

    def __init__(
        self, constraint: Bounds, weight: Values = 1e3, *, linear: Values | None = None
    ) -> None:
        if not isinstance(constraint, Bounds):
            raise ValueError(
                "Soft takes bounds or a polytope: Soft(djmpc.OutputBounds(lower, upper))."
            )
        self.constraint = constraint
        self.weight = as_positive_each(weight, "Soft: weight")
        self.linear = None if linear is None else as_positive_each(linear, "Soft: linear")

    @property
    def bounds(self) -> Bounds:
        return self.constraint

    def variables(self, sizes: Sizes) -> int:
        rows = sizes.horizon * self.constraint.channels(sizes)
        # A linear price needs a slack for each side, so that both can be at least zero.
        return rows if self.linear is None else 2 * rows

    def terms(self, signals: Signals, own: Array) -> Terms:
        hard = self.constraint.terms(signals, own[:0])
        value, lower, upper = hard.ranges[0]
        (weight, linear), weight_status = self._prices(signals.sizes, own)

        costs = [Product(own, weight[:, None] * own)]
        ranges = []
        if self.linear is None:
            slack = own
        else:
            above, below = jnp.split(own, 2)
            slack = above - below
            costs.append(Product(linear @ own, signals.one))
            ranges.append(nonnegative(own))
        ranges.append(Range(value - slack.reshape(value.shape), lower, upper))

        status = first_failure(hard.status, weight_status)
        return Terms(costs=costs, ranges=ranges, violations=[slack], status=status)

    def _prices(self, sizes: Sizes, own: Array) -> tuple[Array, Status]:
        """Return the quadratic and the linear price of each slack, and their status."""
        channels = self.constraint.channels(sizes)
        weight = per_channel(self.weight, channels, "Soft: weight")
        linear = (
            weight if self.linear is None else per_channel(self.linear, channels, "Soft: linear")
        )
        prices, status = positive_weights(own, weight, linear)
        return jnp.tile(prices, (1, len(own) // channels)), status
