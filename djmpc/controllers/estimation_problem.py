"""The QP of a moving horizon estimator."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import (
    all_finite,
    finite_part,
    per_channel,
    precise,
)
from djmpc.controllers.origin import Origin
from djmpc.controllers.sensors import Sensors
from djmpc.data.hankel import hankel_factor
from djmpc.predictors.regression import regress
from djmpc.problem.weights import weight_matrix
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.bounds import ordered
from djmpc.solvers.interface import Affine, ParametricQP
from djmpc.status import Status, first_failure, require

if TYPE_CHECKING:
    from djmpc.controllers.estimation import MovingHorizonEstimator


class Problem(NamedTuple):
    """The factorised QP of a window. Its variable is the first state less the prior."""

    factors: Any
    model: Float[Array, "lag_times_n t"]
    """From θ = (1, prior, inputs, outputs) to the later states, if the first is the prior."""
    status: Status
    output: Float[Array, "p known"]
    """From (1, x, u) to the output of the same sample."""
    sensors: Sensors
    origin: Origin


def state_count(estimator: "MovingHorizonEstimator") -> int:
    """Return the length of x."""
    return estimator.states[0].shape[1]


@eqx.filter_jit
@precise
def factorise(estimator: "MovingHorizonEstimator") -> tuple[Problem, Any]:
    """Return the problem and a cold start."""
    n = state_count(estimator)
    outputs, states, data_status = _trajectories(estimator)
    hessian, linear, cost_status = _cost(estimator, outputs)
    lower, upper, bound_status = _bounds(estimator, states.dtype)

    # The measured outputs end θ, and the model's states do not depend on them.
    later_states = jnp.pad(states, ((0, 0), (0, len(outputs))))
    first_state = jnp.eye(n, later_states.shape[1], k=1, dtype=states.dtype)
    qp = ParametricQP(
        hessian=hessian,
        linear=linear,
        rows=_as_affine(jnp.vstack([first_state, later_states]), n),
        lower=lower,
        upper=upper,
        equalities=_as_affine(later_states[:0], n),
        outputs=_as_affine(later_states, n),
        differentiated=len(later_states),
    )
    factors, start = DEFAULT_SOLVER.factorise(qp)
    status = first_failure(data_status, cost_status, bound_status)
    problem = Problem(
        factors=factors,
        model=later_states,
        status=status,
        output=outputs[: estimator.sizes.outputs, : 1 + n + estimator.sizes.inputs],
        sensors=Sensors.of((), estimator.data, estimator.sizes, states.dtype),
        origin=Origin.of(estimator, states.dtype),
    )
    return problem, start


def _as_affine(rows: Array, n: int) -> Affine:
    """Extend rows on θ to the variable, which adds to the prior and so shares its columns."""
    return Affine(of_x=rows[:, 1 : 1 + n], of_theta=rows)


def _trajectories(estimator: "MovingHorizonEstimator") -> tuple[Array, Array, Status]:
    """Return the maps from (1, x₀, inputs) to the window's outputs and to its later states."""
    m, p, lag, _ = estimator.sizes
    n = state_count(estimator)
    dtype = estimator.data[0].y.dtype
    logs = [
        [signal.astype(dtype) for signal in (x[:-1], log.u[:-1], log.y[:-1], x[1:])]
        for log, x in zip(estimator.data, estimator.states, strict=True)
    ]
    factor = hankel_factor(jax.tree.map(finite_part, logs), lag, affine=estimator.affine)
    constants = 1 if estimator.affine else 0
    ends = np.cumsum([constants + n, (lag - 1) * n, lag * m])
    first_state, _, inputs, wanted = jnp.split(factor, ends)
    known = jnp.vstack([first_state, inputs])
    gain, _, inverse = regress(known, wanted)
    if not estimator.affine:
        gain = jnp.pad(gain, ((0, 0), (1, 0)))
    outputs, states = jnp.split(gain, [lag * p])

    rank = jnp.sum(known * inverse.T)
    status = first_failure(
        require(all_finite(logs), Status.invalid_data),
        require(rank > len(known) - 0.5, Status.not_exciting),
    )
    return outputs, states, status


def _cost(estimator: "MovingHorizonEstimator", outputs: Array) -> tuple[Array, Array, Status]:
    """Return the QP's Hessian and linear term, given the map to the window's outputs."""
    _, p, lag, _ = estimator.sizes
    n = state_count(estimator)
    dtype = outputs.dtype
    Q, Q_status = weight_matrix(estimator.Q, p, "Q", dtype)
    P, P_status = weight_matrix(estimator.P, n, "P", dtype)
    discount = estimator.discount.astype(dtype)
    usable = (discount > 0) & (discount <= 1)
    ages = np.arange(lag, -1, -1, dtype=dtype)  # The prior's, then each output's.
    fading = jnp.where(usable, discount, 1) ** ages

    misfit = _as_affine(jnp.hstack([outputs, -jnp.eye(lag * p, dtype=dtype)]), n)
    weighted = misfit.of_x.T @ jnp.kron(jnp.diag(fading[1:]), Q)
    hessian = weighted @ misfit.of_x + fading[0] * P
    linear = weighted @ misfit.of_theta
    status = first_failure(Q_status, P_status, require(usable, Status.invalid_weight))
    return hessian, linear, status


def _bounds(estimator: "MovingHorizonEstimator", dtype: DTypeLike) -> tuple[Array, Array, Status]:
    """Return the bounds on all states of a window. A pair that is out of order is left open."""
    n = state_count(estimator)
    samples = estimator.lag + 1
    name = "A bound on the states"
    lower = jnp.tile(per_channel(estimator.lower.astype(dtype), n, name), samples)
    upper = jnp.tile(per_channel(estimator.upper.astype(dtype), n, name), samples)
    valid = ordered(lower, upper)
    lower = jnp.where(valid, lower, -jnp.inf)
    upper = jnp.where(valid, upper, jnp.inf)
    return lower, upper, require(valid.all(), Status.invalid_bounds)
