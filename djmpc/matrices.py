"""Functions of NumPy matrices, for work that is never traced."""

from typing import Any

import numpy as np
import scipy.linalg


def block_diag(*blocks: Any) -> np.ndarray:
    """SciPy's, with a type."""
    return np.asarray(scipy.linalg.block_diag(*blocks))


def square_root(matrix: Any) -> np.ndarray:
    """Return the symmetric root of a matrix that is positive semidefinite up to rounding."""
    values, vectors = np.linalg.eigh(np.asarray(matrix + matrix.T, float) / 2)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def spectral_radius(matrix: np.ndarray) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())
