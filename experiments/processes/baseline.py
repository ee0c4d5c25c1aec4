"""The textbook controller to beat: least squares on increments as in GPC, with no tuning."""

import daqp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from processes.case import EFFORT, Case, Log

LAGS = (4, 8, 12, 16, 20, 30, 40, 50, 70, 90)
HORIZON = 120


class Baseline:
    """MPC on a model of `log` whose lag AIC chooses, with the trial's cost and bounds."""

    def __init__(self, case: Case, log: Log) -> None:
        m, p = log.u.shape[1], log.y.shape[1]
        increments = np.diff(np.hstack(log), axis=0)
        gain, _ = min((_fit(increments, m, lag) for lag in LAGS), key=lambda fit: fit[1])
        past = gain.shape[1]
        input_variance, output_variance = case.variances
        self._case = case
        self._scale = np.sqrt(output_variance)
        outputs = (_predict(gain, m) / self._scale[:, None]).reshape(HORIZON * p, -1)
        moves = np.kron(np.eye(HORIZON) - np.eye(HORIZON, k=-1), np.eye(m))
        forced = outputs[:, past:] @ moves
        effort = np.tile(np.sqrt(EFFORT / input_variance), HORIZON)[:, None] * moves
        self._of_window = forced.T @ outputs[:, :past]
        self._of_error = forced.T @ np.tile(np.eye(p), (HORIZON, 1))
        hessian = forced.T @ forced + effort.T @ effort
        ones = np.ones(HORIZON * m)
        self._qp = daqp.Model()
        self._qp.setup(hessian, np.zeros_like(ones), np.zeros((0, len(ones))), ones, -ones)
        self._window = np.zeros(past)
        self._u, self._y = case.plant.u0, case.plant.y0

    def step(self) -> np.ndarray:
        """Return the input to apply now."""
        lower, upper = (np.tile(bound - self._u, HORIZON) for bound in self._case.bounds)
        error = (self._y - self._case.setpoint) / self._scale
        slope = self._of_window @ self._window + self._of_error @ error
        self._qp.update(f=slope, bupper=upper, blower=lower)
        return self._u + self._qp.solve()[0][: len(self._u)]

    def observe(self, u: np.ndarray, y: np.ndarray) -> None:
        """Add one sample's increments to the window."""
        self._window = np.r_[self._window[len(u) + len(y) :], u - self._u, y - self._y]
        self._u, self._y = u, y


def _fit(increments: np.ndarray, inputs: int, lag: int) -> tuple[np.ndarray, float]:
    """Return the one-step gain and its AIC, on rows that every lag can use."""
    windows = sliding_window_view(increments, lag + 1, axis=0).transpose(0, 2, 1)[max(LAGS) - lag :]
    known = windows[:, :-1].reshape(len(windows), -1)
    wanted = windows[:, -1, inputs:]
    gain = np.linalg.lstsq(known, wanted, rcond=None)[0]
    errors = wanted - known @ gain
    return gain.T, len(errors) * np.linalg.slogdet(errors.T @ errors)[1] + 2 * gain.size


def _predict(gain: np.ndarray, inputs: int) -> np.ndarray:
    """Return, for each step ahead, the map from the window and the moves to the output's change."""
    outputs, past = gain.shape
    identity = np.eye(past + HORIZON * inputs)
    window = identity[:past]
    increments = []
    for move in np.split(identity[past:], HORIZON):
        increments.append(gain @ window)
        window = np.vstack([window[inputs + outputs :], move, increments[-1]])
    return np.cumsum(increments, axis=0)
