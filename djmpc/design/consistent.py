"""All models that noisy data leave possible, and one feedback that suits them all."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from djmpc.extras import optional
from djmpc.identification.one_step import OneStep
from djmpc.matrices import square_root


class ModelSet(NamedTuple):
    """The matrices centre + left Δ right with ‖Δ‖ ≤ 1."""

    centre: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @classmethod
    def consistent_with(cls, known: np.ndarray, outputs: np.ndarray, bound: float) -> "ModelSet":
        """Return every Θ whose errors w = y - Θ z satisfy Σ w wᵀ ⪯ samples · bound² · I."""
        centre, _, rank, _ = np.linalg.lstsq(known, outputs, rcond=1e-12)
        if rank < known.shape[1]:
            raise ValueError(
                "The data leave part of the model undetermined. Record more samples with a richer "
                "input, or lower the lag to the plant's own."
            )
        residual = outputs - known @ centre
        room = len(known) * bound**2 * np.eye(outputs.shape[1]) - residual.T @ residual
        if np.linalg.eigvalsh(room)[0] <= 0:
            least = np.linalg.norm(residual, 2) / np.sqrt(len(known))
            raise ValueError(
                f"The data contradict the noise bound {bound:g}: no model fits them with a bound "
                f"below {least:.3g}. Raise the bound."
            )
        return cls(centre.T, np.linalg.cholesky(room), np.linalg.inv(np.linalg.qr(known)[1]).T)


def solve_lmi(problem: Any) -> bool:
    """Solve a CVXPY problem, and return whether it was solved to full accuracy."""
    cp = optional("cvxpy", "lmi", "A design by LMI")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        # Clarabel can stall near the cone's edge; shorter steps stay clear of it. A reused solver
        # would keep its first scaling, and make the result depend on earlier solves.
        for fraction in (0.99, 0.9):
            try:
                problem.solve(solver=cp.CLARABEL, warm_start=False, max_step_fraction=fraction)
            except cp.SolverError:
                continue
            if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
                return problem.status == cp.OPTIMAL
    return False


def robust_regulator(
    model: OneStep, models: ModelSet, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return P and K such that ξᵀ P ξ falls by the stage cost for every model in `models`.

    By Petersen's lemma that is one LMI in P⁻¹ and K P⁻¹. Of its solutions this has the least
    trace, in coordinates in which the nominal Riccati solution is near the identity.
    """
    cp = optional("cvxpy", "lmi", "The robust terminal design")
    n, (m, p) = model.states, model.sizes[:2]
    nominal, _ = model.regulator(weight)
    ridge = 1e-3 * np.diag(np.diag(nominal) + 1e-3 * np.diag(nominal).max())  # Keeps P⁻¹ finite.
    to_new = np.linalg.cholesky(nominal + ridge).T
    after = np.vstack([to_new @ model.shift, square_root(weight + np.pad(ridge, (0, m + p)))])

    X, Y, inverse = (
        cp.Variable((n, n), symmetric=True),
        cp.Variable((m, n)),
        cp.Variable((n, n), symmetric=True),
    )
    multiplier, known = cp.Variable(nonneg=True), cp.vstack([np.linalg.inv(to_new) @ X, Y])
    reach = after[:, -p:] @ models.left
    size = np.linalg.norm(reach, 2)
    moved, doubt, k = after @ model.stage @ known, size * models.right @ known, len(weight)
    room = cp.bmat([[X, np.zeros((n, k))], [np.zeros((k, n)), np.eye(k)]]) - multiplier * (
        reach @ reach.T / size**2
    )
    zeros = np.zeros((n + k, n + m))
    lmi = cp.bmat(
        [[X, moved.T, doubt.T], [moved, room, zeros], [doubt, zeros.T, multiplier * np.eye(n + m)]]
    )
    constraints = [lmi >> 0, cp.bmat([[inverse, np.eye(n)], [np.eye(n), X]]) >> 0]
    if not solve_lmi(cp.Problem(cp.Minimize(cp.trace(inverse)), constraints)):
        raise ValueError(
            "No one feedback was found for all models that these data allow. Excite the plant "
            "more strongly, lower the noise bound, or lower the lag to the plant's own."
        )
    P = np.linalg.inv(X.value)
    return to_new.T @ P @ to_new, Y.value @ P @ to_new
