"""The lag and the weights of a predictor, from the data alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from numpy.lib.stride_tricks import sliding_window_view

from djmpc.arrays import Values, as_count, require_concrete
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.identification.standard import Standard
from djmpc.predictors.interface import Sizes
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
    """The held-out errors of the standard outputs, a row a window."""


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

    The predictor's ‖σ‖² adds up all outputs in their own units. So the choice is the same for any
    units of the inputs and any common unit of the outputs: give those comparable sizes first.
    """
    logs = experiments(data)
    horizon = as_count(horizon, "horizon")
    require_concrete((logs, Q), "select_predictor")
    lags = sorted(as_count(lag, "lag") for lag in (LAGS if lags is None else lags))

    standard = Standard.of_logs(logs, centred=affine)
    trials = {}
    for lag in lags:
        if trial := _cross_validate(logs, standard, lag, horizon, affine):
            trials[lag] = trial
    if not trials:
        raise ValueError(
            f"There are too few samples to validate a horizon of {horizon}: "
            f"it needs about {_samples_needed(logs[0], lags[0], horizon)} in one experiment. "
            "Record more, or shorten the horizon."
        )

    errors = {lag: trial.error for lag, trial in trials.items()}
    acceptable = _NEAR_BEST * min(errors.values()) + _negligible(standard)
    lag = next(lag for lag, error in errors.items() if error <= acceptable)
    lambda_alpha = _lambda_alpha(trials[lag].residuals, standard, Q, horizon)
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
    logs: Sequence[Trajectory], standard: Standard, lag: int, horizon: int, affine: bool
) -> _Trial | None:
    """Return the trial of a lag, or None if too few windows would be left to fit on."""
    known, wanted = prediction_windows(logs, lag, horizon, affine=False)
    depth = lag + horizon
    fitting_windows = len(known) * (1 - 1 / _FOLDS) - 2 * depth
    if fitting_windows <= 1.2 * (known.shape[1] + affine):
        return None
    energy = _energy(known[:, -lag * len(standard.y_spread) :])
    # The ridge is the same for all outputs in the user's units, as the predictor's is.
    slack = np.sqrt(energy) / np.tile(standard.y_spread, lag)

    sizes = Sizes.of(logs[0], lag, horizon)
    known = standard.take(sizes.regressor_channels).standardised(known)
    known = np.c_[np.ones((len(known), int(affine))), known]
    by_step = wanted.reshape(len(wanted), horizon, -1)
    wanted = standard.outputs.standardised(by_step).reshape(wanted.shape)
    residuals = _held_out_errors(known, wanted, slack, gap=depth)
    errors = np.sqrt(np.mean(residuals**2, axis=(1, 2)))
    best = int(np.argmin(errors))
    return _Trial(float(errors[best]), _RIDGES[best] * energy, residuals[best])


def _negligible(standard: Standard) -> float:
    """Return the error, relative to the outputs' spread, that says nothing about the lag."""
    return max(1e-6, 10 * standard.rounding)


def _samples_needed(log: Trajectory, lag: int, horizon: int) -> int:
    """Return about the least length that `_cross_validate` accepts."""
    m = log.u.shape[1]
    p = log.y.shape[1]
    depth = lag + horizon
    return int(1.6 * (depth * (m + 2) + lag * p)) + depth + 2


def _energy(past_outputs: np.ndarray) -> float:
    """Return the mean energy of these columns."""
    return float(len(past_outputs) * past_outputs.var(axis=0).mean()) or 1.0


def _held_out_errors(
    known: np.ndarray, wanted: np.ndarray, slack: np.ndarray, gap: int
) -> np.ndarray:
    """Return the errors for each ridge and window. `slack` is its root on the last regressors."""
    errors = np.empty((len(_RIDGES), *wanted.shape))
    windows = np.arange(len(known))
    penalty = slack[:, None] * np.eye(known.shape[1])[-len(slack) :]
    for fold in np.array_split(windows, _FOLDS):
        apart = (windows <= fold[0] - gap) | (windows >= fold[-1] + gap)  # No shared sample.
        basis, R = np.linalg.qr(known[apart])
        targets = np.vstack([basis.T @ wanted[apart], np.zeros((len(slack), wanted.shape[1]))])
        for i, ridge in enumerate(_RIDGES):
            stacked = np.vstack([R, np.sqrt(ridge) * penalty])
            sizes = np.maximum(np.linalg.norm(stacked, axis=0), 1)
            gain = np.linalg.lstsq(stacked / sizes, targets)[0] / sizes[:, None]
            errors[i, fold] = wanted[fold] - known[fold] @ gain
    return errors


def _lambda_alpha(residuals: np.ndarray, standard: Standard, Q: Values, horizon: int) -> float:
    """At this weight, moving the prediction by its worst error costs about what that gains."""
    spread = standard.y_spread
    stage_weight, _ = weight_matrix(as_weight(Q, "Q"), len(spread), "Q", float)
    weight = np.kron(np.eye(horizon), np.asarray(stage_weight) * np.outer(spread, spread))
    worst = np.linalg.eigvals(weight @ residuals.T @ residuals).real.max()
    return max(worst, 1e-30)
