"""A one-step predictor whose errors are forecast from its last ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.arrays import Values, all_finite, as_count, as_positive_each, per_channel
from djmpc.predictors.arx import as_coefficients, as_gain
from djmpc.predictors.derived import Wrapper
from djmpc.predictors.interface import Prediction, Predictor
from djmpc.solvers.linalg import cholesky, solve_lower
from djmpc.status import Status, first_failure, require


class NoiseModel(Wrapper):
    """Corrects a one-step predictor by the best linear forecast of its own error.

    The error is taken for the sum of white noise, an unknown constant, a random walk, and the
    effect of a random walk that adds to each input. The forecast uses the last `memory + 1`
    errors, as a Kalman filter on that window would. It leaves the response to the inputs as it is.
    A constant error is forecast exactly, so a loop that settles has no offset, on the same
    conditions as with `OffsetFree`.

    Without `load` and `drift` the forecast is the errors' mean: prediction on levels. With a large
    `drift`, or `memory=0`, it is the last error: prediction on increments.

    The window is `memory + 1` rows longer than the predictor's. An `MPC` accepts a shorter `past`,
    and takes the plant to have rested at its first row.

    Parameters
    ----------
    predictor
        With a horizon of 1, such as `ARX` or `SPC`. `Segmented` extends the result. The freedom
        that a regularised predictor leaves to the optimiser is dropped.
    noise
        The white noise's standard deviation: a scalar, or one an output.
    load, drift
        The standard deviation of the random walks' steps: a scalar, or one an input for `load` and
        one an output for `drift`. Larger ones reject loads faster, and pass on more noise.
    """

    noise: Array
    load: Array
    drift: Array
    memory: int = eqx.field(static=True)

    def __init__(
        self,
        predictor: Predictor,
        *,
        noise: Values,
        load: Values = 0.0,
        drift: Values = 0.0,
        memory: int = 60,
    ) -> None:
        super().__init__(predictor)
        if predictor.horizon != 1:
            raise ValueError(
                f"NoiseModel needs a predictor with horizon 1, but got {predictor.horizon}. "
                "Extend it afterwards: Segmented(NoiseModel(...), horizon=...)."
            )
        m, p, _, _ = predictor.sizes
        self.noise = per_channel(as_positive_each(noise, "noise"), p, "noise")
        self.load = per_channel(as_positive_each(load, "load", or_zero=True), m, "load")
        self.drift = per_channel(as_positive_each(drift, "drift", or_zero=True), p, "drift")
        self.memory = as_count(memory, "memory", 0)
        self.lag = predictor.lag + self.memory + 1
        self.sizes.check()

    @property
    def has_offset(self) -> bool:
        return True

    @property
    def shortest_past(self) -> int:
        return 1

    @property
    def rests_anywhere(self) -> bool:
        return True

    def prediction(self) -> Prediction:
        m, p, _, _ = self.sizes
        inner = self.predictor.prediction()
        dtype = inner.gain.dtype
        coefficients = as_coefficients(inner.gain, self.predictor.sizes)
        present_y = jnp.eye(p, m + p, m, dtype=dtype)
        # Each of these is a polynomial in the delay, which maps the signals to an error.
        error = (-coefficients).at[0].add(present_y)
        change = jnp.diff(jnp.pad(error, ((1, 1), (0, 0), (0, 0))), axis=0)

        valid = jnp.all(self.noise > 0) & jnp.all(self.load >= 0) & jnp.all(self.drift >= 0)
        valid &= all_finite((self.noise, self.load, self.drift))
        noise = jnp.where(valid, self.noise, 1).astype(dtype)
        load = jnp.where(valid, self.load, 0).astype(dtype)
        drift = jnp.where(valid, self.drift, 0).astype(dtype)
        of_loads = coefficients[:, :, :m] * (load[None] / noise[:, None])[None]
        covariances = _covariances_of_changes(of_loads, drift / noise, self.memory)
        whitening, definite = _whitening(covariances)
        in_units = whitening * (noise[:, None] / noise[None])[None]

        surprise = _product(in_units, change)
        status = first_failure(inner.status, require(valid & definite, Status.invalid_weight))
        return Prediction.of(as_gain(-surprise), status, centre=inner.centre)


def _covariances_of_changes(
    of_loads: Float[Array, "taps p m"], drift: Float[Array, " p"], memory: int
) -> Float[Array, "shifts p p"]:
    """Return E c[t + k] c[t]ᵀ for k up to `memory`. c is the error's change, over the noise."""
    taps = len(of_loads)
    shifts = np.arange(memory + 1)
    later = jnp.pad(of_loads, ((0, memory), (0, 0), (0, 0)))[shifts[:, None] + np.arange(taps)]
    from_loads = jnp.einsum("ktim,tjm->kij", later, of_loads)
    of_white_noise = np.select([shifts == 0, shifts == 1], [2, -1])
    from_noise = jnp.asarray(np.multiply.outer(of_white_noise, np.eye(len(drift))), drift.dtype)
    return (from_loads + from_noise).at[0].add(jnp.diag(drift**2))


def _whitening(covariances: Float[Array, "shifts p p"]) -> tuple[Array, Array]:
    """Return the filter that takes a signal's best forecast from it, and whether there is one.

    The forecast solves the Yule-Walker equations.
    """
    shifts, p, _ = covariances.shape
    memory = shifts - 1
    identity = jnp.eye(p, dtype=covariances.dtype)[None]
    if memory == 0:
        return identity, jnp.array(True)
    two_sided = jnp.concatenate([covariances[:0:-1].mT, covariances])
    distance = np.arange(memory) - np.arange(memory)[:, None]
    toeplitz = two_sided[memory + distance].transpose(0, 2, 1, 3).reshape(memory * p, -1)
    L, definite = cholesky(toeplitz)
    with_present = covariances[1:].mT.reshape(memory * p, p)
    forecast = solve_lower(L, solve_lower(L, with_present), transpose=True)
    return jnp.concatenate([identity, -forecast.reshape(memory, p, p).mT]), definite


def _product(left: Float[Array, "a i j"], right: Float[Array, "b j k"]) -> Float[Array, "c i k"]:
    """Multiply two polynomials with matrices for coefficients."""
    powers = np.add.outer(np.arange(len(left)), np.arange(len(right)))
    terms = jnp.einsum("aij,bjk->abik", left, right)
    flat = terms.reshape(powers.size, *terms.shape[2:])
    return jax.ops.segment_sum(flat, powers.ravel(), num_segments=powers.max() + 1)
