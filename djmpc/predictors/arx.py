"""A one-step predictor from the coefficients of a difference equation."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.arrays import Values, all_finite, as_finite, finite_part, is_concrete, per_channel
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.predictors.interface import Prediction, Predictor, Sizes
from djmpc.status import Status, require


class ARX(Predictor):
    """The model  y[t] = Σₖ coefficients[k] (u[t-k], y[t-k]),  for the signals less `centre`.

    `identify` fits one to a log. Its horizon is one step, which `Segmented` extends.

    Parameters
    ----------
    coefficients
        Of shape `(lag + 1, outputs, inputs + outputs)`. Entry 0 holds the feedthrough, and zeros
        for the outputs.
    centre
        A point of rest: a value for each input, then for each output.
    data
        The log that the model came from, if any. It tells the solver the signals' usual sizes.

    Examples
    --------
    y[t] = 0.1 u[t-1] + 0.9 y[t-1], over ten steps:

    >>> model = djmpc.ARX([[[0.0, 0.0]], [[0.1, 0.9]]])
    >>> djmpc.Segmented(model, horizon=10).sizes
    Sizes(inputs=1, outputs=1, lag=1, horizon=10)
    """

    coefficients: Float[Array, "taps p channels"]
    centre: Float[Array, " channels"]
    data: tuple[Trajectory, ...] | None
    lag: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)

    def __init__(
        self, coefficients: Values, *, centre: Values = 0.0, data: Data | None = None
    ) -> None:
        self.coefficients = as_finite(coefficients, "coefficients")
        shape = self.coefficients.shape
        if len(shape) != 3 or shape[0] < 2 or not 0 < shape[1] < shape[2]:
            raise ValueError(
                f"coefficients has shape {shape}. It must be (lag + 1, outputs, inputs + outputs), "
                "with a lag of at least 1."
            )
        taps, outputs, channels = shape
        self.centre = per_channel(as_finite(centre, "centre"), channels, "centre")
        self.data = None if data is None else experiments(data)
        self.lag = taps - 1
        self.horizon = 1
        if is_concrete(self.coefficients) and np.asarray(self.coefficients)[0, :, -outputs:].any():
            raise ValueError(
                "coefficients[0] makes the present outputs depend on themselves. "
                f"Set its last {outputs} columns to zero."
            )
        if self.data and Sizes.of(self.data[0], self.lag, 1) != self.sizes:
            raise ValueError("data has other numbers of inputs and outputs than coefficients.")

    @property
    def sizes(self) -> Sizes:
        taps, outputs, channels = self.coefficients.shape[-3:]
        return Sizes(inputs=channels - outputs, outputs=outputs, lag=taps - 1, horizon=1)

    def logged(self) -> tuple[Trajectory, ...]:
        return self.data or ()

    @property
    def excitation_needed(self) -> int:
        return 1

    @property
    def has_offset(self) -> bool:
        return True

    def prediction(self) -> Prediction:
        status = require(all_finite((self.coefficients, self.centre)), Status.invalid_data)
        gain = as_gain(finite_part(self.coefficients))
        return Prediction.of(gain, status, centre=finite_part(self.centre).astype(gain.dtype))


def as_gain(coefficients: Float[Array, "taps p channels"]) -> Float[Array, "p r"]:
    """Return the map from the regressor of one step to the outputs, with no constant."""
    _, p, channels = coefficients.shape
    oldest_first = coefficients[::-1].transpose(1, 0, 2)
    of_u = oldest_first[:, :, : channels - p].reshape(p, -1)
    of_y = oldest_first[:, :-1, channels - p :].reshape(p, -1)
    return jnp.hstack([jnp.zeros_like(of_u[:, :1]), of_u, of_y])


def as_coefficients(gain: Float[Array, "p r"], sizes: Sizes) -> Float[Array, "taps p channels"]:
    """Undo `as_gain`. A constant is dropped."""
    m, p, lag, _ = sizes
    of_u = gain[:, 1 : -lag * p].reshape(p, lag + 1, m)
    of_y = jnp.pad(gain[:, -lag * p :], ((0, 0), (0, p))).reshape(p, lag + 1, p)
    return jnp.concatenate([of_u, of_y], axis=2).transpose(1, 0, 2)[::-1]
