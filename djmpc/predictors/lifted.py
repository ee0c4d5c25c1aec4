"""The Fundamental Lemma on lifted signals."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import Values, all_finite, as_count, as_finite, as_positive, is_concrete, precise
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.predictors.interface import Sizes, last_window
from djmpc.predictors.liftings import Lifting, Samples
from djmpc.predictors.regression import regress
from djmpc.solvers.linalg import row_norms, solve_square
from djmpc.status import Status, first_failure, require

_NEWTON_STEPS = 12


class LiftedHankel(eqx.Module):
    """A predictor for `NonlinearMPC`: one step of the lemma on lifted data, applied repeatedly.

    The next output is Y α, for the shortest α with Φ α equal to the present features, where Φ holds
    the features of the data. On noise-free data of a plant in the lifting's class that is exact,
    and equals the prediction from the full-depth Hankel matrix.

    Parameters
    ----------
    data, lag, horizon
        As for `NominalHankel`.
    lifting
        From `djmpc.liftings`.
    ridge
        Shrinks the fit, relative to each feature's size: for kernels, networks and noisy data.
    """

    data: tuple[Trajectory, ...]
    lifting: Lifting
    ridge: Array
    lag: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)

    def __init__(
        self, data: Data, lifting: Lifting, *, lag: int, horizon: int, ridge: Values = 0.0
    ) -> None:
        if not isinstance(lifting, Lifting):
            raise ValueError(
                "lifting must come from djmpc.liftings, such as liftings.hammerstein(basis)."
            )
        self.data, self.lifting, self.ridge = (
            experiments(data),
            lifting,
            as_positive(ridge, "ridge", or_zero=True),
        )
        self.lag, self.horizon = as_count(lag, "lag"), as_count(horizon, "horizon")
        if min(map(len, self.data)) <= self.lag:
            raise ValueError(
                f"An experiment has too few samples: each needs more than lag = {lag}."
            )

    def __check_init__(self) -> None:
        if is_concrete(self):
            with jax.ensure_compile_time_eval():
                if (status := self.fit()[1]) != Status.solved:
                    raise ValueError(
                        f"LiftedHankel: {Status[status]} It needs finite features, and more "
                        "samples than features."
                    )

    @property
    def sizes(self) -> Sizes:
        """The numbers of inputs and outputs, the lag and the horizon."""
        return Sizes(self.data[0].u.shape[-1], self.data[0].y.shape[-1], self.lag, self.horizon)

    @eqx.filter_jit
    @precise
    def fit(self) -> tuple[Float[Array, "q features"], Status]:
        """Return the map from the features to the next outputs and observables."""
        features, wanted = [], []
        for item in self.data:
            z, rows = (
                self._observed(item.y),
                np.arange(len(item) - self.lag)[:, None] + np.arange(self.lag + 1),
            )
            features.append(jax.vmap(self._features)(Samples(item.u[rows], z[rows], item.y[rows])))
            wanted.append(z[self.lag :])
        finite = all_finite((features, wanted))
        known, wanted = (jnp.where(finite, jnp.vstack(rows), 0).T for rows in (features, wanted))
        samples, plain = known.shape[1], self.ridge == 0
        shrink = jnp.where(plain, 0, jnp.sqrt(jnp.where(plain, 1, self.ridge))).astype(known.dtype)
        size = jnp.sqrt(jnp.sum(known**2, axis=1) + jnp.finfo(known.dtype).tiny)
        known, wanted = (
            jnp.hstack([known, jnp.diag(shrink * size)]),
            jnp.pad(wanted, ((0, 0), (0, len(known)))),
        )
        gain, _, inverse = regress(known, wanted)
        rank = jnp.sum(known * inverse.T)
        moving = jnp.all(
            row_norms(jnp.diff(jnp.vstack([item.u for item in self.data]), axis=0).T) > 0
        )
        rich = moving & (~plain | (rank < samples - 0.5))
        return gain, first_failure(
            require(finite, Status.invalid_data), require(rich, Status.not_exciting)
        )

    @precise
    def rollout(
        self, gain: Array, window: tuple[Array, Array], u: Float[Array, "horizon m"]
    ) -> Float[Array, "horizon p"]:
        """Return the outputs that follow `window` under `u`, for the `gain` from `fit`."""
        u, y = jnp.vstack([window[0], u]), window[1]
        measured = jnp.pad(y, ((0, self.horizon), (0, 0)), mode="edge")

        def advance(z: Array, k: Array) -> tuple[Array, Array]:
            inputs, seen = (
                lax.dynamic_slice_in_dim(signal, k, self.lag + 1) for signal in (u, measured)
            )

            def predicted(now: Array) -> Array:
                return gain @ self._features(Samples(inputs, jnp.vstack([z, now]), seen))

            def newton(now: Array, _: None) -> tuple[Array, None]:
                slope = jnp.eye(len(now), dtype=now.dtype) - jax.jacfwd(predicted)(now)
                return now + solve_square(slope, predicted(now) - now), None

            now = predicted(z[-1])
            if self.lifting.implicit:
                now = lax.scan(newton, z[-1], length=_NEWTON_STEPS)[0]
                error = jnp.abs(predicted(now) - now).max() / (
                    jnp.abs(z).max() + jnp.abs(now).max() + 1e-30
                )
                now = jnp.where(error < jnp.sqrt(jnp.finfo(now.dtype).eps), now, jnp.nan)
            return jnp.vstack([z[1:], now]), now[: y.shape[1]]

        return lax.scan(advance, self._observed(y), jnp.arange(self.horizon))[1]

    def predict(self, past: Trajectory, u_future: Values) -> Float[Array, "horizon p"]:
        """Return the outputs that follow `past` under the inputs `u_future`, `(horizon, m)`."""
        u, shape = as_finite(u_future, "u_future"), (self.horizon, self.sizes.inputs)
        if u.shape != shape and (*u.shape, 1) != shape:
            raise ValueError(
                f"u_future has shape {u.shape}, but must have (horizon, inputs) = {shape}."
            )
        gain, status = self.fit()
        u_past, y_past = (signal.astype(gain.dtype) for signal in last_window(past, self.sizes))
        return jnp.where(
            status == Status.solved,
            self.rollout(gain, (u_past, y_past), u.reshape(shape).astype(gain.dtype)),
            jnp.nan,
        )

    def _observed(self, y: Array) -> Array:
        lift = self.lifting.observables
        return (
            y
            if lift is None
            else jnp.hstack([y, jax.vmap(lambda row: jnp.ravel(jnp.asarray(lift(row))))(y)])
        )

    def _features(self, samples: Samples) -> Array:
        return jnp.append(self.lifting.features(samples), 1).astype(samples.u.dtype)
