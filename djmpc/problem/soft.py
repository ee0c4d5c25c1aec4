"""Constraints that may be violated at a price."""

import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, as_positive
from djmpc.predictors.interface import Sizes
from djmpc.predictors.robust import positive_weights
from djmpc.problem.constraints import Bounds
from djmpc.problem.parts import Constraint, Product, Range, Signals, Terms
from djmpc.status import first_failure


class Soft(Constraint):
    """Lets each row of a constraint be violated by s ≥ 0, for  weight · s² + linear · s.

    The problem then stays feasible. Plans, steps and runs report the largest s as `violation`.

    Parameters
    ----------
    constraint
        `OutputBounds`, `RateBounds`, `Polytope` or `InputBounds`.
    weight
        The quadratic price. Alone it allows a small violation whenever the constraint binds.
    linear
        If above the constraint's multipliers, there is no violation that can be avoided. It
        triples the rows and is slower.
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
        self.constraint, self.weight = constraint, as_positive(weight, "Soft: weight")
        self.linear = None if linear is None else as_positive(linear, "Soft: linear")

    def variables(self, sizes: Sizes) -> int:
        return sizes.horizon * self.constraint.channels(sizes) * (1 if self.linear is None else 2)

    def terms(self, signals: Signals, own: Array) -> Terms:
        hard = self.constraint.terms(signals, own[:0])
        value, lower, upper = hard.ranges[0]
        (weight, linear), status = positive_weights(
            own, self.weight, 1 if self.linear is None else self.linear
        )
        costs, ranges, slack = [Product(own, weight * own)], [], own
        if self.linear is not None:
            above, below = jnp.split(own, 2)
            slack = above - below
            costs.append(Product(own.sum(axis=0), linear * signals.one))
            ranges.append(Range(own, jnp.zeros(len(own)), jnp.full(len(own), jnp.inf)))
        ranges.append(Range(value - slack.reshape(value.shape), lower, upper))
        return Terms(costs, ranges, violations=[slack], status=first_failure(hard.status, status))
