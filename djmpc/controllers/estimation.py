"""Moving horizon estimation from a log that includes the states."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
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
from djmpc.controllers.record import Filter, Window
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
        self.data, self.states = experiments(data), tuple(aligned(states, data, "states"))
        self.lag, self.affine = as_count(lag, "lag"), bool(affine)
        self.Q, self.P = as_weight(Q, "Q"), as_weight(P, "P")
        self.discount = as_positive(discount, "discount")
        self.lower, self.upper = as_floats(lower, "lower"), as_floats(upper, "upper")
        check_ordered(self.lower, self.upper, "MovingHorizonEstimator")
        if min(map(len, self.data)) <= self.lag:
            raise ValueError(f"An experiment has too few samples. Each needs over lag = {lag}.")
        if is_concrete(self.discount) and np.asarray(self.discount) > 1:
            raise ValueError(f"discount must lie in (0, 1], but is {discount}.")
        status = _factorise(self)[0].status
        if is_concrete(status) and np.asarray(status == Status.not_exciting):
            raise ValueError(
                "The log does not span every first state and input of a window. Record more "
                "samples or a richer input, or lower lag."
            )

    @property
    def sizes(self) -> Sizes:
        """The numbers of inputs and outputs, and `lag`."""
        return Sizes(self.data[0].u.shape[1], self.data[0].y.shape[1], self.lag, 1)

    def init(self, past: Trajectory, x0: Values = 0.0) -> EstimatorState:
        """Estimate from the last `lag` rows of `past`. `x0` is a guess for the first of them.

        `state.latest.x` is the estimate for the sample after those, beside `.ok` and `.status`.
        """
        guess = per_channel(as_finite(x0, "x0"), self.states[0].shape[1], "x0")
        return _init(self, last_window(past, self.sizes), guess)

    def observe(self, state: EstimatorState, u: Values, y: Values) -> EstimatorState:
        """Take in one more sample, and estimate the state after it."""
        return _observe(state, as_sample(u, y, self.sizes))._replace(problem=state.problem)

    def estimate(self, trajectory: Trajectory, x0: Values = 0.0) -> Solution:
        """Return `.x`, `.ok` and `.status` with a row for each sample from `lag` on."""
        last_window(trajectory, self.sizes)
        later = trajectory[self.lag :]
        return _along(self.init(trajectory[: self.lag], x0), later.u, later.y)

    def attach(self, controller: Controller) -> "Estimated":
        """Return `controller`, reporting `details["estimate"]` and `details["estimate_ok"]`."""
        return Estimated(controller, self)


class Estimated(Controller):
    """A controller with an estimator beside it."""

    controller: Controller
    estimator: MovingHorizonEstimator

    def __check_init__(self) -> None:
        expect(self.controller, Controller, "controller", "MPC(predictor, cost)")
        if self.controller.senses or self.controller.sizes[:2] != self.estimator.sizes[:2]:
            raise ValueError(
                "The controller must have the estimator's inputs and outputs, and act on past "
                "samples alone."
            )

    @property
    def sizes(self) -> Sizes:
        sizes = self.controller.sizes
        return sizes._replace(lag=max(sizes.lag, self.estimator.lag))

    def init(self, past: Trajectory, reference: Reference | None = None) -> tuple[Any, Any]:
        return self.controller.init(past, reference), self.estimator.init(past)

    def step(self, state: tuple[Any, Any], reference: Reference) -> tuple[Array, Any, StepInfo]:
        (u, inner, info), latest = self.controller.step(state[0], reference), state[1].latest
        details = info.details | {"estimate": latest.x, "estimate_ok": latest.ok}
        return u, (inner, state[1]), dataclasses.replace(info, details=details)

    def observe(self, state: tuple[Any, Any], u: Values, y: Values) -> tuple[Any, Any]:
        return self.controller.observe(state[0], u, y), self.estimator.observe(state[1], u, y)


def _trajectories(estimator: MovingHorizonEstimator) -> tuple[Array, Array, Status]:
    """Return the maps from (1, x₀, inputs) to the window's outputs and to its later states."""
    (m, p, lag, _), n, affine = estimator.sizes, estimator.states[0].shape[1], estimator.affine
    dtype = estimator.data[0].y.dtype
    groups = [
        [signal.astype(dtype) for signal in (x[:-1], item.u[:-1], item.y[:-1], x[1:])]
        for item, x in zip(estimator.data, estimator.states, strict=True)
    ]
    finite = all_finite(groups)
    factor = hankel_factor([list(map(finite_part, group)) for group in groups], lag, affine=affine)
    first, _, inputs, wanted = jnp.split(factor, np.cumsum([affine + n, (lag - 1) * n, lag * m]))
    known = jnp.vstack([first, inputs])
    gain, _, inverse = regress(known, wanted)
    rich = jnp.sum(known * inverse.T) > len(known) - 0.5
    status = first_failure(require(finite, Status.invalid_data), require(rich, Status.not_exciting))
    outputs, states = jnp.split(jnp.pad(gain, ((0, 0), (1 - affine, 0))), [lag * p])
    return outputs, states, status


