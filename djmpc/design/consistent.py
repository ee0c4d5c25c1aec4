"""All models that noisy data leave possible, and one feedback that suits them all."""

from typing import Any, NamedTuple

import numpy as np

from djmpc.design.lmi import import_cvxpy, solve_lmi
from djmpc.identification.one_step import OneStep
from djmpc.matrices import square_root

_NAME = "The robust terminal design"
_RIDGE = 1e-3
"""Added to the nominal Riccati solution, relative to its diagonal. It keeps P⁻¹ finite."""


class ModelSet(NamedTuple):
    """The matrices centre + left Δ right with ‖Δ‖ ≤ 1."""

    centre: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @classmethod
    def consistent_with(
        cls, known: np.ndarray, outputs: np.ndarray, bound: np.ndarray
    ) -> "ModelSet":
        """Return every Θ whose errors w = y - Θ z satisfy Σ w wᵀ ⪯ samples · diag(bound²)."""
        centre, _, rank, _ = np.linalg.lstsq(known, outputs, rcond=1e-12)
        if rank < known.shape[1]:
            raise ValueError(
                "The data leave part of the model undetermined. "
                "Record more samples with a richer input, or lower the lag to the plant's own."
            )
        residual = (outputs - known @ centre) / bound
        room = len(known) * np.eye(len(bound)) - residual.T @ residual
        if np.linalg.eigvalsh(room)[0] <= 0:
            least = np.linalg.norm(residual, 2) / np.sqrt(len(known))
            raise ValueError(
                "The data contradict the noise bound: "
                f"no model fits them with less than {least:.3g} times it. Raise the bound."
            )
        left = bound[:, None] * np.linalg.cholesky(room)
        _, triangle = np.linalg.qr(known)
        return cls(centre=centre.T, left=left, right=np.linalg.inv(triangle).T)


def robust_regulator(
    model: OneStep, models: ModelSet, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return P and K such that ξᵀ P ξ falls by the stage cost for every model in `models`.

    By Petersen's lemma that is one LMI in X = P⁻¹ and Y = K P⁻¹. Of its solutions this has the
    least trace, in coordinates in which the nominal Riccati solution is near the identity.
    """
    cp = import_cvxpy(_NAME)
    n = model.states
    m, p, _, _ = model.sizes
    nominal, _ = model.regulator(weight)
    diagonal = np.diag(nominal)
    ridge = _RIDGE * np.diag(diagonal + _RIDGE * diagonal.max())
    to_new = np.linalg.cholesky(nominal + ridge).T
    cost_root = square_root(weight + np.pad(ridge, (0, m + p)))
    state_and_cost = np.vstack([to_new @ model.shift, cost_root])

    X = cp.Variable((n, n), symmetric=True)
    Y = cp.Variable((m, n))
    bound_on_P = cp.Variable((n, n), symmetric=True)
    known = cp.vstack([np.linalg.inv(to_new) @ X, Y])
    constraints = [
        _cost_falls(model, models, state_and_cost, X, known),
        cp.bmat([[bound_on_P, np.eye(n)], [np.eye(n), X]]) >> 0,
    ]
    if not solve_lmi(cp.Problem(cp.Minimize(cp.trace(bound_on_P)), constraints)):
        raise ValueError(
            "No one feedback was found for all models that these data allow. "
            "Excite the plant more strongly, lower the noise bound, "
            "or lower the lag to the plant's own."
        )
    P = np.linalg.inv(X.value)
    return to_new.T @ P @ to_new, Y.value @ P @ to_new


def _cost_falls(
    model: OneStep, models: ModelSet, state_and_cost: np.ndarray, X: Any, known: Any
) -> Any:
    """Return the LMI of Petersen's lemma.

    `state_and_cost` maps a stage to the next state and the root of the stage cost. `known` is the
    map from the state to (ξ, u), times X.
    """
    cp = import_cvxpy(_NAME)
    n = model.states
    m, p, _, _ = model.sizes
    costs = len(state_and_cost) - n
    multiplier = cp.Variable(nonneg=True)

    reach = state_and_cost[:, -p:] @ models.left
    size = np.linalg.norm(reach, 2)
    moved = state_and_cost @ model.stage @ known
    doubt = size * models.right @ known
    nominal_room = cp.bmat([[X, np.zeros((n, costs))], [np.zeros((costs, n)), np.eye(costs)]])
    room = nominal_room - multiplier * (reach @ reach.T / size**2)
    zeros = np.zeros((n + costs, n + m))
    blocks = [
        [X, moved.T, doubt.T],
        [moved, room, zeros],
        [doubt, zeros.T, multiplier * np.eye(n + m)],
    ]
    return cp.bmat(blocks) >> 0
