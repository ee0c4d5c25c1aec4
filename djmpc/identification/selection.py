"""The lag and the weights of a predictor, from the data alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from djmpc.arrays import Values, as_count, require_concrete
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.predictors.robust import RobustHankel
from djmpc.problem.weights import as_weight, weight_matrix

LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 20)
_RIDGES = np.logspace(-10, -1, 10)
"""λα / λσ, relative to the energy of an output row of the Hankel matrix."""
_FOLDS = 4


@dataclass(frozen=True)
class Selection:
    """What `select_predictor` found."""

    predictor: RobustHankel
    errors: dict[int, float]
    """The validation error at each lag, relative to the outputs' spread."""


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
    found, horizon = experiments(data), as_count(horizon, "horizon")
    require_concrete((found, Q), "select_predictor")
    lags = sorted(as_count(lag, "lag") for lag in (LAGS if lags is None else lags))
    m, p = found[0].u.shape[1], found[0].y.shape[1]
    spread = np.vstack([item.y for item in found]).std(axis=0)
    trials = {}
    for lag in lags:
        known, wanted = prediction_windows(found, lag, horizon, affine)
        if len(known) * (1 - 1 / _FOLDS) - 2 * (lag + horizon) > 1.2 * known.shape[1]:
            errors = _held_out_errors(known, wanted, lag * p, lag + horizon)
            sizes = np.sqrt(
                np.mean(
                    (errors / np.tile(np.where(spread > 0, spread, 1), horizon)) ** 2, axis=(1, 2)
                )
            )
            best = int(np.argmin(sizes))
            trials[lag] = float(sizes[best]), _RIDGES[best] * _energy(known, lag * p), errors[best]
    if not trials:
        needed = int(1.6 * ((lags[0] + horizon) * (m + 2) + lags[0] * p)) + lags[0] + horizon + 2
        raise ValueError(
            f"There are too few samples to validate a horizon of {horizon}: it needs about "
            f"{needed} in one experiment. Record more, or shorten the horizon."
        )
    least = min(error for error, _, _ in trials.values())
    lag = next(lag for lag, (error, _, _) in trials.items() if error <= 1.05 * least + 1e-6)
    _, ratio, errors = trials[lag]
    # At this weight, moving the prediction by its worst error costs about what that gains.
    weight = np.kron(np.eye(horizon), weight_matrix(as_weight(Q, "Q"), p, "Q", float)[0])
    lambda_alpha = max(np.linalg.eigvals(weight @ errors.T @ errors).real.max(), 1e-30)
    usable = [item for item in found if len(item) >= lag + horizon]
    weights = {"lambda_alpha": lambda_alpha, "lambda_sigma": lambda_alpha / ratio}
    predictor = RobustHankel(usable, lag=lag, horizon=horizon, affine=affine, **weights)
    return Selection(predictor, {lag: error for lag, (error, _, _) in trials.items()})


def prediction_windows(
    data: Sequence[Trajectory], lag: int, horizon: int, affine: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the regressors and the future outputs, a row a window."""

    def rows(signals: list[np.ndarray]) -> np.ndarray:
        width = (lag + horizon) * signals[0].shape[1]
        found = [
            sliding_window_view(s.ravel(), width)[:: s.shape[1]] for s in signals if s.size >= width
        ]
        return np.vstack([np.zeros((0, width)), *found])

    u, y = (rows([np.asarray(getattr(item, name), float) for item in data]) for name in "uy")
    past, future = np.split(y, [lag * data[0].y.shape[1]], axis=1)
    return np.hstack([np.ones((len(u), int(affine))), u, past]), future


def _energy(known: np.ndarray, noisy: int) -> float:
    return float(len(known) * known[:, -noisy:].var(axis=0).mean()) or 1.0


def _held_out_errors(known: np.ndarray, wanted: np.ndarray, noisy: int, gap: int) -> np.ndarray:
    """Return the errors for each ridge on the last `noisy` regressors, and each window."""
    errors, windows = np.empty((len(_RIDGES), *wanted.shape)), np.arange(len(known))
    slack = np.eye(known.shape[1])[-noisy:] * np.sqrt(_energy(known, noisy))
    for fold in np.array_split(windows, _FOLDS):
        apart = (windows <= fold[0] - gap) | (windows >= fold[-1] + gap)  # No shared sample.
        basis, R = np.linalg.qr(known[apart])
        targets = np.vstack([basis.T @ wanted[apart], np.zeros((noisy, wanted.shape[1]))])
        for i, ridge in enumerate(_RIDGES):
            gain = np.linalg.lstsq(np.vstack([R, np.sqrt(ridge) * slack]), targets)[0]
            errors[i, fold] = wanted[fold] - known[fold] @ gain
    return errors
