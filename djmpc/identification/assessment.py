"""Do the data suffice? Predictors fitted on the first 70% of a log, judged on the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from djmpc.data.excitation import excitation
from djmpc.data.trajectory import Trajectory
from djmpc.identification.arx import fit_arx, fit_map, regression_rows
from djmpc.identification.one_step import OneStep
from djmpc.identification.process import identify
from djmpc.identification.selection import LAGS, prediction_windows

_FITTING_SHARE = 0.7
_MIN_HELD_OUT_WINDOWS = 10


class Candidate(NamedTuple):
    """A least-squares predictor and its held-out fit, as from `prediction_fit`."""

    chained: bool
    """Whether it is a one-step model applied repeatedly, rather than a multi-step one."""
    lag: int
    fit: np.ndarray
    predicted: np.ndarray
    """Shape (windows, horizon, outputs), like `actual`."""
    actual: np.ndarray


def best_candidate(
    data: Sequence[Trajectory], horizon: int, lags: Sequence[int] = LAGS
) -> Candidate | None:
    """Return the simplest candidate within a point of the best mean fit, if there is any."""
    fitting, held_out = _split(data, _FITTING_SHARE)
    candidates = []  # The simplest first.
    for lag in lags:
        candidates += _candidates(fitting, held_out, lag, horizon)
    best_fit = max((candidate.fit.mean() for candidate in candidates), default=0)
    good = (candidate for candidate in candidates if candidate.fit.mean() >= best_fit - 1)
    return next(good, None)


def shrunk_candidate(data: Sequence[Trajectory], horizon: int) -> Candidate | None:
    """Return the candidate from `identify`, whose lag covers dead times, if the data allow it."""
    fitting, held_out = _split(data, _FITTING_SHARE)
    try:
        predictor = identify(fitting).predictor
    except ValueError:
        return None
    lag = predictor.lag
    if len(fitting) + len(held_out) > len(data):  # The rows before the cut fill the first window.
        cut = data[len(fitting) - 1]
        held_out[0] = cut[max(len(fitting[-1]) - lag, 0) :]
    known, actual = prediction_windows(held_out, lag, horizon, affine=True)
    if len(known) < _MIN_HELD_OUT_WINDOWS:
        return None
    actual = actual.reshape(len(known), horizon, -1)
    predicted = _predict_chained(OneStep.of(predictor), known, horizon).reshape(actual.shape)
    fit = _fit_in_percent(predicted, actual)
    return Candidate(chained=True, lag=lag, fit=fit, predicted=predicted, actual=actual)


def _split(data: Sequence[Trajectory], share: float) -> tuple[list[Trajectory], list[Trajectory]]:
    """Return the first `share` of all samples, and the rest."""
    before = []
    after = []
    rows_left = int(share * sum(map(len, data)))
    for experiment in data:
        rows = min(rows_left, len(experiment))
        if rows > 0:
            before.append(experiment[:rows])
        if rows < len(experiment):
            after.append(experiment[rows:])
        rows_left -= rows
    return before or list(data), after or list(data)


def _candidates(
    fitting: Sequence[Trajectory], held_out: Sequence[Trajectory], lag: int, horizon: int
) -> list[Candidate]:
    """Return the chained and the multi-step candidate of one lag, where the data allow them."""
    known, actual = prediction_windows(held_out, lag, horizon, affine=True)
    if len(known) < _MIN_HELD_OUT_WINDOWS:
        return []
    actual = actual.reshape(len(known), horizon, -1)

    def judged(predicted: np.ndarray, *, chained: bool) -> Candidate:
        predicted = predicted.reshape(actual.shape)
        fit = _fit_in_percent(predicted, actual)
        return Candidate(chained=chained, lag=lag, fit=fit, predicted=predicted, actual=actual)

    candidates = []
    if _can_fit(fitting, lag, steps=1):
        model = fit_arx(*regression_rows(fitting, lag), lag, affine=True)
        predicted = _predict_chained(model, known, horizon)
        candidates.append(judged(predicted, chained=True))
    if _can_fit(fitting, lag, steps=horizon):
        predicted = _predict_multi_step(fitting, known, lag, horizon)
        candidates.append(judged(predicted, chained=False))
    return candidates


def _can_fit(data: Sequence[Trajectory], lag: int, *, steps: int) -> bool:
    """Whether the data are long and rich enough for a predictor of `steps` samples."""
    regressors, _ = prediction_windows(data, lag, steps, affine=True)
    windows, unknowns = regressors.shape
    return windows >= 2 * unknowns and excitation(data, lag + steps, affine=True).ok


def _predict_chained(model: OneStep, known: np.ndarray, horizon: int) -> np.ndarray:
    m, p, lag, _ = model.sizes
    u, y = np.split(known[:, 1:], [(lag + horizon) * m], axis=1)
    for k in range(horizon):
        now = (k + lag) * m
        past_u = u[:, k * m : now]
        past_y = y[:, -lag * p :]
        present_u = u[:, now : now + m]
        present_y = np.hstack([past_u, past_y, present_u]) @ model.theta.T + model.offset
        y = np.hstack([y, present_y])
    return y[:, lag * p :]


def _predict_multi_step(
    fitting: Sequence[Trajectory], known: np.ndarray, lag: int, horizon: int
) -> np.ndarray:
    regressors, outputs = prediction_windows(fitting, lag, horizon, affine=False)
    gain, offset = fit_map(regressors, outputs, affine=True)
    return known[:, 1:] @ gain.T + offset


def _fit_in_percent(predicted: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Return, for each step and output, 100 if exact and 0 if no better than the mean."""
    spread = np.linalg.norm(actual - actual.mean(axis=0), axis=0)
    with np.errstate(all="ignore"):
        error = np.linalg.norm(actual - predicted, axis=0)
        return np.nan_to_num(100 * (1 - error / spread), neginf=-1e9)
