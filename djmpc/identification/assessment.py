"""Do the data suffice? Predictors fitted on the first 70% of a log, judged on the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from djmpc.data.excitation import excitation
from djmpc.data.trajectory import Trajectory
from djmpc.identification.arx import fit_arx, regression_rows
from djmpc.identification.selection import LAGS, prediction_windows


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
    fitting, held_out = _split(data, 0.7)
    found = []
    for lag in lags:
        known, actual = prediction_windows(held_out, lag, horizon, affine=True)
        if len(known) < 10:
            continue
        for chained in (True, False):
            depth = 1 if chained else horizon
            regressors, outputs = prediction_windows(fitting, lag, depth, affine=True)
            if (
                len(regressors) < 2 * regressors.shape[1]
                or not excitation(fitting, lag + depth, affine=True).ok
            ):
                continue
            if chained:
                predicted = _chained(fitting, known, lag, horizon)
            else:
                scale = np.linalg.norm(regressors, axis=0) + 1e-300
                predicted = (
                    known / scale @ np.linalg.lstsq(regressors / scale, outputs, rcond=1e-11)[0]
                )
            predicted, measured = (y.reshape(len(y), horizon, -1) for y in (predicted, actual))
            spread = np.linalg.norm(measured - measured.mean(axis=0), axis=0)
            with np.errstate(all="ignore"):
                fit = np.nan_to_num(
                    100 * (1 - np.linalg.norm(measured - predicted, axis=0) / spread), neginf=-1e9
                )
            found.append(Candidate(chained, lag, fit, predicted, measured))
    best = max((candidate.fit.mean() for candidate in found), default=0)
    return next((candidate for candidate in found if candidate.fit.mean() >= best - 1), None)


def _split(data: Sequence[Trajectory], share: float) -> tuple[list[Trajectory], list[Trajectory]]:
    before, after, left = [], [], int(share * sum(map(len, data)))
    for experiment in data:
        rows = min(max(left, 0), len(experiment))
        before += [experiment[:rows]] * (rows > 0)
        after += [experiment[rows:]] * (rows < len(experiment))
        left -= len(experiment)
    return before or list(data), after or list(data)


def _chained(
    fitting: Sequence[Trajectory], known: np.ndarray, lag: int, horizon: int
) -> np.ndarray:
    model = fit_arx(*regression_rows(fitting, lag), lag, affine=True)
    m, p = model.sizes[:2]
    u, y = np.split(known[:, 1:], [(lag + horizon) * m], axis=1)
    for k in range(horizon):
        stage = np.hstack(
            [u[:, k * m : (k + lag) * m], y[:, -lag * p :], u[:, (k + lag) * m :][:, :m]]
        )
        y = np.hstack([y, stage @ model.theta.T + model.offset])
    return y[:, lag * p :]
