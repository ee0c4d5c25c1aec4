"""The plant's order and lag, as far as the data show them."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from djmpc.data.trajectory import Data, experiments

_MAX_WINDOWS = 20_000


class Order(NamedTuple):
    """Estimates. Noise hides weak modes, which lowers the order, and it lengthens the lag."""

    order: int
    lag: int
    exact: bool
    """Whether the data are noise-free, so that the estimates are the plant's own values."""


def estimate_order(data: Data, depth: int = 10) -> Order | None:
    """Count the canonical correlations of past and future that chance does not explain.

    The future inputs and a constant are regressed out first. Lags up to `depth` are seen, or fewer
    in a short log. Returns None if the log is too short for any.
    """
    found = experiments(data)
    m, p = found[0].u.shape[1], found[0].y.shape[1]
    depth = min(depth, sum(map(len, found)) // (8 * (m + p)), max(map(len, found)) // 4)
    if depth < 1:
        return None
    logs = [np.hstack([item.u, item.y]).astype(float) for item in found if len(item) >= 2 * depth]
    scale = np.vstack(logs).std(axis=0)
    # A trace of noise makes exact data regular, and turns a rank into a count of correlations.
    floor, rng = np.sqrt(np.finfo(found[0].y.dtype).eps) / 10, np.random.default_rng(0)
    logs = [
        log / np.where(scale > 0, scale, 1) + floor * rng.normal(size=log.shape) for log in logs
    ]
    windows = np.vstack(
        [sliding_window_view(log[:_MAX_WINDOWS], 2 * depth, axis=0) for log in logs]
    )
    past, inputs, outputs = windows[:, :, :depth], windows[:, :m, depth:], windows[:, m:, depth:]
    given = np.linalg.qr(np.c_[np.ones(len(windows)), inputs.reshape(len(windows), -1)])[0]

    def basis(block: np.ndarray) -> np.ndarray:
        block = block.reshape(len(windows), -1)
        return np.linalg.qr(block - given @ (given.T @ block))[0]

    def significant(steps: int) -> np.ndarray:
        future = basis(outputs[:, :, :steps])
        correlations = np.linalg.svd(before.T @ future, compute_uv=False)
        chance = (np.sqrt(before.shape[1]) + np.sqrt(future.shape[1]) + 1) / np.sqrt(len(windows))
        return correlations[correlations > min(chance, 0.99)]

    before = basis(past)
    correlations = significant(depth)
    exact = len(correlations) > 0 and bool(1 - correlations[0] < 1e5 * floor**2 + 1e-12)
    lag = next(
        steps for steps in range(1, depth + 1) if len(significant(steps)) >= len(correlations)
    )
    return Order(len(correlations), lag, exact)
