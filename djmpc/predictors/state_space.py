"""Prediction from a known model: the baseline that data-driven schemes are compared with."""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from djmpc.arrays import all_finite, as_count, finite_part, is_concrete, nonzero, precise
from djmpc.data.excitation import rank_tolerance
from djmpc.predictors.interface import Prediction, Predictor, Sizes
from djmpc.predictors.toeplitz import block_toeplitz
from djmpc.solvers.linalg import pinv, row_norms
from djmpc.status import Status, first_failure, require

_BALANCING_PASSES = 4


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
        self.lag = as_count(lag, "lag")
        self.horizon = as_count(horizon, "horizon")

    def __check_init__(self) -> None:
        self.sizes.check()
        if not is_concrete(self.model):
            return
        with jax.ensure_compile_time_eval():
            _, determined = _gain(self)
        if not np.asarray(determined):
            raise ValueError(
                f"A window of lag = {self.lag} samples does not determine this model's outputs. "
                f"Raise lag; {len(self.model.A)}, its order, is always enough."
            )

    @property
    def sizes(self) -> Sizes:
        outputs, inputs = self.model.D.shape[-2:]
        return Sizes(inputs, outputs, self.lag, self.horizon)

    def prediction(self) -> Prediction:
        gain, determined = _gain(self)
        finite = all_finite([gain, *(getattr(self.model, name) for name in "ABCD")])
        status = first_failure(
            require(finite, Status.not_finite), require(determined, Status.inexact_data)
        )
        return Prediction.of(jnp.where(finite, gain, 0), status)


@eqx.filter_jit
@precise
def _gain(predictor: StateSpace) -> tuple[Array, Bool[Array, ""]]:
    """Return the map from r to the future outputs, and whether a window determines them."""
    A, B, C, D = (finite_part(getattr(predictor.model, name)) for name in "ABCD")
    sizes = predictor.sizes
    _, free = lax.scan(lambda block, _: (block @ A, block), C, length=sizes.depth)
    markov = jnp.concatenate([D[None], free[:-1] @ B])
    forced = block_toeplitz(markov, sizes.depth)

    past = sizes.lag * sizes.outputs
    from_outputs, determined = _continue_free_response(free, sizes.lag)
    from_inputs = forced[past:] - from_outputs @ forced[:past]
    no_offset = jnp.zeros_like(from_inputs[:, :1])
    return jnp.hstack([no_offset, from_inputs, from_outputs]), determined


def _continue_free_response(
    free: Float[Array, "depth p n"], lag: int
) -> tuple[Array, Bool[Array, ""]]:
    """Return the map from the first `lag` of the blocks C Aᵏ to the rest, and if it is exact."""
    depth, p, states = free.shape
    past = lag * p
    if states == 0:
        return jnp.zeros((depth * p - past, past), free.dtype), jnp.array(True)

    balanced, output_scale = _balance(free, lag)
    known, wanted = jnp.split(balanced.reshape(depth * p, -1), [past])
    gain = wanted @ pinv(known, rank_tolerance(free.dtype))
    misfit = row_norms(wanted - gain @ known).max()
    exact = misfit <= jnp.sqrt(jnp.finfo(free.dtype).eps) * row_norms(wanted).max()

    scale = jnp.tile(output_scale, depth)
    return scale[past:, None] * gain / scale[None, :past], exact


def _balance(free: Float[Array, "depth p n"], lag: int) -> tuple[Array, Float[Array, " p"]]:
    """Scale outputs and states, so that the rank does not depend on their units.

    Return the scaled blocks, and what each output was divided by.
    """
    p = free.shape[1]
    output_scale = jnp.ones(p, free.dtype)
    for _ in range(_BALANCING_PASSES):
        state_norms = nonzero(row_norms(free[:lag].reshape(lag * p, -1).T))
        free = free / state_norms[None, None]
        output_norms = nonzero(row_norms(free.transpose(1, 0, 2)[:, :lag].reshape(p, -1)))
        free = free / output_norms[None, :, None]
        output_scale = output_scale * output_norms
    return free, output_scale
