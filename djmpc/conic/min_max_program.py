"""The semidefinite program of min-max MPC (Xie, Berberich and Allgöwer, 2024).

It looks for an ellipsoid xᵀ H⁻¹ x ≤ 1 around the present state, inside the constraints, and a gain
L H⁻¹ under which γ xᵀ H⁻¹ x falls by the stage cost for every model that fits each sample to within
the bound. The S-procedure makes that one LMI, with a multiplier a sample.

Models are written as Θ̂ + diag(bound) Δ W⁻¹, around the least-squares fit and with the regressors
whitened by W, and the state is scaled to unit length. That changes no solution, but without it the
entries of the LMI span many orders of magnitude.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from djmpc.conic.host import SOLVED, Answer, outcome
from djmpc.design.lmi import import_cvxpy
from djmpc.matrices import square_root

NAME = "MinMaxMPC"


class _Fit(NamedTuple):
    """The least-squares fit of the successors, on regressors (x, u) that are scaled and white."""

    units: np.ndarray
    """The root mean square of each regressor."""
    whiten: np.ndarray
    """From scaled regressors to white ones."""
    regressors: np.ndarray
    """White, a row a sample."""
    model: np.ndarray
    """From white regressors to the successor."""
    residual: np.ndarray
    """As a share of `bound`, a row a sample."""
    bound: np.ndarray


class MinMaxProgram:
    """For samples (x, u) and their successors, a cost on (x, u), and limits ‖G (x, u)‖ ≤ 1."""

    def __init__(
        self,
        known: np.ndarray,
        following: np.ndarray,
        bound: np.ndarray,
        weight: np.ndarray,
        limits: Sequence[np.ndarray],
    ) -> None:
        cp = import_cvxpy(NAME)
        n = following.shape[1]
        m = known.shape[1] - n
        fit = _least_squares(known, following, bound)
        _require_consistent(fit)
        cost_root = square_root(weight * np.outer(fit.units, fit.units))
        self.model = fit.model @ fit.whiten / fit.units
        """The least-squares map from (x, u) to the next x."""
        self._units = fit.units
        self._cost_unit = np.linalg.norm(cost_root[:, :n], 2) ** 2

        self._H = cp.Variable((n, n), symmetric=True)
        self._L = cp.Variable((m, n))
        self._gamma = cp.Variable()
        self._direction = cp.Parameter((n, 1))
        self._length = cp.Parameter(nonneg=True)

        H_and_L = cp.vstack([self._H, self._L])
        stage_cost = cost_root @ H_and_L / np.sqrt(self._cost_unit)
        constraints = [
            _cost_falls(fit, self._H, H_and_L, stage_cost, self._gamma),
            cp.bmat([[np.ones((1, 1)), self._direction.T], [self._direction, self._H]]) >> 0,
        ]
        for G in limits:
            reach = self._length * ((G * fit.units) @ H_and_L)
            constraints.append(cp.bmat([[self._H, reach.T], [reach, np.eye(len(G))]]) >> 0)
        self._problem = cp.Problem(cp.Minimize(self._gamma), constraints)

    def solve(self, x: np.ndarray) -> Answer:
        """Return the gain for the state `x`, and the bound on the cost from there on."""
        state_units, input_units = np.split(self._units, [len(x)])
        scaled_state = x / state_units
        length = np.linalg.norm(scaled_state)
        if length == 0:
            return SOLVED, (np.zeros(self._L.shape), np.zeros(()))

        self._direction.value = (scaled_state / length)[:, None]
        self._length.value = length
        code = outcome(self._problem)
        if code != SOLVED:
            return code, ()

        scaled_gain = np.linalg.solve(self._H.value, self._L.value.T).T
        gain = input_units[:, None] * scaled_gain / state_units
        cost_bound = self._gamma.value * self._cost_unit * length**2
        return code, (gain, cost_bound)


def _least_squares(known: np.ndarray, following: np.ndarray, bound: np.ndarray) -> _Fit:
    """Return the fit, or refuse data that do not determine it."""
    count = len(known)
    units = np.sqrt(np.mean(known**2, axis=0))
    if not units.all() or np.linalg.matrix_rank(known / units) < len(units):
        raise ValueError(
            "The data leave part of the model undetermined. "
            "Record more samples, with an input that moves every state."
        )
    basis, triangle = np.linalg.qr(known / units)
    regressors = basis * np.sqrt(count)
    model = following.T @ regressors / count
    return _Fit(
        units=units,
        whiten=np.linalg.inv(triangle / np.sqrt(count)).T,
        regressors=regressors,
        model=model,
        residual=(following - regressors @ model.T) / bound,
        bound=bound,
    )


def _require_consistent(fit: _Fit) -> None:
    """Refuse a bound within which no model fits every sample."""
    cp = import_cvxpy(NAME)
    change = cp.Variable(fit.model.T.shape)
    errors = cp.norm(fit.residual - fit.regressors @ change, axis=1)
    least_peak = cp.Problem(cp.Minimize(cp.max(errors)))
    if outcome(least_peak) == SOLVED and least_peak.value > 1:
        raise ValueError(
            "The data contradict the disturbance bound: "
            f"no model fits them with less than {least_peak.value:.3g} times it. Raise the bound."
        )


def _cost_falls(fit: _Fit, H: Any, H_and_L: Any, stage_cost: Any, gamma: Any) -> Any:
    """Return the LMI by which γ xᵀ H⁻¹ x falls by the stage cost, for every model that fits."""
    cp = import_cvxpy(NAME)
    n, k = fit.model.shape
    state_units = fit.units[:n]
    # For the scaled state, w is bounded by an ellipsoid with these axes.
    axes = fit.bound / state_units
    # Rows for the doubt are scaled by the root of the longest, which brings the multipliers near 1.
    balance = np.diag(np.r_[np.ones(n), np.full(k, np.sqrt(axes.max()))])

    corner = np.eye(n + k, n)
    room = balance @ (corner @ H @ corner.T + _weighted_samples(fit, axes)) @ balance
    successor = fit.model @ fit.whiten / state_units[:, None]
    moved = balance @ (np.vstack([successor, fit.whiten]) @ H_and_L)
    zeros = np.zeros((n + k, k))
    blocks = [
        [room, moved, zeros],
        [moved.T, H, stage_cost.T],
        [zeros.T, stage_cost, gamma * np.eye(k)],
    ]
    return cp.bmat(blocks) >> 0


def _weighted_samples(fit: _Fit, axes: np.ndarray) -> Any:
    """Return the S-procedure's sum: each sample's condition on the model, times a multiplier."""
    cp = import_cvxpy(NAME)
    count, n = fit.residual.shape
    samples = np.c_[fit.residual * axes, -fit.regressors]
    conditions = np.einsum("si,sj->ijs", samples, samples)
    conditions[:n, :n] -= np.diag(axes**2)[..., None]
    multipliers = cp.Variable(count, nonneg=True)
    total = conditions.reshape(-1, count) @ multipliers / axes.max()
    return cp.reshape(total, conditions.shape[:2], order="C")
