"""Functions of NumPy matrices, for work that is never traced."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

P = ParamSpec("P")
T = TypeVar("T")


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


def on_one_thread(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with one BLAS thread. On a busy machine more make small products crawl."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with threadpool_limits(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return wrapper
