"""The yardstick: linear MPC on the true model, with the trial's cost and bounds."""

import daqp
import numpy as np

from processes.case import EFFORT, Case, Trial

AGILITIES = (0.01, 0.04, 0.16)


def oracle_trial(case: Case) -> Trial:
    """Return the oracle's trial with the best of three filters."""
    trials = [case.trial(Oracle(case, agility)) for agility in AGILITIES]
    return min(trials, key=lambda trial: trial.cost)


class Oracle:
    """MPC with a Kalman filter that takes the load, and a bias on each input, for random walks.

    `agility` is the load's expected change in a sample, as a share of the trial's load.
    """

    def __init__(self, case: Case, agility: float) -> None:
        plant = case.plant
        states, walks = plant.B.shape
        self._case = case
        self._A = np.block(
            [[plant.A, plant.B], [np.zeros((walks, states)), (1 - 1e-6) * np.eye(walks)]]
        )
        self._B = np.pad(plant.B[:, :-1], ((0, walks), (0, 0)))
        self._C = np.pad(plant.C, ((0, 0), (0, walks)))
        input_variance, _ = case.variances
        Q = agility**2 * np.diag(np.r_[np.zeros(states), 0.01 * input_variance, case.load**2])
        R = (case.noise**2 + case.quantum**2 / 12) * np.eye(len(plant.y0))
        self._gain = _kalman_gain(self._A, self._C, Q, R)
        self._condense()
        self._x = np.zeros(states + walks)
        self._u = np.zeros_like(plant.u0)

    def _condense(self) -> None:
        """Set up the QP in the planned inputs, less the operating point."""
        case = self._case
        horizon = case.horizon
        m = len(case.plant.u0)
        input_variance, output_variance = case.variances
        free = [self._C / np.sqrt(output_variance)[:, None]]
        for _ in range(horizon):
            free.append(free[-1] @ self._A)
        impulse = np.vstack(free[:-1]) @ self._B
        shifts = range(0, len(impulse), len(output_variance))
        forced = np.hstack([np.pad(impulse, ((k, 0), (0, 0)))[: len(impulse)] for k in shifts])
        differences = np.eye(horizon) - np.eye(horizon, k=-1)
        moves = np.kron(differences, np.diag(np.sqrt(EFFORT / input_variance)))
        target = np.tile((case.setpoint - case.plant.y0) / np.sqrt(output_variance), horizon)
        self._of_state = forced.T @ np.vstack(free[1:])
        self._of_input = -moves[:m].T @ moves[:m, :m]
        self._constant = -forced.T @ target
        hessian = forced.T @ forced + moves.T @ moves
        lower, upper = (np.tile(bound - case.plant.u0, horizon) for bound in case.bounds)
        self._qp = daqp.Model()
        self._qp.setup(hessian, np.zeros(horizon * m), np.zeros((0, horizon * m)), upper, lower)

    def step(self) -> np.ndarray:
        """Return the input to apply now."""
        self._qp.update(f=self._of_state @ self._x + self._of_input @ self._u + self._constant)
        plan, _, flag, _ = self._qp.solve()
        if flag <= 0:
            raise RuntimeError(f"The oracle's QP ended with DAQP's flag {flag}.")
        return self._case.plant.u0 + plan[: len(self._u)]

    def observe(self, u: np.ndarray, y: np.ndarray) -> None:
        """Advance the filter by one sample."""
        plant = self._case.plant
        surprise = y - plant.y0 - self._C @ self._x
        self._u = u - plant.u0
        self._x = self._A @ self._x + self._B @ self._u + self._gain @ surprise


def _kalman_gain(A: np.ndarray, C: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Return the stationary predictor's gain.

    The Riccati equation is solved by doubling (Anderson, 1978), which is much faster than SciPy's
    method on the hundreds of states that dead times bring.
    """
    transition = A.T
    information = C.T @ np.linalg.solve(R, C)
    P = Q
    for _ in range(40):
        inverse = np.linalg.inv(np.eye(len(A)) + information @ P)
        damped = inverse @ transition
        growth = transition.T @ P @ damped
        information = information + transition @ inverse @ information @ transition.T
        transition = transition @ damped
        P = P + growth
        if np.all(np.abs(np.diag(growth)) <= 1e-10 * np.diag(P)):
            return A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    raise RuntimeError("The oracle's Riccati equation did not converge.")
