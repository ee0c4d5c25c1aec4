"""Prediction from a known model: the baseline that data-driven schemes are compared with."""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from djmpc.arrays import all_finite, as_count, is_concrete, nonzero, precise
from djmpc.data.excitation import rank_tolerance
from djmpc.predictors.interface import Prediction, Predictor, Sizes
from djmpc.solvers.linalg import pinv, row_norms
from djmpc.status import Status, first_failure, require


class LinearModel(Protocol):
    """The matrices of x⁺ = A x + B u, y = C x + D u, such as a `plants.LinearPlant`."""

    @property
    def A(self) -> Array: ...
    @property
    def B(self) -> Array: ...
    @property
    def C(self) -> Array: ...
    @property
    def D(self) -> Array: ...


class StateSpace(Predictor):
    """Model-based prediction:  x⁺ = A x + B u,  y = C x + D u.

    The state is reconstructed from the window by least squares, which is exact without noise.
    With C = I and D = 0 the cost and bounds act on the state, as in textbook MPC.

    Parameters
    ----------
    model
        A `plants.LinearPlant`.
    lag, horizon
        As for `NominalHankel`.
    """

    model: LinearModel
    lag: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)

    def __init__(self, model: LinearModel, *, lag: int, horizon: int) -> None:
        if not all(hasattr(model, name) for name in "ABCD"):
            raise ValueError("StateSpace needs a linear model: djmpc.plants.LinearPlant(A, B, C).")
        self.model = model
        self.lag, self.horizon = as_count(lag, "lag"), as_count(horizon, "horizon")

    def __check_init__(self) -> None:
        self.sizes.check()
        if is_concrete(self.model):
            with jax.ensure_compile_time_eval():
                if not np.asarray(_gain(self)[1]):
                    raise ValueError(
                        f"A window of lag = {self.lag} samples does not determine this model's "
                        f"outputs. Raise lag; {len(self.model.A)}, its order, is always enough."
                    )

    @property
    def sizes(self) -> Sizes:
        outputs, inputs = self.model.D.shape[-2:]
        return Sizes(inputs, outputs, self.lag, self.horizon)

    def prediction(self) -> Prediction:
        gain, determined = _gain(self)
        finite = all_finite(gain)
        status = first_failure(
            require(finite, Status.not_finite), require(determined, Status.inexact_data)
        )
        return Prediction.of(jnp.where(finite, gain, 0), status)


@eqx.filter_jit
@precise
def _gain(predictor: StateSpace) -> tuple[Array, Bool[Array, ""]]:
    model, (_, p, lag, _), depth = predictor.model, predictor.sizes, predictor.sizes.depth
    _, free = lax.scan(lambda row, _: (row @ model.A, row), model.C, length=depth)
    markov = jnp.concatenate([model.D[None], free[:-1] @ model.B, jnp.zeros_like(model.D)[None]])
    delay = np.subtract.outer(np.arange(depth), np.arange(depth))
    forced = markov[np.where(delay < 0, -1, delay)].transpose(0, 2, 1, 3).reshape(depth * p, -1)

    # Balance outputs and states, so that the rank does not depend on their units.
    outputs = jnp.ones(p, free.dtype)
    for _ in range(4):
        free = free / nonzero(row_norms(free[:lag].reshape(lag * p, -1).T))[None, None]
        norms = nonzero(row_norms(free.transpose(1, 0, 2)[:, :lag].reshape(p, -1)))
        free, outputs = free / norms[None, :, None], outputs * norms
    seen, wanted = jnp.split(free.reshape(depth * p, -1), [lag * p])
    scaled = wanted @ pinv(seen, rank_tolerance(free.dtype))
    misfit = row_norms(wanted - scaled @ seen).max()
    determined = misfit <= jnp.sqrt(jnp.finfo(free.dtype).eps) * row_norms(wanted).max()

    scale = jnp.tile(outputs, depth)
    from_outputs = scale[lag * p :, None] * scaled / scale[None, : lag * p]
    from_inputs = forced[lag * p :] - from_outputs @ forced[: lag * p]
    return jnp.hstack([jnp.zeros_like(from_inputs[:, :1]), from_inputs, from_outputs]), determined
