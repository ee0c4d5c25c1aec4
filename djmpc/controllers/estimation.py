"""Moving horizon estimation from a log that includes the states."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import (
    Values,
    all_finite,
    as_count,
    as_finite,
    as_floats,
    as_positive,
    finite_part,
    is_concrete,
    per_channel,
    precise,
)
from djmpc.controllers.interface import Controller, StepInfo, as_sample
from djmpc.controllers.record import Filter, Sample, Window
from djmpc.data.hankel import hankel_factor
from djmpc.data.trajectory import Data, Trajectory, aligned, experiments
from djmpc.predictors.interface import Sizes, last_window
from djmpc.predictors.regression import regress
from djmpc.problem.formulation import expect
from djmpc.problem.reference import Reference
from djmpc.problem.weights import as_weight, weight_matrix
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.bounds import check_ordered, ordered
from djmpc.solvers.interface import Affine, ParametricQP, Solution
from djmpc.status import Status, first_failure, require


class _Problem(NamedTuple):
    """The factorised QP of a window. Its variable is the first state less the prior."""

    factors: Any
    model: Float[Array, "lag_times_n t"]
    """From θ = (1, prior, inputs, outputs) to the later states, if the first is the prior."""
    status: Status


class EstimatorState(NamedTuple):
    """The state of a `MovingHorizonEstimator`."""

    problem: _Problem
    window: Window
    estimates: Float[Array, "lag n"]
    """The last ones, oldest first. Each is the prior when the window starts at its sample."""
    warm_start: Any
    latest: Solution


class MovingHorizonEstimator(eqx.Module):
    """Estimates the state from the last `lag` inputs and outputs, given a log with the states.

    Among the trajectories that the log's Hankel matrix spans under the window's inputs, it takes
    the one that minimises  Σ discountᵃᵍᵉ ‖y - measured y‖²_Q + discountˡᵃᵍ ‖x₀ - prior‖²_P,  with
    its states inside the bounds. The prior is the estimate made `lag` samples before (Wolff, Lopez
    and Müller, 2022). A noisy log is fitted by least squares. After a failure the estimate is the
    prior, moved on by the inputs.

    Parameters
    ----------
    data, states
        The log, and its states with a row a sample; for a list of experiments, a list.
    lag
        At least the plant's own.
    Q, P
        Weights as for `QuadraticCost`. The error is sure to decay if P is small enough.
    lower, upper
        Bounds on the states: a scalar, or one a state.
    affine
        As for `NominalHankel`.
    """

    data: tuple[Trajectory, ...]
    states: tuple[Array, ...]
    lag: int = eqx.field(static=True)
    Q: Array
    P: Array
    discount: Array
    lower: Array
    upper: Array
    affine: bool = eqx.field(static=True)

    def __init__(
        self,
        data: Data,
        states: Values | Sequence[Values],
        *,
        lag: int,
        Q: Values = 1.0,
        P: Values = 1e-3,
        discount: Values = 1.0,
        lower: Values = -np.inf,
        upper: Values = np.inf,
        affine: bool = False,
    ) -> None:
        self.data = experiments(data)
        self.states = tuple(aligned(states, data, "states"))
        self.lag = as_count(lag, "lag")
        self.affine = bool(affine)
        self.Q = as_weight(Q, "Q")
        self.P = as_weight(P, "P")
        self.discount = as_positive(discount, "discount")
        self.lower = as_floats(lower, "lower")
        self.upper = as_floats(upper, "upper")
        check_ordered(self.lower, self.upper, "MovingHorizonEstimator")
        if min(map(len, self.data)) <= self.lag:
            raise ValueError(f"An experiment has too few samples. Each needs over lag = {lag}.")
        if is_concrete(self.discount) and np.asarray(self.discount) > 1:
            raise ValueError(f"discount must lie in (0, 1], but is {discount}.")
        problem, _ = _factorise(self)
        if is_concrete(problem.status) and np.asarray(problem.status == Status.not_exciting):
            raise ValueError(
                "The log does not span every first state and input of a window. "
                "Record more samples or a richer input, or lower lag."
            )

    @property
    def sizes(self) -> Sizes:
        """The numbers of inputs and outputs, and `lag`."""
        log = self.data[0]
        return Sizes(inputs=log.u.shape[1], outputs=log.y.shape[1], lag=self.lag, horizon=1)

    def init(self, past: Trajectory, x0: Values = 0.0) -> EstimatorState:
        """Estimate from the last `lag` rows of `past`. `x0` is a guess for the first of them.

        `state.latest.x` is the estimate for the sample after those, beside `.ok` and `.status`.
        """
        guess = per_channel(as_finite(x0, "x0"), _state_count(self), "x0")
        return _init(self, last_window(past, self.sizes), guess)

    def observe(self, state: EstimatorState, u: Values, y: Values) -> EstimatorState:
        """Take in one more sample, and estimate the state after it."""
        return _observe(state, as_sample(u, y, self.sizes))._replace(problem=state.problem)

    def estimate(self, trajectory: Trajectory, x0: Values = 0.0) -> Solution:
        """Return `.x`, `.ok` and `.status` with a row for each sample from `lag` on."""
        last_window(trajectory, self.sizes)  # For its checks.
        first = self.init(trajectory[: self.lag], x0)
        later = trajectory[self.lag :]
        return _along(first, later.u, later.y)

    def attach(self, controller: Controller) -> "Estimated":
        """Return `controller`, reporting `details["estimate"]` and `details["estimate_ok"]`."""
        return Estimated(controller, self)


class Estimated(Controller):
    """A controller with an estimator beside it. Its state is the pair of theirs."""

    controller: Controller
    estimator: MovingHorizonEstimator

    def __check_init__(self) -> None:
        expect(self.controller, Controller, "controller", "MPC(predictor, cost)")
        same_channels = self.controller.sizes[:2] == self.estimator.sizes[:2]
        if self.controller.senses or not same_channels:
            raise ValueError(
                "The controller must have the estimator's inputs and outputs, "
                "and act on past samples alone."
            )

    @property
    def sizes(self) -> Sizes:
        sizes = self.controller.sizes
        return sizes._replace(lag=max(sizes.lag, self.estimator.lag))

    def init(self, past: Trajectory, reference: Reference | None = None) -> tuple[Any, Any]:
        return self.controller.init(past, reference), self.estimator.init(past)

    def step(self, state: tuple[Any, Any], reference: Reference) -> tuple[Array, Any, StepInfo]:
        control, estimation = state
        u, control, info = self.controller.step(control, reference)
        latest = estimation.latest
        details = info.details | {"estimate": latest.x, "estimate_ok": latest.ok}
        return u, (control, estimation), dataclasses.replace(info, details=details)

    def observe(self, state: tuple[Any, Any], u: Values, y: Values) -> tuple[Any, Any]:
        control, estimation = state
        return self.controller.observe(control, u, y), self.estimator.observe(estimation, u, y)


def _state_count(estimator: MovingHorizonEstimator) -> int:
    return estimator.states[0].shape[1]


@eqx.filter_jit
@precise
def _factorise(estimator: MovingHorizonEstimator) -> tuple[_Problem, Any]:
    """Return the problem and a cold start."""
    n = _state_count(estimator)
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
    return _Problem(factors, later_states, status), start


def _as_affine(rows: Array, n: int) -> Affine:
    """Extend rows on θ to the variable, which adds to the prior and so shares its columns."""
    return Affine(of_x=rows[:, 1 : 1 + n], of_theta=rows)


def _trajectories(estimator: MovingHorizonEstimator) -> tuple[Array, Array, Status]:
    """Return the maps from (1, x₀, inputs) to the window's outputs and to its later states."""
    m, p, lag, _ = estimator.sizes
    n = _state_count(estimator)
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


