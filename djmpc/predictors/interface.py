"""What every predictor is: its sizes, its methods, and the record that it yields."""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from djmpc.arrays import Values, as_finite, is_concrete, precise
from djmpc.compilation import Jittable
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

    @classmethod
    def of(cls, experiment: Trajectory, lag: int, horizon: int) -> "Sizes":
        """Return the sizes with as many inputs and outputs as `experiment` has."""
        return cls(experiment.u.shape[-1], experiment.y.shape[-1], lag, horizon)

    @property
    def depth(self) -> int:
        """The length of a predicted trajectory, window included."""
        return self.lag + self.horizon

    def check(self) -> None:
        """Raise if the sizes are beyond the limit."""
        channels = self.inputs + self.outputs
        check_size(self.depth * channels, "(lag + horizon) × (inputs + outputs)")

    @property
    def regressors(self) -> int:
        """The length of r = (1, past inputs, future inputs, past outputs)."""
        return 1 + self.depth * self.inputs + self.lag * self.outputs

    @property
    def regressor_channels(self) -> Int[np.ndarray, " signals"]:
        """The channel, inputs first, of each entry of r after the constant."""
        inputs = np.tile(np.arange(self.inputs), self.depth)
        return np.append(inputs, np.tile(self.inputs + np.arange(self.outputs), self.lag))

    @property
    def future_inputs(self) -> slice:
        """Where the future inputs are in r."""
        return slice(1 + self.lag * self.inputs, 1 + self.depth * self.inputs)


class ExplicitPrice(eqx.Module):
    """For a z that cannot be eliminated: its price, in place of ‖z‖², and equalities on it."""

    root: Float[Array, "k z"]
    """The price is ‖root z‖² + Σ weights |z[absolute]|."""
    weights: Float[Array, " absolute"]
    bounds: Float[Array, " bounded"]
    """|z[bounded]| ≤ bounds."""
    of_r: Float[Array, "equalities r"]
    of_z: Float[Array, "equalities z"]
    names: tuple[str, ...] = eqx.field(static=True, default=())
    """What each entry of z belongs to."""
    absolute: tuple[int, ...] = eqx.field(static=True, default=())
    bounded: tuple[int, ...] = eqx.field(static=True, default=())
    curved: bool = eqx.field(static=True, default=False)
    """Whether an `absolute` entry is in `root`, or moves an output by the `spread`."""

    @classmethod
    def free(cls, gain: Array, spread: Array) -> "ExplicitPrice":
        """Return the price of a z that costs nothing."""
        nothing = jnp.zeros(0, gain.dtype)
        return cls(spread[:0], weights=nothing, bounds=nothing, of_r=gain[:0], of_z=spread[:0])

    def moved(self, move: Float[Array, " channels"], sizes: Sizes) -> "ExplicitPrice":
        """Return the price for signals less `move`."""
        return dataclasses.replace(self, of_r=_moved(self.of_r, move, sizes))


class ModelDoubt(eqx.Module):
    """The uncertainty of a one-step model, whose effect on the tracking cost is to be added."""

    response: Float[Array, "future_outputs future_outputs"]
    """From errors in the model's equation to the outputs."""
    noise: Float[Array, "p p"]
    leverage: Float[Array, "k r1"]
    """The error at a one-step regressor φ has the covariance ‖leverage φ‖² noise."""

    def moved(self, move: Float[Array, " channels"], sizes: Sizes) -> "ModelDoubt":
        """Return the doubt for signals less `move`."""
        leverage = _moved(self.leverage, move, sizes._replace(horizon=1))
        return dataclasses.replace(self, leverage=leverage)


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
    extra: ExplicitPrice | ModelDoubt | None
    centre: Float[Array, " channels"] | None = None
    """If given, r and y hold the signals less this: the inputs' centre, then the outputs'."""

    @classmethod
    def of(
        cls,
        gain: Array,
        status: Status,
        *,
        spread: Array | None = None,
        penalty: Array | None = None,
        window: Consistency | None = None,
        extra: ExplicitPrice | ModelDoubt | None = None,
        centre: Array | None = None,
    ) -> "Prediction":
        """Return the record, with what is not given left empty."""
        no_rows = gain[:0]
        if spread is None:
            spread = gain[:, :0]
        if penalty is None:
            penalty = no_rows
        if window is None:
            window = Consistency(no_rows, jnp.zeros_like(gain[0]))
        return cls(
            gain=gain,
            spread=spread,
            penalty=penalty,
            window=window,
            status=status,
            extra=extra,
            centre=centre,
        )

    @classmethod
    def blank(cls, sizes: Sizes, dtype: DTypeLike = float) -> "Prediction":
        """Return the prediction y = 0, for work that needs only the shapes."""
        gain = jnp.zeros((sizes.horizon * sizes.outputs, sizes.regressors), dtype)
        return cls.of(gain, Status.solved)

    def about(self, centre: Float[Array, " channels"], sizes: Sizes) -> "Prediction":
        """Rewrite the prediction for signals less `centre`. Only its constant terms change."""
        move = centre if self.centre is None else centre - self.centre
        move = move.astype(self.gain.dtype)
        y_move = jnp.tile(move[sizes.inputs :], sizes.horizon)
        return Prediction(
            gain=_moved(self.gain, move, sizes).at[:, 0].add(-y_move),
            spread=self.spread,
            penalty=_moved(self.penalty, move, sizes),
            window=Consistency(_moved(self.window.residual, move, sizes), self.window.size),
            status=self.status,
            extra=None if self.extra is None else self.extra.moved(move, sizes),
            centre=centre,
        )

    def uncentred(self, sizes: Sizes) -> "Prediction":
        """Rewrite the prediction for the signals as they are."""
        if self.centre is None:
            return self
        return dataclasses.replace(self.about(jnp.zeros_like(self.centre), sizes), centre=None)


