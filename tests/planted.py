"""Quadratic programs built around a chosen solution, so that the answer is known."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from djmpc.solvers.interface import Affine, ParametricQP

KINDS = ["plain", "degenerate", "dependent", "equalities", "vertex", "infeasible"]


class Planted(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray

    @property
    def problem(self):
        return self[:5]


def family(P, G, lower, upper):
    """The problems whose linear term is the parameter."""
    identity = jnp.eye(len(P), dtype=P.dtype)
    rows, outputs = Affine(G, 0 * G), Affine(identity, 0 * identity)
    return ParametricQP(P, identity, rows, lower, upper, Affine(G[:0], G[:0]), outputs, 1)


def planted(rng, kind="plain", n=8, m=14, condition=1e2):
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    eigenvalues = np.geomspace(1, condition, n) / condition ** rng.choice([0, 0.5, 1])
    P = (rotation * eigenvalues) @ rotation.T
    G, x = rng.normal(size=(m, n)), rng.normal(size=n)
    active = n + 2 if kind == "vertex" else rng.integers(3, n)
    side = np.zeros(m)
    side[:active] = rng.choice([-1, 1], active)
    multipliers = side * rng.uniform(0.1, 2, m)
    if kind == "degenerate":
        multipliers[:2] = 0
    if kind == "dependent":
        G[1], G[2], G[-1] = G[0], 2 * G[0] - G[3], 0
    values = G @ x
    lower = np.where(side > 0, values, values - rng.uniform(0.01, 2, m))
    upper = np.where(side < 0, values, values + rng.uniform(0.01, 2, m))
    lower[(side <= 0) & (rng.random(m) < 0.3)] = -np.inf
    upper[(side >= 0) & (rng.random(m) < 0.3)] = np.inf
    if kind == "equalities":
        lower[:2] = upper[:2] = values[:2]
        multipliers[0] *= -1
        G[-1] = G[0] + G[1]
        lower[-1] = upper[-1] = values[0] + values[1]
    q = G.T @ multipliers - P @ x
    if kind == "infeasible":  # A sum of active rows must fall below the sum of their bounds.
        G[-1] = side[:3] @ G[:3]
        lower[-1], upper[-1] = -np.inf, side[:3] @ values[:3] - 10 ** rng.uniform(-4, 0)
    order, scale = rng.permutation(m), 10 ** rng.uniform(-2, 2, m)
    G, lower, upper = G * scale[:, None], lower * scale, upper * scale
    return Planted((P + P.T) / 2, q, G[order], lower[order], upper[order], x)
