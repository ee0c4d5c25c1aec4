"""How many digits a controller's problem leaves."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.linalg import null_space

from djmpc.controllers.mpc import MPC, condensed
from djmpc.solvers.interface import ParametricQP
from djmpc.solvers.tolerances import tolerances


class Conditioning(NamedTuple):
    """Of the scaled cost, in the directions that the equalities leave free."""

    number: float
    digits: float
    """The decimal digits that this leaves at the controller's precision."""

    @classmethod
    def of(cls, controller: MPC) -> "Conditioning":
        """Condense the problem, and examine it."""
        qp = _qp(controller)
        dtype = qp.hessian.dtype
        qp = jax.tree.map(lambda array: np.asarray(array, float), qp)
        diagonal = np.diag(qp.hessian)
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, qp.units.cost / qp.units.x**2))
        E = qp.equalities.of_x * scale
        E = E / np.maximum(np.linalg.norm(E, axis=1, keepdims=True), 1e-300)
        free = null_space(E, rcond=tolerances(dtype).dependence) if len(E) else np.eye(len(scale))
        reduced = free.T @ (qp.hessian * np.outer(scale, scale)) @ free
        number = float(np.linalg.cond(reduced)) if len(reduced) else 1.0
        return cls(number, -np.log10(number * np.finfo(dtype).eps))


@eqx.filter_jit
def _qp(controller: MPC) -> ParametricQP:
    problem = condensed(controller)
    return problem.qp(problem.rows[:0], differentiated=0)
