"""The QP of a moving horizon estimator."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from djmpc.arrays import (
    all_finite,
    finite_part,
    nonzero,
    per_channel,
    precise,
)
from djmpc.controllers.origin import Origin
from djmpc.controllers.sensors import Sensors
from djmpc.data.excitation import rank_tolerance
from djmpc.data.hankel import hankel_factor
from djmpc.data.scaling import Scaling
from djmpc.predictors.regression import regress
from djmpc.problem.weights import weight_matrix
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.bounds import ordered
from djmpc.solvers.interface import Affine, ParametricQP, Units
from djmpc.solvers.linalg import row_norms
from djmpc.solvers.tolerances import COARSEST
from djmpc.status import Status, first_failure, require

if TYPE_CHECKING:
    from djmpc.controllers.estimation import MovingHorizonEstimator


class Problem(NamedTuple):
    """The factorised QP of a window. Its variable is the first state less the prior.

    All its maps are between deviations from the operating point.
    """

    factors: Any
    shift: Float[Array, " t"]
    """The operating point, as what to subtract from θ."""
    model: Float[Array, "lag_times_n t"]
    """From θ = (1, prior, inputs, outputs) to the later states, if the first is the prior."""
    status: Status
    output: Float[Array, "p known"]
    """From (1, x, u) to the output of the same sample."""
    sensors: Sensors
    origin: Origin

    def first_output(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " p"]:
        """Return the output of a sample with this state and input."""
        p, known = self.output.shape
        deviation = jnp.concatenate([jnp.ones(1, u.dtype), x, u]) - self.shift[:known]
        return self.shift[-p:] + self.output @ deviation


class _Channels(NamedTuple):
    """The channel of each entry of some vectors, among the states, the inputs and the outputs."""

    state: Int[np.ndarray, " n"]
    known: Int[np.ndarray, " known"]
    """Of the first state and the inputs."""
    outputs: Int[np.ndarray, " lag_times_p"]
    later_states: Int[np.ndarray, " lag_times_n"]

    @classmethod
    def of(cls, estimator: "MovingHorizonEstimator") -> "_Channels":
        m, p, lag, _ = estimator.sizes
        n = state_count(estimator)
        x, u, y = np.split(np.arange(n + m + p), [n, n + m])
        return cls(x, np.append(x, np.tile(u, lag)), np.tile(y, lag), np.tile(x, lag))


def state_count(estimator: "MovingHorizonEstimator") -> int:
    """Return the length of x."""
    return estimator.states[0].shape[1]


@eqx.filter_jit
@precise
def factorise(estimator: "MovingHorizonEstimator") -> tuple[Problem, Any]:
    """Return the problem and a cold start."""
    n = state_count(estimator)
    channels = _Channels.of(estimator)
    scaling = _scaling(estimator)
    outputs, states, data_status = _trajectories(estimator, scaling)
    hessian, linear, cost_status = _cost(estimator, outputs)
    lower, upper, bound_status = _bounds(estimator, states.dtype)

    # The measured outputs end θ, and the model's states do not depend on them.
    later_states = jnp.pad(states, ((0, 0), (0, len(outputs))))
    first_state = jnp.eye(n, later_states.shape[1], k=1, dtype=states.dtype)
    levels = jnp.tile(scaling.shift[channels.state], estimator.lag + 1)
    of_theta = scaling.take(np.append(channels.known, channels.outputs))
    qp = ParametricQP(
        hessian=hessian,
        linear=linear,
        rows=_as_affine(jnp.vstack([first_state, later_states]), n),
        lower=lower - levels,
        upper=upper - levels,
        equalities=_as_affine(later_states[:0], n),
        outputs=_as_affine(later_states, n),
        differentiated=len(later_states),
        units=_units(hessian, scaling.take(channels.state), of_theta),
    )
    factors, start = DEFAULT_SOLVER.factorise(qp)
    status = first_failure(data_status, cost_status, bound_status)
    problem = Problem(
        factors=factors,
        shift=jnp.pad(of_theta.shift, (1, 0)),
        model=later_states,
        status=status,
        output=_with_input_held(outputs[: estimator.sizes.outputs], n, estimator.lag),
        sensors=Sensors.of((), estimator.data, estimator.sizes, states.dtype),
        origin=Origin.of(estimator, states.dtype),
    )
    return problem, start


def _as_affine(rows: Array, n: int) -> Affine:
    """Extend rows on θ to the variable, which adds to the prior and so shares its columns."""
    return Affine(of_x=rows[:, 1 : 1 + n], of_theta=rows)


def _with_input_held(rows: Array, n: int, lag: int) -> Array:
    """Turn rows on (1, x₀, inputs) into rows on (1, x₀, u). Noise gives later inputs a weight."""
    on_state, on_inputs = jnp.split(rows, [1 + n], axis=1)
    return jnp.hstack([on_state, on_inputs.reshape(len(rows), lag, -1).sum(axis=1)])


def _scaling(estimator: "MovingHorizonEstimator") -> Scaling:
    """Return the scaling of the states, the inputs and the outputs."""
    pairs = zip(estimator.data, estimator.states, strict=True)
    samples = jnp.vstack([jnp.hstack([x, log.u, log.y]) for log, x in pairs])
    return Scaling.of(samples.astype(estimator.data[0].y.dtype))


def _units(hessian: Array, of_state: Scaling, of_theta: Scaling) -> Units:
    curvature = lax.stop_gradient(hessian) * jnp.outer(of_state.spread, of_state.spread)
    cost = nonzero(jnp.abs(curvature).max())
    return Units(
        x=of_state.spread,
        theta=jnp.pad(of_theta.spread, (1, 0)),
        cost=cost,
        level=jnp.pad(of_theta.shift, (1, 0)),
    )


def _trajectories(
    estimator: "MovingHorizonEstimator", scaling: Scaling
) -> tuple[Array, Array, Status]:
    """Return the maps from (1, x₀, inputs) to the window's outputs and to its later states."""
    channels = _Channels.of(estimator)
    of_known = scaling.take(channels.known)
    of_wanted = scaling.take(np.append(channels.outputs, channels.later_states))
    known, wanted = _regression_rows(estimator, scaling)
    gain, _, inverse = regress(known, wanted, scaling.resolution if estimator.affine else 0.0)
    if not estimator.affine:
        at_shift = gain @ of_known.shift - of_wanted.shift
        # The level multiplies the gain's rounding. One step of refinement takes that out again.
        at_shift += (wanted - gain @ known) @ (inverse @ of_known.shift)
        gain = jnp.hstack([at_shift[:, None], gain])
    outputs, states = jnp.split(gain, [len(channels.outputs)])

    spanned = jnp.sum(known * inverse.T) > len(known) - 0.5
    eps = jnp.finfo(gain.dtype).eps
    blur = row_norms(gain[:, 1:] * (eps * of_known.shift)[None]) / of_wanted.spread
    resolved = ~(jnp.maximum(scaling.resolution, blur.max()) > COARSEST)
    if not estimator.affine:  # Rows that are not centred hide their movement behind their level.
        hidden = rank_tolerance(gain.dtype) * len(known) ** 0.5 * scaling.resolution / eps
        resolved &= spanned | (hidden <= COARSEST)
    status = first_failure(
        require(all_finite((estimator.data, estimator.states)), Status.invalid_data),
        require(resolved, Status.low_precision),
        require(spanned, Status.not_exciting),
    )
    return outputs, states, status


def _regression_rows(estimator: "MovingHorizonEstimator", scaling: Scaling) -> tuple[Array, Array]:
    """Return the Hankel rows of the first state and the inputs, and those of what follows them.

    If the estimator is affine they are of deviations, and begin with a row of ones.
    """
    m, _, lag, _ = estimator.sizes
    n = state_count(estimator)
    shift = scaling.shift if estimator.affine else jnp.zeros_like(scaling.shift)
    shifts = jnp.split(shift[None], [n, n + m], axis=1)
    logs = []
    for log, states in zip(estimator.data, estimator.states, strict=True):
        signals = zip((states, log.u, log.y), shifts, strict=True)
        x, u, y = (finite_part(signal.astype(shift.dtype) - level) for signal, level in signals)
        logs.append([x[:-1], u[:-1], y[:-1], x[1:]])
    factor = hankel_factor(logs, lag, affine=estimator.affine)
    constants = 1 if estimator.affine else 0
    ends = np.cumsum([constants + n, (lag - 1) * n, lag * m])
    first_state, _, inputs, wanted = jnp.split(factor, ends)
    return jnp.vstack([first_state, inputs]), wanted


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