def _moved(matrix: Float[Array, "rows r"], move: Array, sizes: Sizes) -> Float[Array, "rows r"]:
    """Rewrite a map on r for signals less `move`, which has an entry a channel."""
    return matrix.at[:, 0].add(matrix[:, 1:] @ move[sizes.regressor_channels])


class Predictor(Jittable):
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

    def as_stated(self) -> Prediction:
        """Like `prediction`, with α and the slacks left in if the predictor can do that."""
        return self.prediction()

    @property
    def wrappable(self) -> bool:
        """False if a predictor around it would lose something, such as its record's `extra`."""
        return True

    @property
    def strictly_convex(self) -> bool:
        """False if its price has a 1-norm."""
        return True

    def logged(self) -> tuple[Trajectory, ...]:
        """The experiments that the predictor was built from; none for a model."""
        return ()

    @property
    def excitation_needed(self) -> int:
        """The order of excitation that those must have, before adding the plant's order."""
        return self.lag + self.horizon

    @property
    def has_offset(self) -> bool:
        """Whether the plant is taken to have a constant term."""
        return False

    @property
    def rests_anywhere(self) -> bool:
        """Whether any constant signals are predicted to stay so, which gives integral action."""
        return False

    @property
    def averaging(self) -> Array | None:
        """If the window's oldest row is a running average, the weight of each sample in it."""
        return None

    @property
    def shortest_past(self) -> int:
        """The fewest rows from which a window is made. Its older rows repeat the first of them."""
        return self.lag

    def window(self, past: Trajectory) -> tuple[Array, Array]:
        """Return the last `lag` inputs and outputs of `past`, after checking its shape."""
        return last_window(past, self.sizes, self.shortest_past)

    @precise
    def predict(self, past: Trajectory, u_future: Values) -> Float[Array, "horizon p"]:
        """Return the outputs that follow `past` under the inputs `u_future`, `(horizon, m)`.

        A regularised predictor returns the outputs that cost it least. A window that does not
        quite fit exact data is fitted by least squares. Bad data raise an error; if they are
        traced the result is NaN, since it has no status to carry the failure.
        """
        regressor = self.regressor(past, u_future)
        prediction = checked_prediction(self)
        outputs = prediction.gain @ regressor.astype(prediction.gain.dtype)
        return nan_if_failed(outputs, prediction.status).reshape(self.horizon, -1)

    def regressor(self, past: Trajectory, u_future: Values) -> Float[Array, " r"]:
        """Return r = (1, past inputs, future inputs, past outputs)."""
        u_past, y_past = self.window(past)
        u = as_future_inputs(u_future, self.sizes)
        pieces = [jnp.ones(1), u_past, u, y_past]
        return jnp.concatenate([piece.astype(u_past.dtype).ravel() for piece in pieces])


def checked_prediction(predictor: Predictor) -> Prediction:
    """Return the predictor's uncentred record, or raise its failure if the values are concrete."""
    prediction = unchecked_prediction(predictor)
    if is_concrete(prediction.status) and not np.asarray(prediction.status == Status.solved):
        raise ValueError(f"{type(predictor).__name__}: {Status[prediction.status]}")
    return prediction


def last_window(past: Trajectory, sizes: Sizes, shortest: int | None = None) -> tuple[Array, Array]:
    """Return the last `lag` inputs and outputs of `past`, after checking its shape.

    A `past` of at least `shortest` rows is extended by its first row.
    """
    if not isinstance(past, Trajectory):
        raise ValueError("past must be a Trajectory: djmpc.Trajectory(u, y).")
    if (past.u.shape[1:], past.y.shape[1:]) != ((sizes.inputs,), (sizes.outputs,)):
        raise ValueError(
            f"past has u of shape {past.u.shape} and y of shape {past.y.shape}, but the predictor "
            f"has {sizes.inputs} inputs and {sizes.outputs} outputs. Time is the first axis."
        )
    if len(past) < (shortest or sizes.lag):
        raise ValueError(f"past has {len(past)} samples. Give at least lag = {sizes.lag}.")
    if len(past) < sizes.lag:
        before = (sizes.lag - len(past), 0), (0, 0)
        return jnp.pad(past.u, before, mode="edge"), jnp.pad(past.y, before, mode="edge")
    return past.u[-sizes.lag :], past.y[-sizes.lag :]


def as_future_inputs(u_future: Values, sizes: Sizes) -> Float[Array, "horizon m"]:
    """Convert the inputs over the horizon. Those of a plant with one input may be a vector."""
    u = as_finite(u_future, "u_future")
    shape = (sizes.horizon, sizes.inputs)
    single_input = sizes.inputs == 1 and u.shape == (sizes.horizon,)
    if u.shape != shape and not single_input:
        raise ValueError(
            f"u_future has shape {u.shape}, but must have (horizon, inputs) = {shape}."
        )
    return u.reshape(shape)


def nan_if_failed(values: Array, status: Status) -> Array:
    """Mark a failure in a result that has no status to carry it."""
    return jnp.where(status == Status.solved, values, jnp.nan)


@eqx.filter_jit
@precise
def unchecked_prediction(predictor: Predictor) -> Prediction:
    """Return the predictor's uncentred record, with any failure as its status."""
    return predictor.prediction().uncentred(predictor.sizes)
