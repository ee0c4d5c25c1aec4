"""A guaranteed bound on the one-step prediction error, from data with bounded noise.

Let the true plant be y = Θ (ξ, u), and let output j be measured to within ε_j. On measured
signals the true model then errs by at most g = ε + |Θ_y| ε, where Θ_y weighs the past outputs.
Least squares gives |Θ - Θ̂|_j ≤ g ‖column j of Z⁺‖₁, and putting that into g bounds g. Linear
programs over all models that err by at most g on the log then sharpen both.
"""

import numpy as np

from djmpc.design.invariant import extremes
from djmpc.design.stage import Limits
from djmpc.identification.arx import regression_rows
from djmpc.identification.one_step import OneStep
from djmpc.predictors.from_data import DataPredictor

_SHARPENINGS = 2
"""Rounds in which g bounds the models, and those bound g again."""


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
    known_noise = np.r_[np.zeros(lag * m), np.tile(noise, lag), np.zeros(m)]
    estimate = model.theta
    if predictor.affine:
        # The offset becomes the coefficient of a one, beside regressors taken from their mean.
        mean = known.mean(axis=0)
        known = np.c_[known - mean, np.ones(len(known))]
        known_noise = np.r_[known_noise, 0]
        estimate = np.c_[estimate, model.offset + estimate @ mean]
        lowest = np.r_[lowest - mean, 1]
        highest = np.r_[highest - mean, 1]

    scale = np.linalg.norm(known, axis=0)
    scaled = known / scale
    inverse = np.linalg.pinv(scaled, rcond=0) / scale[:, None]
    amplification = _noise_amplification(inverse, known_noise)
    least_squares = (inverse @ outputs).T
    residuals = (outputs - known @ estimate.T).T
    reach = np.maximum(np.abs(lowest), np.abs(highest))

    errors = []
    for j, residual in enumerate(residuals):
        g = (noise[j] + np.abs(least_squares[j]) @ known_noise) / (1 - amplification)
        deviations = np.zeros((2, len(scale)))
        for _ in range(_SHARPENINGS):
            deviations = deviation_range(scaled, residual / g) * g / scale
            largest_model = np.abs(estimate[j] + deviations).max(axis=0)
            g = min(g, noise[j] + largest_model @ known_noise)
        errors.append(g + np.abs(deviations).max(axis=0) @ reach)
    return np.array(errors)


def deviation_range(known: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return the least and the largest value of each entry of δ with |residual - known δ| ≤ 1."""
    allowed = Limits(known, residual - 1, residual + 1)
    deviations = np.array(extremes(np.eye(known.shape[1]), allowed))
    if not np.isfinite(deviations).all():
        raise ValueError(
            "The data contradict the noise bound: no linear model of this lag fits them within it. "
            "Raise the bound or the lag, or pass affine=True for data with an offset."
        )
    return deviations


def _noise_amplification(inverse: np.ndarray, known_noise: np.ndarray) -> float:
    """Return the share of g that comes back through the doubt about Θ. It must be below one."""
    amplification = known_noise @ np.abs(inverse).sum(axis=1)
    if not amplification < 1:
        raise ValueError(
            "The noise bound is too large for these data to bound the model "
            f"(by a factor of {amplification:.3g}). "
            "Excite the plant more strongly, or lower the lag: "
            "lag × outputs must not exceed the plant's order."
        )
    return float(amplification)
