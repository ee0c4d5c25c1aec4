"""One member of a distributed controller, and its local problem."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import as_count
from djmpc.predictors.interface import Predictor, Sizes
from djmpc.problem.constraints import InputBounds, RateBounds
from djmpc.problem.formulation import as_constraints, expect, parts_of
from djmpc.problem.parts import Constraint, Cost, Part, Range, Signals, Terminal, Terms, as_rows


class Subsystem(eqx.Module):
    """A predictor, a cost, constraints and a terminal ingredient for one part of the plant.

    Parameters
    ----------
    predictor
        Its inputs are the subsystem's own, then the outputs of each neighbour in turn: log
        `Trajectory(np.hstack([u, *neighbours_y]), y)`.
    cost, constraints, terminal
        As for `MPC`, on the subsystem's own inputs and outputs.
    neighbours
        The positions, in the list of subsystems, of those whose outputs act on this one.
    """

    predictor: Predictor
    cost: Cost
    neighbours: tuple[int, ...] = eqx.field(static=True)
    constraints: tuple[Constraint, ...]
    terminal: Terminal | None

    def __init__(
        self,
        predictor: Predictor,
        cost: Cost,
        *,
        neighbours: Sequence[int] = (),
        constraints: Constraint | Sequence[Constraint] = (),
        terminal: Terminal | None = None,
    ) -> None:
        expect(predictor, Predictor, "predictor", "SPC(...)")
        self.predictor = predictor
        self.cost = cost
        self.neighbours = tuple(as_count(index, "A neighbour", 0) for index in neighbours)
        self.constraints = as_constraints(constraints)
        self.terminal = terminal
        parts_of(self)  # Raises if a part is of the wrong kind.


class OwnParts(Cost, Constraint):
    """A subsystem's parts as one, shown only the first `inputs` inputs.

    With `doubt`, each bound is narrowed by the most that an error of that size in each of the
    neighbours' outputs can do to it.
    """

    parts: tuple[Part, ...]
    doubt: Array | None
    inputs: int = eqx.field(static=True)

    @property
    def economic(self) -> bool:
        return any(part.economic for part in self.parts)

    def variables(self, sizes: Sizes) -> int:
        return sum(part.variables(self._own_sizes(sizes)) for part in self.parts)

    def output_weight(self, outputs: int, dtype: DTypeLike) -> Array:
        cost = self.parts[0]
        assert isinstance(cost, Cost)
        return cost.output_weight(outputs, dtype)

    def for_rules(self, sizes: Sizes) -> list[Constraint]:
        """Return the constraints that `Rules` reads, with no bound on the neighbours' outputs."""
        found = []
        for part in self._constraints():
            if isinstance(part, InputBounds | RateBounds):
                lower, upper = part.limits(self._own_sizes(sizes))
                for_neighbours = ((0, 0), (0, sizes.inputs - self.inputs))
                lower = jnp.pad(lower, for_neighbours, constant_values=-jnp.inf)
                upper = jnp.pad(upper, for_neighbours, constant_values=jnp.inf)
                found.append(type(part)(lower, upper))
            elif part.bounds is None:
                found.append(part)
        return found

    def terms(self, signals: Signals, own: Array) -> Terms:
        seen = self._own_signals(signals)
        for part in self.parts:
            seen = part.retarget(seen)

        each = []
        remaining = own
        for part in self.parts:
            variables, remaining = jnp.split(remaining, [part.variables(seen.sizes)])
            each.append(part.terms(seen, variables))
        total = Terms.joined(each)
        if self.doubt is None:
            return total

        coupled = as_rows(signals.u_future[:, self.inputs :])
        ranges = [_narrowed(limits, coupled, self.doubt) for limits in total.ranges]
        return total._replace(ranges=ranges)

    def _own_sizes(self, sizes: Sizes) -> Sizes:
        return sizes._replace(inputs=self.inputs)

    def _own_signals(self, signals: Signals) -> Signals:
        """Return the signals without the inputs that are the neighbours' outputs."""
        m = self.inputs
        return signals._replace(
            sizes=self._own_sizes(signals.sizes),
            u=signals.u[:, :m],
            u_target=signals.u_target[:, :m],
            u_reference=signals.u_reference[:, :m],
            price=None if signals.price is None else signals.price[:, :m],
        )

    def _constraints(self) -> list[Constraint]:
        return [part for part in self.parts if isinstance(part, Constraint)]


def _narrowed(limits: Range, coupled: Float[Array, "rows s"], doubt: Array) -> Range:
    """Move the bounds inwards by the most that an error of `doubt` in each of `coupled` can do."""
    value, lower, upper = limits
    margin = doubt * jnp.abs(value @ coupled.T).sum(axis=-1)
    return Range(value, lower + margin, upper - margin)