@eqx.filter_jit
@precise
def _factorise(estimator: MovingHorizonEstimator) -> tuple[_Problem, Any]:
    """The variable is the first state less the prior."""
    outputs, states, status = _trajectories(estimator)
    (_, p, lag, _), n, dtype = estimator.sizes, estimator.states[0].shape[1], states.dtype
    Q, Q_status = weight_matrix(estimator.Q, p, "Q", dtype)
    P, P_status = weight_matrix(estimator.P, n, "P", dtype)
    discount = estimator.discount.astype(dtype)
    usable = (discount > 0) & (discount <= 1)
    fading = jnp.where(usable, discount, 1) ** np.arange(lag, -1, -1, dtype=dtype)
    misfit = jnp.hstack([outputs, -jnp.eye(lag * p, dtype=dtype)])
    weighted = outputs[:, 1 : 1 + n].T @ jnp.kron(jnp.diag(fading[1:]), Q)
    model = jnp.pad(states, ((0, 0), (0, lag * p)))
    every = jnp.vstack([jnp.eye(n, model.shape[1], k=1, dtype=dtype), model])
    lower, upper = (
        jnp.tile(per_channel(bound.astype(dtype), n, "A bound on the states"), lag + 1)
        for bound in (estimator.lower, estimator.upper)
    )
    valid = ordered(lower, upper)

    def affine(rows: Array) -> Affine:
        return Affine(rows[:, 1 : 1 + n], rows)

    qp = ParametricQP(
        weighted @ outputs[:, 1 : 1 + n] + fading[0] * P,
        weighted @ misfit,
        affine(every),
        jnp.where(valid, lower, -jnp.inf),
        jnp.where(valid, upper, jnp.inf),
        affine(model[:0]),
        affine(model),
        len(model),
    )
    factors, start = DEFAULT_SOLVER.factorise(qp)
    checks = require(usable, Status.invalid_weight), require(valid.all(), Status.invalid_bounds)
    return _Problem(factors, model, first_failure(status, Q_status, P_status, *checks)), start


@precise
def _solve(problem: _Problem, window: Window, prior: Array, start: Any) -> EstimatorState:
    """Return a state whose estimates are all those of this window."""
    pieces = jnp.ones(1), prior, *window
    theta = jnp.concatenate([piece.astype(problem.model.dtype).ravel() for piece in pieces])
    solution, start = DEFAULT_SOLVER.solve(problem.factors, finite_part(theta), start)
    finite = all_finite((theta, solution.x))
    status = first_failure(problem.status, require(finite, Status.not_finite), solution.status)
    states = jnp.where(status == Status.solved, solution.x, problem.model @ finite_part(theta))
    states = states.reshape(-1, len(prior))
    return EstimatorState(
        problem, window, states, start, Solution(states[-1], status, solution.iterations)
    )


@eqx.filter_jit
def _init(estimator: MovingHorizonEstimator, window: Window, guess: Array) -> EstimatorState:
    problem, start = _factorise(estimator)
    u, y = (signal.astype(problem.model.dtype) for signal in window)
    return _solve(problem, (u, y), guess, start)


@eqx.filter_jit
def _observe(state: EstimatorState, sample: tuple[Array, Array]) -> EstimatorState:
    window = Filter().moved(state.window, sample)
    new = _solve(state.problem, window, state.estimates[0], state.warm_start)
    return new._replace(estimates=jnp.vstack([state.estimates[1:], new.latest.x]))


@eqx.filter_jit
def _along(first: EstimatorState, u: Array, y: Array) -> Solution:
    def advance(state: EstimatorState, sample: tuple[Array, Array]) -> tuple[Any, Solution]:
        return _observe(state, sample)._replace(problem=state.problem), state.latest

    return lax.scan(advance, first, (u, y))[1]
