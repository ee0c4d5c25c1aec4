"""Stage costs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_finite, is_concrete
from djmpc.predictors.interface import Sizes
from djmpc.problem.parts import Cost, Signals, Terms, weighted_square
from djmpc.problem.weights import (
    as_stage_weight,
    as_weight,
    check_each_step,
    check_shape,
    check_stage_shape,
    stacked,
    valid_stack,
    weight_matrix,
)
from djmpc.status import first_failure

_MOVE_WEIGHT = "The move weight"


class QuadraticCost(Cost):
    """The cost  Σ ‖y - yˢ‖²_Q + ‖u - uˢ‖²_R + 2 (y - yˢ)ᵀ cross (u - uˢ)  over the horizon.

    There is no factor ½.

    Parameters
    ----------
    Q, R
        Positive semidefinite weights for one step: a scalar, a diagonal or a full matrix, of
        which the symmetric part counts. Here they may also differ from step to step, as a stack of
        matrices `(horizon, c, c)` or of scalars `(horizon, 1, 1)`.
    cross
        A matrix `(p, m)`, or one a step. [[Q, cross], [crossᵀ, R]] must be positive semidefinite.
    Q_final
        In place of Q at the last step of the horizon. For a cost on the final state, see
        `TerminalSet`.

    Examples
    --------
    A discount over ten steps, and a heavy last output:

    >>> discount = 0.9 ** np.arange(10)[:, None, None]
    >>> discounted = djmpc.QuadraticCost(discount * np.diag([3.0, 1.0]), discount * 0.1)
    >>> arriving = djmpc.QuadraticCost(1.0, 0.1, Q_final=50.0)
    """

    Q: Array
    R: Array
    cross: Array | None
    Q_final: Array | None

    def __init__(
        self, Q: Values, R: Values, *, cross: Values | None = None, Q_final: Values | None = None
    ) -> None:
        self.Q = as_stage_weight(Q, "Q")
        self.R = as_stage_weight(R, "R")
        self.cross = None if cross is None else _as_cross(cross)
        self.Q_final = None if Q_final is None else as_weight(Q_final, "Q_final")
        if Q_final is not None and self.Q.ndim == 3:
            raise ValueError("Q has a weight for the last step already. Leave out Q_final.")
        if cross is not None and is_concrete(self):
            with jax.ensure_compile_time_eval():
                joint = self.joint_weights(self.least_sizes(), self.Q.dtype)
            check_each_step(joint, "[[Q, cross], [crossᵀ, R]]", "Shrink cross, or raise Q or R.")

    @property
    def output_weight_varies(self) -> bool:
        return np.ndim(self.Q) == 3 or self.Q_final is not None

    @property
    def varies(self) -> bool:
        """Whether any weight may differ from step to step."""
        return self.Q_final is not None or bool(self._stacks())

    def output_weight(self, outputs: int, dtype: DTypeLike) -> Array:
        mean = jnp.asarray(self.Q).mean(axis=0).squeeze() if np.ndim(self.Q) == 3 else self.Q
        Q, _ = weight_matrix(mean, outputs, "Q", dtype)
        return Q

    def terms(self, signals: Signals, own: Array) -> Terms:
        m, p, _, horizon = signals.sizes
        y_error = signals.y_future - signals.y_target
        u_error = signals.u_future - signals.u_target
        if self.varies or self.cross is not None:
            joint, status = valid_stack(self.joint_weights(signals.sizes, own.dtype))
            errors = jnp.concatenate([y_error, u_error], axis=1)
            return Terms([weighted_square(errors, joint)], status=status)
        check_stage_shape(self.Q, horizon, p, "Q")
        check_stage_shape(self.R, horizon, m, "R")
        Q, Q_status = weight_matrix(self.Q, p, "Q", own.dtype)
        R, R_status = weight_matrix(self.R, m, "R", own.dtype)
        costs = [weighted_square(y_error, Q), weighted_square(u_error, R)]
        return Terms(costs, status=first_failure(Q_status, R_status))

    def joint_weights(self, sizes: Sizes, dtype: DTypeLike) -> Float[Array, "horizon c c"]:
        """Return each step's matrix on the outputs and then the inputs, with unchecked values."""
        m, p, _, horizon = sizes
        cross = jnp.zeros((p, m)) if self.cross is None else jnp.asarray(self.cross)
        if cross.shape not in ((p, m), (horizon, p, m)):
            raise ValueError(
                f"cross has shape {cross.shape}. Give it a row for each output and a column for "
                f"each input, {(p, m)}, or such a matrix for each step, {(horizon, p, m)}."
            )
        cross = jnp.broadcast_to(cross.astype(dtype), (horizon, p, m))
        Q = stacked(self.Q, horizon, p, "Q", dtype)
        R = stacked(self.R, horizon, m, "R", dtype)
        if self.Q_final is not None:
            check_shape(self.Q_final, p, "Q_final")
            Q = Q.at[-1].set(stacked(self.Q_final, horizon, p, "Q_final", dtype)[-1])
        return jnp.block([[Q, cross], [cross.mT, R]])

    def least_sizes(self) -> Sizes:
        """Return sizes at which every weight of a cost with a cross term is in use."""
        assert self.cross is not None
        outputs, inputs = self.cross.shape[-2:]
        unstacked_steps = 1 if self.Q_final is None else 2
        horizon = max(map(len, self._stacks()), default=unstacked_steps)
        return Sizes(inputs, outputs, lag=0, horizon=horizon)

    def _stacks(self) -> list[Array]:
        weights = self.Q, self.R, self.cross
        return [weight for weight in weights if weight is not None and np.ndim(weight) == 3]


def _as_cross(value: Values) -> Array:
    cross = as_finite(value, "cross")
    if cross.ndim not in (2, 3) or cross.size == 0:
        raise ValueError(
            f"cross has shape {cross.shape}. Give a matrix with a row for each output and a column "
            "for each input, or such a matrix for each step."
        )
    return cross


class InputMoveCost(Cost):
    """The cost  Σ ‖u[k] - u[k-1]‖²_weight,  from the last applied input on.

    The weight has the forms of R in `QuadraticCost`, and may differ from step to step. Add the cost
    to another: `QuadraticCost(Q, R) + InputMoveCost(weight)`.
    """

    weight: Array

    def __init__(self, weight: Values) -> None:
        self.weight = as_stage_weight(weight, _MOVE_WEIGHT)

    def terms(self, signals: Signals, own: Array) -> Terms:
        inputs, _, _, horizon = signals.sizes
        check_stage_shape(self.weight, horizon, inputs, _MOVE_WEIGHT)
        if np.ndim(self.weight) == 3:
            stack = stacked(self.weight, horizon, inputs, _MOVE_WEIGHT, own.dtype)
            weight, status = valid_stack(stack)
        else:
            weight, status = weight_matrix(self.weight, inputs, _MOVE_WEIGHT, own.dtype)
        if signals.given:  # A disturbance's moves then add a constant, and sway no decision.
            given = np.isin(np.arange(inputs), signals.given)
            alike = np.broadcast_to(given[:, None] == given[None], weight.shape)
            weight = jnp.where(alike, weight, 0)
        return Terms([weighted_square(signals.moves, weight)], status=status)
