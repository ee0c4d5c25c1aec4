"""The cone program on the coefficients of a polynomial chaos expansion.

A random trajectory is a matrix: its mean, then a column for each standardised random variable.
The first of those describe the window, and the others one output's disturbance at one step. The
plant is linear, so this expansion of degree one is exact for any distribution, and each column
obeys the condensed problem's own maps.

The plan ends with its mean in an admissible set of a feedback K, and its covariance below one that
K keeps. So the plan shifted by a step, from the predicted distribution, is always feasible.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.linalg import solve_discrete_lyapunov

from djmpc.conic.host import SOLVED, outcome
from djmpc.controllers.mpc import MPC
from djmpc.design.disturbances import Timing
from djmpc.design.invariant import admissible_set
from djmpc.design.stage import Limits, stage_limits
from djmpc.design.tube import narrowed, roomiest_tube, signal_range, terminal_weight
from djmpc.extras import optional
from djmpc.identification.one_step import OneStep
from djmpc.matrices import square_root
from djmpc.predictors.stochastic import StochasticHankel
from djmpc.problem.condensing import condense
from djmpc.problem.formulation import parts_of
from djmpc.problem.terminal import TerminalSet

NAME = "PolynomialChaosMPC"


class ChaosProgram:
    """Keeps each constraint's mean `factor` standard deviations inside its bounds."""

    def __init__(
        self, controller: MPC, predictor: StochasticHankel, root: np.ndarray, factor: float
    ) -> None:
        cp = optional("cvxpy", "lmi", NAME)
        model, limits = OneStep.of(predictor), stage_limits(controller, NAME)
        (m, p, lag, horizon), n = model.sizes, model.states
        lowest, highest = signal_range(model, limits, NAME)
        self._scale = model.steady[:n] @ (highest - lowest)
        timing = Timing.of(model, limits, highest - lowest, 3 * np.linalg.norm(root, axis=1))
        region, self.covariance = _terminal(model, limits, highest - lowest, root, factor)
        self.controller = controller.replace(
            predictor=predictor,
            constraints=narrowed(controller, np.where(timing.early(horizon), -np.inf, 0)),
            terminal=TerminalSet(terminal_weight(controller, model)),
        )
        condensed = condense(
            predictor.prediction(jnp.asarray(root)),
            model.sizes,
            parts_of(self.controller),
            preview=True,
        )
        self._u, self._y, left, right, rows, lower, upper = (
            np.asarray(array, float)
            for array in (
                condensed.signals.u,
                condensed.signals.y,
                *condensed.cost,
                condensed.rows,
                condensed.lower,
                condensed.upper,
            )
        )
        self.layout, germs = condensed.layout, horizon * p
        columns, parameters = 1 + n + germs, left.shape[1] - condensed.variables

        # An input answers only the disturbances before it.
        known_from = np.r_[np.zeros(1 + n), 1 + np.repeat(np.arange(horizon), p)]
        free = np.flatnonzero(np.repeat(np.arange(horizon), m)[:, None] >= known_from)
        place = scipy.sparse.csc_array(scipy.sparse.eye_array(horizon * m * columns))[:, free]
        inputs = cp.reshape(place @ cp.Variable(len(free)), (horizon * m, columns), order="C")
        self._given = cp.Parameter((parameters, 1 + n))
        self._all = S = cp.vstack(
            [
                inputs,
                np.eye(germs, columns, k=1 + n),
                cp.hstack([self._given, np.zeros((parameters, germs))]),
            ]
        )
        # The last rows of the cost are the price of z, which here is no decision.
        cost = square_root(left[:-germs].T @ right[:-germs])
        self._next, final = (np.asarray(condensed.signals.state(k), float) for k in (1, horizon))
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance))
        constraints = [cp.sigma_max(whiten @ final @ S[:, 1:]) <= 1]
        for matrix, low, high, deviations in (
            (rows, lower, upper, factor),
            (region.rows @ final, region.lower, region.upper, 0),
        ):
            for sign, bound in ((1, high), (-1, low)):
                if (kept := np.isfinite(bound)).any():
                    value = sign * matrix[kept] @ S
                    spread = deviations * cp.norm(value[:, 1:], axis=1) if deviations else 0
                    constraints.append(value[:, 0] + spread <= sign * bound[kept])
        self._problem = cp.Problem(cp.Minimize(cp.sum_squares(cost @ S)), constraints)
        self._lag, self._window = lag, slice(1, 1 + n)

    def plan(self, theta: np.ndarray) -> tuple[int, tuple[np.ndarray, ...]]:
        """Solve from a measured window. Return the coefficients of u and y, and the cost."""
        n = len(self._scale)
        if (code := self._solve(theta, np.zeros((n, n)))) != SOLVED:
            return code, ()
        S = np.delete(self._all.value, self._window, axis=1)
        return code, (self._u[self._lag :] @ S, self._y[self._lag :] @ S, self._problem.value)

    def step(
        self, theta: np.ndarray, backup: np.ndarray, has_backup: np.ndarray
    ) -> tuple[int, tuple[np.ndarray, ...]]:
        """Return the inputs to follow, the next backup, and whether this one was used.

        A backup holds the mean of the window and a square root of its covariance.
        """
        n = len(self._scale)
        code, drawn = self._solve(theta, np.zeros((n, n))), np.zeros(n)
        if used := bool(code != SOLVED and has_backup):
            predicted, scale = theta.copy(), self._scale
            predicted[self._window] = backup[:, 0]
            code, surprise = self._solve(predicted, backup[:, 1:]), theta - predicted
            root = backup[:, 1:] / scale[:, None]
            drawn = np.linalg.lstsq(root, surprise[self._window] / scale, rcond=1e-6)[0]
        if code != SOLVED:
            return code, ()
        S = self._all.value
        following = self._next @ S
        backup = np.c_[following[:, 0], np.linalg.qr(following[:, 1:].T).R.T]
        return code, (
            self._u[self._lag :] @ S[:, : 1 + n] @ np.r_[1, drawn],
            backup,
            np.array(used),
        )

    def _solve(self, theta: np.ndarray, root: np.ndarray) -> int:
        given = np.zeros(self._given.shape)
        given[:, 0], given[self._window, 1:] = theta, root
        self._given.value = given
        return outcome(self._problem)


def _terminal(
    model: OneStep, limits: Limits, widths: np.ndarray, root: np.ndarray, factor: float
) -> tuple[Limits, np.ndarray]:
    """Return the set for the final mean, and the bound on the final covariance."""
    p = len(root)
    kick, size = model.shift[:, -p:] @ root, np.max(np.linalg.norm(root, axis=1) / widths[-p:])
    # The ridge makes the bound definite, and leaves the shifted plan strictly inside it.
    ridge = np.diag(0.1 * (size * model.steady[: model.states] @ widths) ** 2)

    def covariance(K: np.ndarray) -> np.ndarray:
        return solve_discrete_lyapunov(model.under(K)[1], kick @ kick.T + ridge)

    def margins(K: np.ndarray) -> np.ndarray:
        on_state = limits.rows @ model.under(K)[0] @ square_root(covariance(K)).T
        return factor * np.linalg.norm(np.c_[on_state, limits.rows[:, -p:] @ root], axis=1)[None]

    tube = roomiest_tube(
        model, limits, widths, margins, feedback=True, remedy="or accept more risk"
    )
    region = admissible_set(model, tube.K, limits, tube.rest, lambda _: tube.margins[0])
    return region, covariance(tube.K)
