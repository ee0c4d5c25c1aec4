"""The lag and the weights of a predictor, from the data alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from numpy.lib.stride_tricks import sliding_window_view

from djmpc.arrays import Values, as_count, require_concrete
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.predictors.robust import RobustHankel
from djmpc.problem.weights import as_weight, weight_matrix

LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 20)
_RIDGES = np.logspace(-10, -1, 10)
"""λα / λσ, relative to the energy of an output row of the Hankel matrix."""
_FOLDS = 4
_NEAR_BEST = 1.05
"""A shorter lag is preferred while its error is within this multiple of the least."""


@dataclass(frozen=True)
class Selection:
    """What `select_predictor` found."""

    predictor: RobustHankel
    errors: dict[int, float]
    """The validation error at each lag, relative to the outputs' spread."""


class _Trial(NamedTuple):
    """The cross-validation of one lag, at its best ridge."""

    error: float
    """Relative to the outputs' spread."""
    ratio: float
    """λα / λσ."""
    residuals: np.ndarray
    """The held-out errors, a row a window."""


def select_predictor(
    data: Data,
    *,
    horizon: int,
    Q: Values = 1.0,
    lags: Sequence[int] | None = None,
    affine: bool = False,
) -> Selection:
    """Choose the lag, λα and λσ of a `RobustHankel` by cross-validation, without a closed loop.

    The lag is the shortest whose multi-step error on held-out stretches is within 5% of the best,
    and λα / λσ the best ratio at that lag. Prediction cannot tell the weights' common size, which
    sets how far the optimiser may bend the prediction; a rule of thumb sets it from the held-out
    errors and Q. Given a plant or a surrogate, `tune` does better, and this is a good start for it.
    """
    logs = experiments(data)
    horizon = as_count(horizon, "horizon")
    require_concrete((logs, Q), "select_predictor")
    lags = sorted(as_count(lag, "lag") for lag in (LAGS if lags is None else lags))

    trials = {}
    for lag in lags:
        if trial := _cross_validate(logs, lag, horizon, affine):
            trials[lag] = trial
    if not trials:
        raise ValueError(
            f"There are too few samples to validate a horizon of {horizon}: "
            f"it needs about {_samples_needed(logs[0], lags[0], horizon)} in one experiment. "
            "Record more, or shorten the horizon."
        )

    errors = {lag: trial.error for lag, trial in trials.items()}
    acceptable = _NEAR_BEST * min(errors.values()) + 1e-6
    lag = next(lag for lag, error in errors.items() if error <= acceptable)
    lambda_alpha = _lambda_alpha(trials[lag].residuals, Q, horizon)
    predictor = RobustHankel(
        [log for log in logs if len(log) >= lag + horizon],
        lag=lag,
        horizon=horizon,
        affine=affine,
        lambda_alpha=lambda_alpha,
        lambda_sigma=lambda_alpha / trials[lag].ratio,
    )
    return Selection(predictor, errors)


def prediction_windows(
    data: Sequence[Trajectory], lag: int, horizon: int, affine: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the regressors and the future outputs, a row a window."""
    u = _windows([experiment.u for experiment in data], lag + horizon)
    y = _windows([experiment.y for experiment in data], lag + horizon)
    past_y, future_y = np.split(y, [lag * data[0].y.shape[1]], axis=1)
    ones = np.ones((len(u), int(affine)))
    return np.hstack([ones, u, past_y]), future_y


def _windows(signals: Sequence[Array], depth: int) -> np.ndarray:
    """Return a row for each run of `depth` samples. There may be none."""
    channels = signals[0].shape[1]
    width = depth * channels
    blocks = [np.zeros((0, width))]
    for signal in signals:
        if len(signal) >= depth:
            flat = np.asarray(signal, float).ravel()
            blocks.append(sliding_window_view(flat, width)[::channels])
    return np.vstack(blocks)


def _cross_validate(
    logs: Sequence[Trajectory], lag: int, horizon: int, affine: bool
) -> _Trial | None:
    """Return the trial of a lag, or None if too few windows would be left to fit on."""
    known, wanted = prediction_windows(logs, lag, horizon, affine)
    depth = lag + horizon
    fitting_windows = len(known) * (1 - 1 / _FOLDS) - 2 * depth
    if fitting_windows <= 1.2 * known.shape[1]:
        return None
    noisy = lag * logs[0].y.shape[1]
    residuals = _held_out_errors(known, wanted, noisy, gap=depth)
    spread = np.vstack([log.y for log in logs]).std(axis=0)
    scale = np.tile(np.where(spread > 0, spread, 1), horizon)
    errors = np.sqrt(np.mean((residuals / scale) ** 2, axis=(1, 2)))
    best = int(np.argmin(errors))
    ratio = _RIDGES[best] * _energy(known, noisy)
    return _Trial(float(errors[best]), ratio, residuals[best])


def _samples_needed(log: Trajectory, lag: int, horizon: int) -> int:
    """Return about the least length that `_cross_validate` accepts."""
    m = log.u.shape[1]
    p = log.y.shape[1]
    depth = lag + horizon
    return int(1.6 * (depth * (m + 2) + lag * p)) + depth + 2


def _energy(known: np.ndarray, noisy: int) -> float:
    """Return the mean energy of the last `noisy` regressors, which are the past outputs."""
    return float(len(known) * known[:, -noisy:].var(axis=0).mean()) or 1.0


def _held_out_errors(known: np.ndarray, wanted: np.ndarray, noisy: int, gap: int) -> np.ndarray:
    """Return the errors for each ridge on the last `noisy` regressors, and each window."""
    errors = np.empty((len(_RIDGES), *wanted.shape))
    windows = np.arange(len(known))
    slack = np.eye(known.shape[1])[-noisy:] * np.sqrt(_energy(known, noisy))
    for fold in np.array_split(windows, _FOLDS):
        apart = (windows <= fold[0] - gap) | (windows >= fold[-1] + gap)  # No shared sample.
        basis, R = np.linalg.qr(known[apart])
        targets = np.vstack([basis.T @ wanted[apart], np.zeros((noisy, wanted.shape[1]))])
        for i, ridge in enumerate(_RIDGES):
            gain = np.linalg.lstsq(np.vstack([R, np.sqrt(ridge) * slack]), targets)[0]
            errors[i, fold] = wanted[fold] - known[fold] @ gain
    return errors


def _lambda_alpha(residuals: np.ndarray, Q: Values, horizon: int) -> float:
    """At this weight, moving the prediction by its worst error costs about what that gains."""
    p = residuals.shape[1] // horizon
    stage_weight = weight_matrix(as_weight(Q, "Q"), p, "Q", float)[0]
    weight = np.kron(np.eye(horizon), stage_weight)
    worst = np.linalg.eigvals(weight @ residuals.T @ residuals).real.max()
    return max(worst, 1e-30)
