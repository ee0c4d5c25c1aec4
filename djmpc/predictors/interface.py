"""The record that every predictor yields."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_finite, is_concrete, precise
from djmpc.data.trajectory import Trajectory
from djmpc.solvers.reduction import Consistency
from djmpc.status import Status

MAX_SIZE = 4096
"""The longest vector that is condensed. Set-up holds some twenty dense squares of that size."""


def check_size(size: int, what: str) -> None:
    """Refuse a problem before it exhausts the memory."""
    if size > MAX_SIZE:
        raise ValueError(
            f"The problem is too large to condense: {what} is {size:,} and the limit is "
            f"{MAX_SIZE:,}. Shorten the horizon or the lag, or use fewer channels."
        )


class Sizes(NamedTuple):
    """The sizes of a prediction problem."""

    inputs: int
    outputs: int
    lag: int
    horizon: int

    @property
    def depth(self) -> int:
        """The length of a predicted trajectory, window included."""
        return self.lag + self.horizon

    def check(self) -> None:
        """Raise if the sizes are beyond the limit."""
        check_size(
            self.depth * (self.inputs + self.outputs), "(lag + horizon) × (inputs + outputs)"
        )

    @property
    def regressors(self) -> int:
        """The length of r = (1, past inputs, future inputs, past outputs)."""
        return 1 + self.depth * self.inputs + self.lag * self.outputs

    @property
    def future_inputs(self) -> slice:
        """Where the future inputs are in r."""
        return slice(1 + self.lag * self.inputs, 1 + self.depth * self.inputs)


class Prediction(eqx.Module):
    """Future outputs y = gain r + spread z, at the price ‖penalty r‖² + ‖z‖².

    r = (1, past inputs, future inputs, past outputs), each flattened by time. z is the freedom
    that a regularised scheme leaves to the optimiser; an exact predictor has none.
    """

    gain: Float[Array, "future_outputs r"]
    spread: Float[Array, "future_outputs z"]
    penalty: Float[Array, "rows r"]
    window: Consistency
    """Conditions on r that only involve the past."""
    status: Status

    @classmethod
    def of(
        cls,
        gain: Array,
        status: Status,
        *,
        spread: Array | None = None,
        penalty: Array | None = None,
        window: Consistency | None = None,
    ) -> "Prediction":
        """Return the record, with what is not given left empty."""
        no_rows = gain[:0]
        return cls(
            gain,
            gain[:, :0] if spread is None else spread,
            no_rows if penalty is None else penalty,
            Consistency(no_rows, jnp.zeros_like(gain[0])) if window is None else window,
            status,
        )


class Predictor(eqx.Module):
    """Predicts `horizon` outputs from the last `lag` samples and the future inputs."""

    lag: eqx.AbstractVar[int]
    horizon: eqx.AbstractVar[int]

    @property
    @abc.abstractmethod
    def sizes(self) -> Sizes:
        """The numbers of inputs and outputs, the lag and the horizon."""

    @abc.abstractmethod
    def prediction(self) -> Prediction:
        """Factorise the data or the model. It must be finite even if its status is a failure."""

    def predict(self, past: Trajectory, u_future: Values) -> Float[Array, "horizon p"]:
        """Return the outputs that follow `past` under the inputs `u_future`, `(horizon, m)`.

        A regularised predictor returns the outputs that cost it least. A window that does not
        quite fit exact data is fitted by least squares. Bad data raise an error; if they are
        traced the result is NaN, since it has no status to carry the failure.
        """
        outputs, status = _predict(self, self.regressor(past, u_future))
        if is_concrete(status) and not np.asarray(status == Status.solved):
            raise ValueError(Status[status])
        return outputs

    def regressor(self, past: Trajectory, u_future: Values) -> Float[Array, " r"]:
        """Return r = (1, past inputs, future inputs, past outputs)."""
        m, _, _, horizon = self.sizes
        u_past, y_past = last_window(past, self.sizes)
        u = as_finite(u_future, "u_future")
        if u.shape != (horizon, m) and (u.shape, m) != ((horizon,), 1):
            raise ValueError(
                f"u_future has shape {u.shape}, but must have (horizon, inputs) = {(horizon, m)}."
            )
        pieces = jnp.ones(1), u_past, u, y_past
        return jnp.concatenate([piece.astype(u_past.dtype).ravel() for piece in pieces])


def last_window(past: Trajectory, sizes: Sizes) -> tuple[Array, Array]:
    """Return the last `lag` inputs and outputs of `past`, after checking its shape."""
    if not isinstance(past, Trajectory):
        raise ValueError("past must be a Trajectory: djmpc.Trajectory(u, y).")
    if (past.u.shape[1:], past.y.shape[1:]) != ((sizes.inputs,), (sizes.outputs,)):
        raise ValueError(
            f"past has u of shape {past.u.shape} and y of shape {past.y.shape}, but the predictor "
            f"has {sizes.inputs} inputs and {sizes.outputs} outputs. Time is the first axis."
        )
    if len(past) < sizes.lag:
        raise ValueError(f"past has {len(past)} samples. Give at least lag = {sizes.lag}.")
    return past.u[-sizes.lag :], past.y[-sizes.lag :]


@eqx.filter_jit
@precise
def _predict(predictor: Predictor, regressor: Array) -> tuple[Array, Status]:
    prediction = predictor.prediction()
    outputs = prediction.gain @ regressor.astype(prediction.gain.dtype)
    outputs = jnp.where(prediction.status == Status.solved, outputs, jnp.nan)
    return outputs.reshape(predictor.horizon, -1), prediction.status
