"""One-step models fitted to a log by least squares."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from djmpc.data.trajectory import Trajectory
from djmpc.identification.one_step import OneStep
from djmpc.predictors.interface import Sizes


def regression_rows(data: Sequence[Trajectory], lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (ξ, u) and y, a row for each sample that has a full window before it."""
    known, outputs = [], []
    for experiment in (item for item in data if len(item) > lag):
        u, y = (
            sliding_window_view(np.asarray(signal, float), lag + 1, axis=0).transpose(0, 2, 1)
            for signal in (experiment.u, experiment.y)
        )
        known.append(
            np.hstack([u[:, :-1].reshape(len(u), -1), y[:, :-1].reshape(len(y), -1), u[:, -1]])
        )
        outputs.append(y[:, -1])
    return np.vstack(known), np.vstack(outputs)


def long_lag(data: Sequence[Trajectory], least: int) -> int:
    """A lag long enough to average out measurement noise, which biases a short model."""
    channels = data[0].u.shape[1] + data[0].y.shape[1]
    return max(least, min(20, sum(map(len, data)) // (6 * channels), max(map(len, data)) // 3))


def fit_arx(known: np.ndarray, outputs: np.ndarray, lag: int, *, affine: bool) -> OneStep:
    """Return the least-squares model of the rows from `regression_rows`."""
    centre, level = affine * known.mean(axis=0), affine * outputs.mean(axis=0)
    scale = np.linalg.norm(known - centre, axis=0)
    scale[scale == 0] = 1
    theta = np.linalg.lstsq((known - centre) / scale, outputs - level, rcond=1e-11)[0].T / scale
    p = outputs.shape[1]
    sizes = Sizes((known.shape[1] - lag * p) // (lag + 1), p, lag, 1)
    return OneStep(theta, level - theta @ centre, sizes)
