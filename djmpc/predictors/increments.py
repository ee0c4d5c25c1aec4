"""Prediction of the changes from sample to sample, which gives integral action."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from djmpc.arrays import as_count, finite_part
from djmpc.data import packing
from djmpc.data.scaling import all_samples
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.predictors.derived import Derived
from djmpc.predictors.from_data import require_free_inputs
from djmpc.predictors.interface import Prediction, Sizes
from djmpc.predictors.spc import SPC


class Increments(Derived):
    """`SPC` on the differences Δu and Δy:  y[t + k] = y[t - 1] + Δy[t] + … + Δy[t + k].

    Differences hold no operating point and little of a slow drift, so neither disturbs the fit,
    and each experiment may have its own. At rest the prediction is exact, so a loop that settles
    has no offset, on the same conditions as with `OffsetFree`. Differences magnify measurement
    noise: with much of it, lengthen the lag or use `NoiseModel`.

    `Segmented(Increments(data, lag=lag, horizon=1), horizon=N)` is the predictor of generalised
    predictive control (Clarke et al., 1987).

    Parameters
    ----------
    data, horizon
        As for `SPC`.
    lag
        The rows of the window, which holds `lag - 1` differences. It must exceed the plant's lag.

    Examples
    --------
    >>> u = np.random.default_rng(0).normal(size=30)
    >>> data = djmpc.Trajectory(u, 2 * u + 50)
    >>> rest = djmpc.Trajectory([0.0, 0.0], [7.0, 7.0])
    >>> print(djmpc.Increments(data, lag=2, horizon=1).predict(rest, [0.0]).round(3))
    [[7.]]
    """

    data: Trajectory | tuple[Trajectory, ...]
    lag: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)

    def __init__(self, data: Data, *, lag: int, horizon: int) -> None:
        self.data = data if isinstance(data, Trajectory) else experiments(data)
        self.lag = as_count(lag, "lag", 2)
        self.horizon = as_count(horizon, "horizon")

    def __check_init__(self) -> None:
        try:
            require_free_inputs(self.inner)
        except ValueError as error:
            raise ValueError(f"In the log's differences, with lag - 1 of them: {error}") from None
        self.sizes.check()

    @property
    def inner(self) -> SPC:
        # It is not stored, so that the data are the only leaves and carry the whole derivative.
        return SPC(_differences(self.logged()), lag=self.lag - 1, horizon=self.horizon)

    @property
    def sizes(self) -> Sizes:
        return Sizes.of(packing.representative(self.logged()), self.lag, self.horizon)

    def logged(self) -> tuple[Trajectory, ...]:
        return experiments(self.data)

    @property
    def excitation_needed(self) -> int:
        return self.lag + self.horizon - 1

    @property
    def has_offset(self) -> bool:
        return True

    @property
    def rests_anywhere(self) -> bool:
        return True

    def prediction(self) -> Prediction:
        m, p, lag, horizon = self.sizes
        inner = self.inner.prediction()
        dtype = inner.gain.dtype
        # Two maps on r: to the inner predictor's r, and to the last measured outputs.
        to_differences = block_diag(0, _differencing(lag + horizon, m), _differencing(lag, p))
        last_y = jnp.eye(p, self.sizes.regressors, self.sizes.regressors - p, dtype=dtype)
        changes = (inner.gain @ jnp.asarray(to_differences, dtype)).reshape(horizon, p, -1)
        gain = (last_y[None] + jnp.cumsum(changes, axis=0)).reshape(horizon * p, -1)
        return Prediction.of(gain, inner.status, centre=self._centre(dtype))

    def _centre(self, dtype: DTypeLike) -> Float[Array, " channels"]:
        """Return the log's mean. Any centre predicts the same, but a near one keeps more digits."""
        signals = all_samples(self.logged(), dtype)
        return jax.lax.stop_gradient(finite_part(signals).mean(axis=0))


def _differences(logs: tuple[Trajectory, ...]) -> tuple[Trajectory, ...]:
    lengths = packing.lengths(logs)
    earlier = packing.window_starts(lengths, 2)

    def differences(signal: Array) -> Array:
        return jnp.diff(signal, axis=-2)[..., earlier, :]

    # Concrete data stay concrete under `jit`, so that `SPC` can check them.
    with jax.ensure_compile_time_eval():
        log = jax.tree.map(differences, packing.joined(logs))
    return packing.cut(log, [length - 1 for length in lengths])


def _differencing(samples: int, channels: int) -> np.ndarray:
    """Return the map from a flattened signal to its changes from sample to sample."""
    return np.kron(np.diff(np.eye(samples), axis=0), np.eye(channels))
