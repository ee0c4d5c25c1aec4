"""The Fundamental Lemma on lifted signals."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import Values, all_finite, as_count, as_positive, is_concrete, precise
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.predictors.interface import Sizes, as_future_inputs, last_window, nan_if_failed
from djmpc.predictors.liftings import Lifting, Samples, on_each_row
from djmpc.predictors.regression import overdetermined, regress
from djmpc.solvers.linalg import row_norms, solve_square
from djmpc.status import Status, first_failure, require

_NEWTON_STEPS = 12
_LEAST_SIZE = 1e-30
"""Keeps a relative error finite where the signals are zero."""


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
        self.data = experiments(data)
        self.lifting = lifting
        self.ridge = as_positive(ridge, "ridge", or_zero=True)
        self.lag = as_count(lag, "lag")
        self.horizon = as_count(horizon, "horizon")
        if min(map(len, self.data)) <= self.lag:
            raise ValueError(
                f"An experiment has too few samples: each needs more than lag = {lag}."
            )

    def __check_init__(self) -> None:
        if not is_concrete(self):
            return
        with jax.ensure_compile_time_eval():
            _, status = self.fit()
            if status != Status.solved:
                raise ValueError(
                    f"LiftedHankel: {Status[status]} "
                    "It needs finite features, and more samples than features."
                )

    @property
    def sizes(self) -> Sizes:
        """The numbers of inputs and outputs, the lag and the horizon."""
        return Sizes.of(self.data[0], self.lag, self.horizon)

    @eqx.filter_jit
    @precise
    def fit(self) -> tuple[Float[Array, "q features"], Status]:
        """Return the map from the features to the next outputs and observables."""
        known, wanted = self._lifted_data()
        finite = all_finite((known, wanted))
        known = jnp.where(finite, known, 0).T
        wanted = jnp.where(finite, wanted, 0).T
        samples = known.shape[1]
        known, wanted = _with_ridge(known, wanted, self.ridge)
        gain, _, inverse = regress(known, wanted)

        rank = jnp.sum(known * inverse.T)
        inputs = jnp.vstack([experiment.u for experiment in self.data])
        inputs_move = jnp.all(row_norms(jnp.diff(inputs, axis=0).T) > 0)
        rich = inputs_move & ((self.ridge != 0) | overdetermined(rank, samples))
        status = first_failure(
            require(finite, Status.invalid_data), require(rich, Status.not_exciting)
        )
        return gain, status

    @precise
    def rollout(
        self, gain: Array, window: tuple[Array, Array], u: Float[Array, "horizon m"]
    ) -> Float[Array, "horizon p"]:
        """Return the outputs that follow `window` under `u`, for the `gain` from `fit`."""
        u_past, y_past = window
        p = y_past.shape[1]
        inputs = jnp.vstack([u_past, u])
        measured = jnp.pad(y_past, ((0, self.horizon), (0, 0)), mode="edge")

        def advance(lifted_past: Array, step: Array) -> tuple[Array, Array]:
            present = self._next_output(
                gain,
                u=lax.dynamic_slice_in_dim(inputs, step, self.lag + 1),
                lifted_past=lifted_past,
                measured=lax.dynamic_slice_in_dim(measured, step, self.lag + 1),
            )
            return jnp.vstack([lifted_past[1:], present]), present[:p]

        _, y = lax.scan(advance, self._with_observables(y_past), jnp.arange(self.horizon))
        return y

    def predict(self, past: Trajectory, u_future: Values) -> Float[Array, "horizon p"]:
        """Return the outputs that follow `past` under the inputs `u_future`, `(horizon, m)`."""
        u = as_future_inputs(u_future, self.sizes)
        gain, status = self.fit()
        u_past, y_past = last_window(past, self.sizes)
        window = (u_past.astype(gain.dtype), y_past.astype(gain.dtype))
        return nan_if_failed(self.rollout(gain, window, u.astype(gain.dtype)), status)

    def _lifted_data(self) -> tuple[Float[Array, "samples features"], Float[Array, "samples q"]]:
        """Return the features and the lifted output of each sample with a full window before it."""
        features = []
        outputs = []
        for experiment in self.data:
            lifted = self._with_observables(experiment.y)
            rows = np.arange(len(experiment) - self.lag)[:, None] + np.arange(self.lag + 1)
            samples = Samples(u=experiment.u[rows], y=lifted[rows], measured=experiment.y[rows])
            features.append(jax.vmap(self._features)(samples))
            outputs.append(lifted[self.lag :])
        return jnp.vstack(features), jnp.vstack(outputs)

    def _next_output(
        self, gain: Array, u: Array, lifted_past: Array, measured: Array
    ) -> Float[Array, " q"]:
        """Return the lifted output after `lifted_past`. `u` and `measured` are as in `Samples`."""

        def predicted(present: Array) -> Array:
            samples = Samples(u=u, y=jnp.vstack([lifted_past, present]), measured=measured)
            return gain @ self._features(samples)

        if self.lifting.implicit:
            return _fixed_point(predicted, lifted_past)
        return predicted(lifted_past[-1])  # The features do not use the present output.

    def _with_observables(self, y: Array) -> Array:
        if self.lifting.observables is None:
            return y
        return jnp.hstack([y, on_each_row(self.lifting.observables, y)])

    def _features(self, samples: Samples) -> Array:
        return jnp.append(self.lifting.features(samples), 1).astype(samples.u.dtype)


def _with_ridge(known: Array, wanted: Array, ridge: Array) -> tuple[Array, Array]:
    """Append a column for each feature, which pulls its gain to zero in proportion to its size."""
    unused = ridge == 0
    # The inner `where` keeps the root's derivative finite at zero.
    root = jnp.where(unused, 0, jnp.sqrt(jnp.where(unused, 1, ridge))).astype(known.dtype)
    size = jnp.sqrt(jnp.sum(known**2, axis=1) + jnp.finfo(known.dtype).tiny)
    return jnp.hstack([known, jnp.diag(root * size)]), jnp.pad(wanted, ((0, 0), (0, len(known))))


def _fixed_point(predicted: Callable[[Array], Array], past: Float[Array, "lag q"]) -> Array:
    """Solve y = predicted(y) by Newton's method from the last row of `past`; NaN if that fails."""

    def newton_step(y: Array, _: None) -> tuple[Array, None]:
        slope = jnp.eye(len(y), dtype=y.dtype) - jax.jacfwd(predicted)(y)
        return y + solve_square(slope, predicted(y) - y), None

    y, _ = lax.scan(newton_step, past[-1], length=_NEWTON_STEPS)
    size = jnp.abs(past).max() + jnp.abs(y).max() + _LEAST_SIZE
    error = jnp.abs(predicted(y) - y).max() / size
    return jnp.where(error < jnp.sqrt(jnp.finfo(y.dtype).eps), y, jnp.nan)
