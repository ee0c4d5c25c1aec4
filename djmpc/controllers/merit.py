"""The cost and the violation of a plan with any outputs, in terms that do not depend on units."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from djmpc.arrays import nonzero
from djmpc.controllers.sqp import Evaluation, Point
from djmpc.problem.condensing import Condensed
from djmpc.problem.parts import as_rows
from djmpc.solvers.linalg import row_norms


class Merit(NamedTuple):
    """Evaluates a problem whose z are free outputs. The search's variables are the rest of x."""

    free: Condensed
    theta: Float[Array, " t"]
    usual: Float[Array, " s"]
    """The usual size of each entry of s."""
    searched: Int[np.ndarray, " n"]
    """Where the search's variables are in s."""

    @classmethod
    def of(cls, free: Condensed, theta: Array) -> Self:
        """Take the sizes from the problem's `Frame`."""
        m, p, _, horizon = free.layout.sizes
        usual = free.frame.sizes(as_rows(free.signals.y_future, free.rows, free.equalities))
        searched = np.r_[: horizon * m, horizon * (m + p) : free.variables]
        return cls(free, theta, usual, searched)

    @property
    def size(self) -> Point:
        """The usual size of each of the search's variables."""
        return self.usual[self.searched]

    def scaled(self, x: Point) -> Point:
        """Return variables less the operating point, and in their usual sizes."""
        return (x - self.free.frame.shift[self.searched]) / self.size

    def unscaled(self, scaled: Point) -> Point:
        """Return variables in the user's units."""
        return self.free.frame.shift[self.searched] + scaled * self.size

    def evaluate(self, scaled: Point, z: Float[Array, " future_outputs"]) -> Evaluation:
        """Judge scaled variables along with the outputs that `z` stands for."""
        m, _, _, horizon = self.free.layout.sizes
        u, own = jnp.split(scaled * self.size, [horizon * m])
        parameter = self.theta - self.free.frame.parameter_shift
        deviation = jnp.concatenate([u, z, own, parameter])
        cost, slope = self._cost_and_slope(deviation)
        return Evaluation(cost=cost, violation=self._violation(deviation), slope=slope)

    def _cost_and_slope(self, deviation: Float[Array, " s"]) -> tuple[Array, Array]:
        """Leave out the cost at the operating point, whose rounding would drown the rest."""
        left, right = self.free.cost
        constant = self.free.variables
        change = deviation.at[constant].set(0)
        left_change = left @ change
        right_change = right @ change
        left_level = left[:, constant]
        right_value = right[:, constant] + right_change
        cost = left_change @ right_value + left_level @ right_change
        gradient = right_value @ left + (left_level + left_change) @ right
        return cost, jnp.abs(gradient * self.usual)[: self.free.variables].sum()

    def _violation(self, deviation: Float[Array, " s"]) -> Float[Array, ""]:
        free = self.free
        values = free.rows @ deviation.at[free.variables].set(0)
        beyond = values - jnp.clip(values, free.lower - free.levels, free.upper - free.levels)
        off = free.equalities @ deviation
        sizes = row_norms(jnp.vstack([free.rows, free.equalities]) * self.usual[None])
        return jnp.sum(jnp.abs(jnp.append(beyond, off)) / nonzero(sizes))
