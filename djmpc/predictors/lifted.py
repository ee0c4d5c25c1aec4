"""The Fundamental Lemma on lifted signals."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import (
    Values,
    all_finite,
    as_count,
    as_positive,
    finite_part,
    is_concrete,
    precise,
)
from djmpc.data import packing
from djmpc.data.scaling import Scaling
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.predictors.interface import Sizes, as_future_inputs, last_window, nan_if_failed
from djmpc.predictors.lifted_fit import LiftedData, Model, fit_model, mean_of
from djmpc.predictors.liftings import Lifting, OperatingPoint, Samples, on_each_row
from djmpc.solvers.linalg import solve_square
from djmpc.solvers.tolerances import COARSEST
from djmpc.status import Status, first_failure, require

_NEWTON_STEPS = 13
_NEWTON_ROUNDING = 100
"""How many times the model's blur a Newton step may be, and still be put down to rounding."""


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
        Shrinks the fit, relative to each feature's size: for kernels, networks and noisy data. At
        an operating point, sizes are measured from the log's mean.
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
        if min(packing.lengths(self.data)) <= self.lag:
            raise ValueError(
                f"An experiment has too few samples: each needs more than lag = {lag}."
            )

    def __check_init__(self) -> None:
        if not is_concrete(self):
            return
        with jax.ensure_compile_time_eval():
            _, status = self.fit()
            if status == Status.low_precision:
                raise ValueError(
                    f"LiftedHankel: {Status[status]} Or write the basis in deviations from the "
                    "operating point, such as (y - 300) ** 3 for y ** 3."
                )
            if status != Status.solved:
                raise ValueError(
                    f"LiftedHankel: {Status[status]} "
                    "It needs finite features, and more samples than features."
                )

    @property
    def sizes(self) -> Sizes:
        """The numbers of inputs and outputs, the lag and the horizon."""
        return Sizes.of(packing.representative(self.data), self.lag, self.horizon)

    @eqx.filter_jit
    @precise
    def fit(self) -> tuple[Model, Status]:
        """Return the map from the features to the next outputs and observables."""
        log = packing.joined(self.data)
        starts = packing.window_starts(packing.lengths(self.data), self.lag + 1)
        u = log.u
        fitted = log.y[starts + self.lag]
        scaling = Scaling.of_logs(self.data, u.dtype)
        away = jnp.any(scaling.shift != 0)
        point = OperatingPoint(u=mean_of(u), y=mean_of(self._with_observables(fitted)), away=away)
        data = self._lifted_data(log, starts, point)
        finite = all_finite((data.features, data.outputs))
        data = data._replace(features=finite_part(data.features), outputs=finite_part(data.outputs))
        model, status = fit_model(data, point, scaling.resolution, self.ridge, self.horizon)

        inputs_move = jnp.all(jnp.any(u != u[:1], axis=0))
        return model, first_failure(
            require(finite, Status.invalid_data), require(inputs_move, Status.not_exciting), status
        )

    @precise
    def rollout(
        self, model: Model, window: tuple[Array, Array], u: Float[Array, "horizon m"]
    ) -> Float[Array, "horizon p"]:
        """Return the outputs that follow `window` under `u`, for the `model` from `fit`."""
        u_past, y_past = window
        p = y_past.shape[1]
        inputs = jnp.vstack([u_past, u])
        measured = jnp.pad(y_past, ((0, self.horizon), (0, 0)), mode="edge")

        def advance(lifted_past: Array, step: Array) -> tuple[Array, Array]:
            present = self._next_output(
                model,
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
        model, status = self.fit()
        u_past, y_past = last_window(past, self.sizes)
        window = (u_past.astype(model.dtype), y_past.astype(model.dtype))
        return nan_if_failed(self.rollout(model, window, u.astype(model.dtype)), status)

    def _lifted_data(
        self, log: Trajectory, starts: np.ndarray, point: OperatingPoint
    ) -> LiftedData:
        """Return the features and the lifted output of each sample with a full window before it."""
        rows = starts[:, None] + np.arange(self.lag + 1)
        u = log.u[rows]
        y = self._with_observables(log.y)[rows]
        measured = log.y[rows]

        def features(u: Array, y: Array, measured: Array) -> Array:
            return self._features(Samples(u, y, measured, point))

        implicit = None
        if self.lifting.implicit:
            slopes = jax.vmap(jax.jacfwd(features, argnums=1))(u, y, measured)
            implicit = jnp.any(slopes[:, :, -1] != 0, axis=(0, 2))
        return LiftedData(jax.vmap(features)(u, y, measured), y[:, -1], implicit)

    def _next_output(
        self, model: Model, u: Array, lifted_past: Array, measured: Array
    ) -> Float[Array, " q"]:
        """Return the lifted output after `lifted_past`. `u` and `measured` are as in `Samples`."""

        def predicted(present: Array) -> Array:
            samples = Samples(u, jnp.vstack([lifted_past, present]), measured, model.point)
            return model.output(self._features(samples), present)

        if self.lifting.implicit:
            return _fixed_point(predicted, lifted_past[-1], model)
        return predicted(lifted_past[-1])  # The features do not use the present output.

    def _with_observables(self, y: Array) -> Array:
        if self.lifting.observables is None:
            return y
        return jnp.hstack([y, on_each_row(self.lifting.observables, y)])

    def _features(self, samples: Samples) -> Array:
        return jnp.ravel(jnp.asarray(self.lifting.features(samples))).astype(samples.u.dtype)


def _fixed_point(predicted: Callable[[Array], Array], start: Array, model: Model) -> Array:
    """Solve y = predicted(y) by Newton's method, with steps in spreads; NaN if that fails."""
    spread = model.spread

    def newton_step(y: Array, _: None) -> tuple[Array, Array]:
        slope = jax.jacfwd(predicted)(y) * spread[None] / spread[:, None]
        step = solve_square(jnp.eye(len(y), dtype=y.dtype) - slope, (predicted(y) - y) / spread)
        return y + spread * step, step

    y, steps = lax.scan(newton_step, start, length=_NEWTON_STEPS)
    tolerance = jnp.sqrt(jnp.finfo(y.dtype).eps) + _NEWTON_ROUNDING * model.blur
    size = 1 + jnp.abs((y - model.point.y) / spread).max()
    converged = jnp.abs(steps[-1]).max() < jnp.minimum(tolerance, COARSEST) * size
    return jnp.where(converged, y, jnp.nan)
