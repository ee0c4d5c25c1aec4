"""Terminal ingredients: what the end of a plan must satisfy, and what it costs."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_finite, as_floats, per_channel
from djmpc.problem.parts import Range, Signals, Terminal, Terms, as_rows, weighted_square
from djmpc.problem.weights import as_weight, weight_matrix
from djmpc.solvers.bounds import check_ordered
from djmpc.status import Status, first_failure


class TerminalEquality(Terminal):
    """The last `lag` inputs and outputs of the plan equal the reference.

    That fixes the plant's state at the end of the horizon. The reference must be an equilibrium
    that can be reached within the horizon.
    """

    def terms(self, signals: Signals, own: Array) -> Terms:
        return Terms(zeros=[_final_error(signals, signals.sizes.lag, "TerminalEquality")])


class ArtificialEquilibrium(Terminal):
    """The plan ends at an equilibrium (uᵃ, yᵃ) of its own choice, over the last `lag + 1` steps.

    The stage cost refers to that equilibrium, and  ‖yᵃ - yˢ‖²_S + ‖uᵃ - uˢ‖²_T  draws it to the
    reference. The reference need not be an equilibrium or reachable, may leave out u, and may
    change at any time without making the problem infeasible. The equilibrium is the last row of
    the plan, so a last row of `InputBounds` bounds it.

    Parameters
    ----------
    S, T
        Weights as for `QuadraticCost`.
    """

    S: Array
    T: Array

    def __init__(self, S: Values, T: Values = 0.0) -> None:
        self.S = as_weight(S, "S")
        self.T = as_weight(T, "T")

    def needs_input_reference(self) -> bool:
        return False

    def retarget(self, signals: Signals) -> Signals:
        return signals._replace(
            u_target=jnp.broadcast_to(signals.u[-1], signals.u_target.shape),
            y_target=jnp.broadcast_to(signals.y[-1], signals.y_target.shape),
        )

    def terms(self, signals: Signals, own: Array) -> Terms:
        m, p, lag, _ = signals.sizes
        S, S_status = weight_matrix(self.S, p, "S", own.dtype)
        T, T_status = weight_matrix(self.T, m, "T", own.dtype)
        costs = [
            weighted_square(signals.y[-1] - signals.y_reference[-1], S),
            weighted_square(signals.u[-1] - signals.u_reference[-1], T),
        ]
        zeros = [_final_error(signals, lag + 1, "ArtificialEquilibrium")]
        return Terms(costs, zeros=zeros, status=first_failure(S_status, T_status))


class TerminalSet(Terminal):
    """A cost  ‖ξ - ξˢ‖²_P  and a polytope  lower ≤ F ξ ≤ upper  on the final extended state.

    ξ holds the last `lag` inputs and then the last `lag` outputs, oldest first, and ξˢ those of
    the reference. `design_terminal` computes all of it from data. Either piece may be left out.
    """

    P: Array | None
    F: Float[Array, "rows state"] | None
    lower: Array
    upper: Array

    def __init__(
        self,
        P: Values | None = None,
        F: Values | None = None,
        lower: Values = -jnp.inf,
        upper: Values = jnp.inf,
    ) -> None:
        self.P = None if P is None else as_weight(P, "P")
        self.F = None if F is None else as_finite(F, "F")
        self.lower = as_floats(lower, "lower")
        self.upper = as_floats(upper, "upper")
        check_ordered(self.lower, self.upper, "TerminalSet")

    def needs_input_reference(self) -> bool:
        return self.P is not None

    def terms(self, signals: Signals, own: Array) -> Terms:
        state = signals.state(signals.sizes.horizon)
        costs = []
        status = Status.solved
        if self.P is not None:
            P, status = weight_matrix(self.P, len(state), "P", own.dtype)
            costs.append(weighted_square(state - _final_target(signals), P))
        ranges = []
        if self.F is not None:
            ranges.append(self._polytope(self.F.astype(own.dtype), state))
        return Terms(costs, ranges, status=status)

    def _polytope(self, F: Array, state: Float[Array, "state s"]) -> Range:
        if F.shape[1:] != (len(state),):
            raise ValueError(
                f"F has shape {F.shape}, but the extended state has {len(state)} entries. "
                "Design the set for this lag."
            )
        lower = per_channel(self.lower, len(F), "A bound of the set")
        upper = per_channel(self.upper, len(F), "A bound of the set")
        return Range(F @ state, lower, upper)


def _final_target(signals: Signals) -> Float[Array, "state s"]:
    """Return ξˢ. If the lag is longer than the horizon, the first target fills the gap."""
    _, _, lag, horizon = signals.sizes
    steps = jnp.maximum(jnp.arange(-lag, 0) + horizon, 0)
    return as_rows(signals.u_target[steps], signals.y_target[steps])


def _final_error(signals: Signals, steps: int, name: str) -> Float[Array, "rows s"]:
    """Return how far the last `steps` inputs and outputs are from their targets."""
    if steps > signals.sizes.horizon:
        raise ValueError(
            f"{name} fixes the last {steps} steps, which is longer than the horizon of "
            f"{signals.sizes.horizon}. Lengthen the horizon or lower the lag."
        )
    u_error = signals.u[-steps:] - signals.u_target[-steps:]
    y_error = signals.y[-steps:] - signals.y_target[-steps:]
    return as_rows(u_error, y_error)
