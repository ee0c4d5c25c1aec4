"""Predictions from a triangular factor.

If a trajectory w costs ‖L⁻¹ w‖² with L lower triangular and the future outputs last in w, then
L's blocks are the whole `Prediction`. Every quadratic regulariser has this form.
"""

import jax.numpy as jnp
from jaxtyping import Array

from djmpc.data.excitation import rank_tolerance
from djmpc.predictors.from_data import DataPredictor
from djmpc.predictors.interface import Prediction
from djmpc.solvers.linalg import solve_lower, triangular_factor
from djmpc.status import Status, require


def regularised_factor(predictor: DataPredictor, matrix: Array) -> tuple[Array, Status]:
    """Return L with L Lᵀ = matrix matrixᵀ, for a matrix with the Hankel matrix's rows."""
    rich = True
    if predictor.coupled is not None:
        # This leaves the price of every trajectory of the data as it is.
        missing, rich = predictor.missing_directions(matrix)
        matrix = jnp.hstack([matrix, missing])
    is_input = (jnp.arange(len(matrix)) < predictor.input_rows).astype(matrix.dtype)
    tolerance = rank_tolerance(matrix.dtype) + predictor.blur()
    L, exciting = triangular_factor(matrix, tolerance * is_input)
    return L, require(exciting & rich, Status.not_exciting)


def from_triangular(predictor: DataPredictor, L: Array, status: Status) -> Prediction:
    """Return the prediction in which a trajectory w costs ‖L⁻¹ w‖²."""
    known = len(L) - predictor.future_rows
    inverse = solve_lower(L[:known, :known], jnp.eye(known, dtype=L.dtype))
    return Prediction.of(
        predictor.with_constant(L[known:, :known] @ inverse),
        status,
        spread=L[known:, known:],
        penalty=predictor.with_constant(inverse),
        centre=predictor.centre(),
    )
