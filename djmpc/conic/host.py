"""Call CVXPY from a JAX program."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from djmpc.arrays import all_finite
from djmpc.design.lmi import solve_lmi
from djmpc.status import Status, first_failure, require

SOLVED, INFEASIBLE, INACCURATE = range(3)
Answer = tuple[int, Sequence[Any]]
"""An outcome and, if that is `SOLVED`, the results."""

_LOCK = threading.Lock()
"""A CVXPY problem holds its own parameters and solution, and `monte_carlo` uses threads."""


def outcome(problem: Any, **options: Any) -> int:
    """Solve a CVXPY problem, and return how that ended."""
    if solve_lmi(problem, **options):
        return SOLVED
    return INFEASIBLE if str(problem.status).startswith("infeasible") else INACCURATE


def on_host(
    name: str,
    function: Callable[..., Answer],
    shapes: Sequence[tuple[int, ...]],
    *arguments: Array,
) -> tuple[Status, list[Array]]:
    """Run `function` on NumPy arrays, one batch member at a time.

    Its results have these shapes. Unless the outcome is `SOLVED`, they come back as zeros.
    """
    dtype = arguments[0].dtype
    finite = all_finite(arguments)

    def callback(*values: Any) -> list[np.ndarray]:
        given = [np.asarray(value, float) for value in values]
        with _LOCK:
            code, results = function(*given)
        if code != SOLVED:
            results = [np.zeros(shape) for shape in shapes]
        return [np.asarray(value, dtype) for value in (code, *results)]

    @jax.custom_jvp
    def call(*values: Array) -> list[Array]:
        layout = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((), *shapes)]
        return jax.pure_callback(callback, layout, *values, vmap_method="sequential")

    @call.defjvp
    def refuse_derivative(primals: Any, tangents: Any) -> NoReturn:
        raise ValueError(
            f"{name} solves a cone program outside JAX, so it has no derivative. "
            "For gradients use an MPC, with parts of your own or from tighten_by_chance."
        )

    safe_arguments = [jnp.where(finite, value, 0) for value in arguments]
    code, *results = call(*safe_arguments)
    status = first_failure(
        require(finite, Status.not_finite),
        require(code != INFEASIBLE, Status.infeasible),
        require(code != INACCURATE, Status.inaccurate),
    )
    return status, results
