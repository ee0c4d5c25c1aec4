"""A guaranteed bound on the one-step prediction error, from data with bounded noise.

Let the true plant be y = Θ (ξ, u), and let output j be measured to within ε_j. On measured
signals the true model then errs by at most g = ε + |Θ_y| ε, where Θ_y weighs the past outputs.
Least squares gives |Θ - Θ̂|_j ≤ g ‖column j of Z⁺‖₁, and putting that into g bounds g. Linear
programs over all models that err by at most g on the log then sharpen both.
"""

import numpy as np

from djmpc.design.invariant import maximum
from djmpc.design.stage import Limits
from djmpc.identification.arx import regression_rows
from djmpc.identification.one_step import OneStep
from djmpc.predictors.from_data import DataPredictor


def one_step_error(
    predictor: DataPredictor,
    model: OneStep,
    noise: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
) -> np.ndarray:
    """Bound |measured y - `model`'s y| for each output, while (ξ, u) lies between the limits."""
    m, _, lag, _ = model.sizes
    known, outputs = regression_rows(predictor.logged(), lag)
    noises, estimate = np.r_[np.zeros(lag * m), np.tile(noise, lag), np.zeros(m)], model.theta
    if predictor.affine:
        mean = known.mean(axis=0)
        known, noises = np.c_[known - mean, np.ones(len(known))], np.r_[noises, 0]
        estimate = np.c_[estimate, model.offset + estimate @ mean]
        lowest, highest = np.r_[lowest - mean, 1], np.r_[highest - mean, 1]
    scale = np.linalg.norm(known, axis=0)
    inverse = np.linalg.pinv(known / scale, rcond=0) / scale[:, None]
    amplification = noises @ np.abs(inverse).sum(axis=1)
    if not amplification < 1:
        raise ValueError(
            f"The noise bound is too large for these data to bound the model (by a factor of "
            f"{amplification:.3g}). Excite the plant more strongly, or lower the lag: lag × "
            "outputs must not exceed the plant's order."
        )
    least_squares = (inverse @ outputs).T
    reach, errors = np.maximum(np.abs(lowest), np.abs(highest)), []
    for i, residual in enumerate((outputs - known @ estimate.T).T):
        g = (noise[i] + np.abs(least_squares[i]) @ noises) / (1 - amplification)
        below = above = np.zeros(len(scale))
        for _ in range(2):
            below, above = deviation_range(known / scale, residual / g) * g / scale
            largest = np.maximum(np.abs(estimate[i] + below), np.abs(estimate[i] + above))
            g = min(g, noise[i] + largest @ noises)
        errors.append(g + np.maximum(np.abs(below), np.abs(above)) @ reach)
    return np.array(errors)


def deviation_range(known: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return the least and the largest value of each entry of δ with |residual - known δ| ≤ 1."""
    allowed = Limits(known, residual - 1, residual + 1)
    found = np.array(
        [
            [sign * maximum(sign * unit, allowed) for unit in np.eye(known.shape[1])]
            for sign in (-1, 1)
        ]
    )
    if not np.isfinite(found).all():
        raise ValueError(
            "The data contradict the noise bound: no linear model of this lag fits them within it. "
            "Raise the bound or the lag, or pass affine=True for data with an offset."
        )
    return found
