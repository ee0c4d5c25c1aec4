"""The semidefinite program of min-max MPC (Xie, Berberich and Allgöwer, 2024).

It looks for an ellipsoid xᵀ H⁻¹ x ≤ 1 around the present state, inside the constraints, and a gain
L H⁻¹ under which γ xᵀ H⁻¹ x falls by the stage cost for every model that fits each sample to within
the bound. The S-procedure makes that one LMI, with a multiplier a sample.

Models are written as Θ̂ + bound · Δ W⁻¹, around the least-squares fit and with the regressors
whitened by W, and the state is scaled to unit length. That changes no solution, but without it the
entries of the LMI span many orders of magnitude.
"""

from collections.abc import Sequence

import numpy as np

from djmpc.conic.host import SOLVED, outcome
from djmpc.extras import optional
from djmpc.matrices import square_root

NAME = "MinMaxMPC"


class MinMaxProgram:
    """For samples (x, u) and their successors, a cost on (x, u), and limits ‖G (x, u)‖ ≤ 1."""

    def __init__(
        self,
        known: np.ndarray,
        following: np.ndarray,
        bound: float,
        weight: np.ndarray,
        limits: Sequence[np.ndarray],
    ) -> None:
        cp = optional("cvxpy", "lmi", NAME)
        (count, k), n = known.shape, following.shape[1]
        self._units = units = np.sqrt(np.mean(known**2, axis=0))
        if not units.all() or np.linalg.matrix_rank(known / units) < k:
            raise ValueError(
                "The data leave part of the model undetermined. Record more samples, with an "
                "input that moves every state."
            )
        basis, R = np.linalg.qr(known / units)
        basis, R = basis * np.sqrt(count), R / np.sqrt(count)
        fit = following.T @ basis / count
        residual = (following - basis @ fit.T) / bound

        change = cp.Variable((k, n))
        peak = cp.Problem(cp.Minimize(cp.max(cp.norm(residual - basis @ change, axis=1))))
        if outcome(peak) == SOLVED and peak.value > 1:
            raise ValueError(
                f"The data contradict the disturbance bound {bound:g}: no model fits them with a "
                f"bound below {bound * peak.value:.3g}. Raise the bound."
            )

        # In the data's own units, w is bounded by an ellipsoid with these axes.
        axes, whiten = bound / units[:n], np.linalg.inv(R).T
        cost = square_root(weight * np.outer(units, units))
        self._price = np.linalg.norm(cost[:, :n], 2) ** 2
        self._H, self._L = cp.Variable((n, n), symmetric=True), cp.Variable((k - n, n))
        self._gamma, tau = cp.Variable(), cp.Variable(count, nonneg=True)
        self._direction, self._length = cp.Parameter((n, 1)), cp.Parameter(nonneg=True)
        H, both, size = self._H, cp.vstack([self._H, self._L]), axes.max()
        samples = np.c_[residual * axes, -basis]
        outer = np.einsum("si,sj->ijs", samples, samples)
        outer[:n, :n] -= np.diag(axes**2)[..., None]
        multiplied = cp.reshape(outer.reshape(-1, count) @ tau / size, (n + k, n + k), order="C")
        corner = np.eye(n + k, n)
        moved = np.vstack([fit @ whiten / units[:n, None], whiten]) @ both
        # Rows for the doubt are scaled by √size, which brings the multipliers near one.
        balance = np.diag(np.r_[np.ones(n), np.full(k, np.sqrt(size))])
        stage, zeros = cost @ both / np.sqrt(self._price), np.zeros((n + k, k))
        top = balance @ (corner @ H @ corner.T + multiplied) @ balance
        falls = cp.bmat(
            [
                [top, balance @ moved, zeros],
                [(balance @ moved).T, H, stage.T],
                [zeros.T, stage, self._gamma * np.eye(k)],
            ]
        )
        holds = cp.bmat([[np.ones((1, 1)), self._direction.T], [self._direction, H]])
        constraints = [falls >> 0, holds >> 0]
        for G in limits:
            reach = self._length * ((G * units) @ both)
            constraints.append(cp.bmat([[H, reach.T], [reach, np.eye(len(G))]]) >> 0)
        self._problem = cp.Problem(cp.Minimize(self._gamma), constraints)

    def solve(self, x: np.ndarray) -> tuple[int, tuple[np.ndarray, ...]]:
        """Return the gain for the state `x`, and the bound on the cost from there on."""
        states, inputs = np.split(self._units, [len(x)])
        if (length := np.linalg.norm(x / states)) == 0:
            return SOLVED, (np.zeros((len(inputs), len(x))), np.zeros(()))
        self._direction.value, self._length.value = (x / states / length)[:, None], length
        if (code := outcome(self._problem)) != SOLVED:
            return code, ()
        gain = np.linalg.solve(self._H.value, self._L.value.T).T
        return code, (inputs[:, None] * gain / states, self._gamma.value * self._price * length**2)
