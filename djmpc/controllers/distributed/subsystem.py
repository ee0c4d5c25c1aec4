"""One member of a distributed controller, and its local problem."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from djmpc.arrays import as_count, finite_part
from djmpc.controllers.distributed.stopping import default_share
from djmpc.predictors.interface import Predictor, Sizes
from djmpc.problem.constraints import InputBounds, RateBounds
from djmpc.problem.formulation import as_constraints, expect, parts_of
from djmpc.problem.parts import (
    Constraint,
    Cost,
    Part,
    Range,
    Signals,
    Terminal,
    Terms,
    as_rows,
    terms_of_all,
)

_SAFETY = 4
"""The errors of several steps and of several neighbours add up."""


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

    `doubt` and `leeway` are errors in the neighbours' outputs, and then in its own. Each bound is
    narrowed by the most that the neighbours' `doubt` can do to it. `leeway` widens only the bounds
    that no decision of the subsystem reaches: an output that rides its bound passes it by what the
    last sample's plans still disagreed, and its copies must not be bent to undo that. For the same
    reason a bound is dropped if only copies within their `delay` could move it.
    """

    parts: tuple[Part, ...]
    inputs: int = eqx.field(static=True)
    doubt: Float[Array, " columns"] | None = None
    leeway: Float[Array, " columns"] | None = None
    delay: Float[Array, " columns"] | None = None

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
        total = terms_of_all(self.parts, seen, own)
        ranges = total.ranges
        if self.doubt is not None:
            copies = signals.u_future[:, self.inputs :]
            errors = _errors(copies, self.doubt[: copies.shape[1]], signals.one)
            ranges = [_narrowed(limits, _effect(errors, limits)) for limits in ranges]
        if self.leeway is not None:
            ranges = [self._with_leeway(limits, signals, self.leeway) for limits in ranges]
        if self.delay is not None:
            ranges = [self._within_reach(limits, signals, self.delay) for limits in ranges]
        return total._replace(ranges=ranges)

    def _within_reach(self, limits: Range, signals: Signals, delay: Array) -> Range:
        """Free the rows that rest on settled copies, and on no decision of any subsystem."""
        copies = signals.u_future[:, self.inputs :]
        steps = jnp.arange(len(copies))[:, None]
        is_settled = steps < delay[None, : copies.shape[1]]
        settled = as_rows(is_settled[..., None] * copies).any(axis=0) & (signals.one == 0)
        lag = signals.sizes.lag
        is_given = as_rows(signals.one, signals.u[:lag], signals.y[:lag]).any(axis=0)
        dropped = _involves(limits, settled) & ~_involves(limits, ~(settled | is_given))
        value, lower, upper = limits
        return Range(value, jnp.where(dropped, -jnp.inf, lower), jnp.where(dropped, jnp.inf, upper))

    def _with_leeway(self, limits: Range, signals: Signals, leeway: Array) -> Range:
        """Widen the rows that hold nothing but the window and the copies."""
        m, p, lag, _ = signals.sizes
        copies = signals.u[:, self.inputs :]
        window = signals.y[:lag]
        in_copies = _errors(copies, leeway[: m - self.inputs], signals.one)
        errors = as_rows(in_copies, _errors(window, leeway[-p:], signals.one))
        is_given = as_rows(signals.one, signals.u[:lag], window, copies).any(axis=0)
        decided = _involves(limits, ~is_given)

        # Without a log an output has no spread, and so the bound's own size counts.
        share = default_share(errors.dtype) * ~leeway[-p:].any()
        value, lower, upper = limits
        sizes = jnp.abs(finite_part(jnp.stack([lower, upper])))
        margins = _SAFETY * (_effect(errors, limits)[None] + share * sizes)
        below, above = lax.stop_gradient(jnp.where(decided[None], 0, margins))
        return Range(value, lower - below, upper + above)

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


def _involves(limits: Range, entries: Bool[Array, " s"]) -> Array:
    """Return whether each row depends on any of these entries of s."""
    return jnp.any(limits.value != 0, axis=-1, where=jnp.broadcast_to(entries, limits.value.shape))


def _errors(
    signal: Float[Array, "steps c s"], sizes: Float[Array, " c"], one: Float[Array, " s"]
) -> Float[Array, "rows s"]:
    """Return the changes of s that move one sample of one channel by its size."""
    scaled = as_rows(sizes.astype(signal.dtype)[None, :, None] * signal)
    return jnp.where(one[None] == 0, scaled, 0)


def _effect(errors: Float[Array, "rows s"], limits: Range) -> Array:
    """Return the most that these changes of s, of either sign, can do to each row."""
    return jnp.abs(limits.value @ errors.T).sum(axis=-1)


def _narrowed(limits: Range, margin: Array) -> Range:
    return Range(limits.value, limits.lower + margin, limits.upper - margin)
