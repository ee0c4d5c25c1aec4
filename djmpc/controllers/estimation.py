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
from djmpc.compilation import Jittable
from djmpc.controllers.estimation_problem import Problem, factorise, state_count
from djmpc.controllers.filtering import Sample, Window, taken_in
from djmpc.controllers.interface import Controller, StepInfo, as_sample
from djmpc.controllers.origin import trusted
from djmpc.controllers.record import Memory
from djmpc.controllers.sensors import Gaps, require_readings
from djmpc.data.trajectory import Data, Trajectory, aligned, experiments
from djmpc.predictors.interface import Sizes, last_window
from djmpc.problem.formulation import expect
from djmpc.problem.reference import Reference
from djmpc.problem.weights import as_weight
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.bounds import check_ordered
from djmpc.solvers.interface import Solution
from djmpc.status import Status, first_failure, require


class EstimatorState(NamedTuple):
    """The state of a `MovingHorizonEstimator`."""

    problem: Problem
    window: Window
    estimates: Float[Array, "lag n"]
    """The last ones, oldest first. Each is the prior when the window starts at its sample."""
    warm_start: Any
    latest: Solution
    gaps: Gaps


class MovingHorizonEstimator(Jittable):
    """Estimates the state from the last `lag` inputs and outputs, given a log with the states.

    Among the trajectories that the log's Hankel matrix spans under the window's inputs, it takes
    the one that minimises  Σ discountᵃᵍᵉ ‖y - measured y‖²_Q + discountˡᵃᵍ ‖x₀ - prior‖²_P,  with
    its states inside the bounds. The prior is the estimate made `lag` samples before (Wolff, Lopez
    and Müller, 2022). A noisy log is fitted by least squares. After a failure the estimate is the
    prior, moved on by the inputs. A missing output is replaced by that of the latest estimate.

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
        problem, _ = factorise(self)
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
        guess = per_channel(as_finite(x0, "x0"), state_count(self), "x0")
        return _init(self, last_window(past, self.sizes), guess)

    def observe(self, state: EstimatorState, u: Values, y: Values) -> EstimatorState:
        """Take in one more sample, and estimate the state after it."""
        return _observe(self, state, as_sample(u, y, self.sizes))._replace(problem=state.problem)

    def update(self, state: EstimatorState) -> EstimatorState:
        """Return a state that goes on from one of another estimator with the same lag."""
        if state.problem.origin.surely_is(self):
            return state
        if state.estimates.shape != (self.lag, state_count(self)):
            raise ValueError("The state has another lag or number of states. Call init.")
        problem, start = factorise(self)
        return state._replace(problem=problem, warm_start=start)

    def estimate(self, trajectory: Trajectory, x0: Values = 0.0) -> Solution:
        """Return `.x`, `.ok` and `.status` with a row for each sample from `lag` on."""
        last_window(trajectory, self.sizes)  # For its checks.
        first = self.init(trajectory[: self.lag], x0)
        later = trajectory[self.lag :]
        return _along(self, trusted(first), later.u, later.y)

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

    def restarted(self, state: tuple[Any, Any], past: Trajectory) -> tuple[Any, Any]:
        control, estimation = state
        fresh = self.estimator.init(past)._replace(problem=estimation.problem)
        return self.controller.restarted(control, past), fresh

    def step(self, state: tuple[Any, Any], reference: Reference) -> tuple[Array, Any, StepInfo]:
        control, estimation = state
        u, control, info = self.controller.step(control, reference)
        latest = estimation.latest
        details = info.details | {"estimate": latest.x, "estimate_ok": latest.ok}
        return u, (control, estimation), dataclasses.replace(info, details=details)

    def observe(self, state: tuple[Any, Any], u: Values, y: Values) -> tuple[Any, Any]:
        control, estimation = state
        return self.controller.observe(control, u, y), self.estimator.observe(estimation, u, y)

    def update(self, state: tuple[Any, Any]) -> tuple[Any, Any]:
        control, estimation = state
        return self.controller.update(control), self.estimator.update(estimation)

    def missing(self, state: tuple[Any, Any]) -> Array:
        return self.controller.missing(state[0])

    def memory_of(self, state: tuple[Any, Any]) -> Memory | None:
        return self.controller.memory_of(state[0])


@precise
def _solve(
    problem: Problem, window: Window, gaps: Gaps, prior: Array, start: Any
) -> EstimatorState:
    """Return a state whose estimates are all those of this window."""
    pieces = [jnp.ones(1), prior, *window]
    theta = jnp.concatenate([piece.astype(problem.model.dtype).ravel() for piece in pieces])
    deviation = finite_part(theta - problem.shift)
    solution, start = DEFAULT_SOLVER.solve(problem.factors, deviation, start)
    finite = require(all_finite((theta, solution.x)), Status.not_finite)
    status = first_failure(problem.status, finite, require_readings(gaps), solution.status)
    from_prior = problem.model @ deviation
    states = jnp.where(status == Status.solved, solution.x, from_prior).reshape(-1, len(prior))
    states += problem.shift[None, 1 : 1 + len(prior)]
    present = problem.sensors.require_present(gaps)
    return EstimatorState(
        problem=problem,
        window=window,
        estimates=states,
        warm_start=start,
        latest=Solution(states[-1], first_failure(status, present), solution.iterations),
        gaps=gaps,
    )


@eqx.filter_jit
def _init(estimator: MovingHorizonEstimator, window: Window, guess: Array) -> EstimatorState:
    problem, start = factorise(estimator)
    past, gaps = problem.sensors.mended(jnp.hstack(window).astype(problem.model.dtype))
    u, y = jnp.split(past, [estimator.sizes.inputs], axis=1)
    return _solve(problem, (u, y), gaps, guess, start)


@eqx.filter_jit
@precise
def _observe(
    estimator: MovingHorizonEstimator, state: EstimatorState, sample: Sample
) -> EstimatorState:
    problem = state.problem

    def predict(_: Window, u: Array) -> Array:
        return problem.first_output(state.latest.x, u)

    window, gaps = taken_in(state.window, state.gaps, sample, problem.sensors, predict)
    status = first_failure(problem.origin.status(estimator), problem.status)
    new = _solve(
        problem._replace(status=status), window, gaps, state.estimates[0], state.warm_start
    )
    return new._replace(estimates=jnp.vstack([state.estimates[1:], new.latest.x]))


@eqx.filter_jit
def _along(
    estimator: MovingHorizonEstimator, first: EstimatorState, u: Array, y: Array
) -> Solution:
    """Return the estimate that stands before each of the samples."""

    def advance(state: EstimatorState, sample: Sample) -> tuple[EstimatorState, Solution]:
        return _observe(estimator, state, sample)._replace(problem=state.problem), state.latest

    _, estimates = lax.scan(advance, first, (u, y))
    return estimates
