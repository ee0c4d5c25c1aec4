"""One-step models fitted to a log by least squares."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array
from numpy.lib.stride_tricks import sliding_window_view

from djmpc.data.trajectory import Trajectory
from djmpc.identification.one_step import OneStep
from djmpc.predictors.interface import Sizes

_MAX_LONG_LAG = 20


def regression_rows(data: Sequence[Trajectory], lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (ξ, u) and y, a row for each sample that has a full window before it."""
    known = []
    outputs = []
    for experiment in data:
        if len(experiment) > lag:
            past_u, u = _past_and_present(experiment.u, lag)
            past_y, y = _past_and_present(experiment.y, lag)
            known.append(np.hstack([past_u, past_y, u]))
            outputs.append(y)
    return np.vstack(known), np.vstack(outputs)


def _past_and_present(signal: Array, lag: int) -> tuple[np.ndarray, np.ndarray]:
    windows = sliding_window_view(np.asarray(signal, float), lag + 1, axis=0).transpose(0, 2, 1)
    return windows[:, :-1].reshape(len(windows), -1), windows[:, -1]


def long_lag(data: Sequence[Trajectory], least: int) -> int:
    """A lag long enough to average out measurement noise, which biases a short model."""
    channels = data[0].u.shape[1] + data[0].y.shape[1]
    lengths = [len(experiment) for experiment in data]
    supported = min(sum(lengths) // (6 * channels), max(lengths) // 3)
    return max(least, min(_MAX_LONG_LAG, supported))


def fit_arx(
    known: np.ndarray, outputs: np.ndarray, lag: int, *, affine: bool, rounding: float = 0.0
) -> OneStep:
    """Return the least-squares model of the rows from `regression_rows`."""
    p = outputs.shape[1]
    m = (known.shape[1] - lag * p) // (lag + 1)
    theta, offset = fit_map(known, outputs, affine=affine, rounding=rounding)
    return OneStep(theta, offset, Sizes(inputs=m, outputs=p, lag=lag, horizon=1))


def fit_map(
    known: np.ndarray, outputs: np.ndarray, *, affine: bool, rounding: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain and the offset from rows of `known` to those of `outputs`.

    Directions in which `known` moves by less than `rounding`, in spreads, get no gain.
    """
    centre = known.mean(axis=0) if affine else np.zeros(known.shape[1])
    level = outputs.mean(axis=0) if affine else np.zeros(outputs.shape[1])
    centred = known - centre
    scale = np.linalg.norm(centred, axis=0)
    is_still = np.ptp(known, axis=0) == 0 if affine else scale == 0
    scale[is_still] = np.inf
    gain = np.linalg.lstsq(centred / scale, outputs - level, rcond=1e-11 + rounding)[0].T / scale
    return gain, level - gain @ centre