def _cost(estimator: MovingHorizonEstimator, outputs: Array) -> tuple[Array, Array, Status]:
    """Return the QP's Hessian and linear term, given the map to the window's outputs."""
    _, p, lag, _ = estimator.sizes
    n = _state_count(estimator)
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


def _bounds(estimator: MovingHorizonEstimator, dtype: DTypeLike) -> tuple[Array, Array, Status]:
    """Return the bounds on all states of a window. A pair that is out of order is left open."""
    n = _state_count(estimator)
    samples = estimator.lag + 1
    name = "A bound on the states"
    lower = jnp.tile(per_channel(estimator.lower.astype(dtype), n, name), samples)
    upper = jnp.tile(per_channel(estimator.upper.astype(dtype), n, name), samples)
    valid = ordered(lower, upper)
    lower = jnp.where(valid, lower, -jnp.inf)
    upper = jnp.where(valid, upper, jnp.inf)
    return lower, upper, require(valid.all(), Status.invalid_bounds)


@precise
def _solve(problem: _Problem, window: Window, prior: Array, start: Any) -> EstimatorState:
    """Return a state whose estimates are all those of this window."""
    pieces = [jnp.ones(1), prior, *window]
    theta = jnp.concatenate([piece.astype(problem.model.dtype).ravel() for piece in pieces])
    solution, start = DEFAULT_SOLVER.solve(problem.factors, finite_part(theta), start)
    finite = all_finite((theta, solution.x))
    status = first_failure(problem.status, require(finite, Status.not_finite), solution.status)
    from_prior = problem.model @ finite_part(theta)
    states = jnp.where(status == Status.solved, solution.x, from_prior).reshape(-1, len(prior))
    return EstimatorState(
        problem=problem,
        window=window,
        estimates=states,
        warm_start=start,
        latest=Solution(states[-1], status, solution.iterations),
    )


@eqx.filter_jit
def _init(estimator: MovingHorizonEstimator, window: Window, guess: Array) -> EstimatorState:
    problem, start = _factorise(estimator)
    u, y = window
    dtype = problem.model.dtype
    return _solve(problem, (u.astype(dtype), y.astype(dtype)), guess, start)


@eqx.filter_jit
def _observe(state: EstimatorState, sample: Sample) -> EstimatorState:
    window = Filter().moved(state.window, sample)
    new = _solve(state.problem, window, state.estimates[0], state.warm_start)
    return new._replace(estimates=jnp.vstack([state.estimates[1:], new.latest.x]))


@eqx.filter_jit
def _along(first: EstimatorState, u: Array, y: Array) -> Solution:
    """Return the estimate that stands before each of the samples."""

    def advance(state: EstimatorState, sample: Sample) -> tuple[EstimatorState, Solution]:
        return _observe(state, sample)._replace(problem=state.problem), state.latest

    _, estimates = lax.scan(advance, first, (u, y))
    return estimates
