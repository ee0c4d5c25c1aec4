"""The regions of a parametric QP in which one active set is optimal.

Optimal active sets are connected by adding or removing one row, even in a degenerate problem
(Arnström and Axehill, 2024). So the search starts from one of them, and tests the neighbours of
each that it finds with a linear program. Sets whose region has no interior are passed through, but
not kept.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth
from scipy.optimize import linprog

from djmpc.solvers.reduction import Reduced
from djmpc.solvers.solve import solve_qp
from djmpc.solvers.tolerances import tolerances

_THIN = 1e-9
"""A region whose largest ball is this small beside the bounds has no interior."""


class Region(NamedTuple):
    """Where `sides @ θ ≤ 0`, the outputs are `gain @ θ`."""

    sides: np.ndarray
    gain: np.ndarray


def regions(reduced: Reduced, conditions: np.ndarray) -> Iterator[Region]:
    """Yield every region, among the θ with a first entry of one and `conditions @ θ = 0`."""
    M, D, H, F, lower, upper = (
        np.asarray(array, float)
        for array in (
            reduced.rows.of_x,
            reduced.rows.of_theta,
            reduced.outputs.of_x,
            reduced.outputs.of_theta,
            reduced.lower,
            reduced.upper,
        )
    )
    rounding, one = tolerances(reduced.lower.dtype).dependence, np.eye(D.shape[1])[0]
    # One side a row: G v ≤ room θ.
    bounds = np.r_[upper, -lower]
    G = np.vstack([M, -M])[finite := np.isfinite(bounds)]
    room = np.outer(bounds[finite], one) - np.vstack([D, -D])[finite]
    if not len(G):
        yield Region(room, F)
        return

    # θ = basis (1, φ), with φ in the units of v, so that a ball's radius has a meaning.
    free = null_space(conditions, rcond=np.sqrt(rounding)) if len(conditions) else np.eye(len(one))
    along = free @ null_space(free[:1])
    moving = np.linalg.pinv(room @ along, rcond=rounding) @ orth(room @ along, rcond=rounding)
    scale = float(reduced.extent) if np.isfinite(reduced.extent) else 1.0
    basis = np.c_[free @ free[0] / (free[0] @ free[0]), scale * along @ moving]

    first = _first_set(G, room @ basis / scale)
    pending, seen = deque([first]), {first}
    while pending:
        active = pending.popleft()
        rows, neighbours = sorted(active), [active - {row} for row in active]
        if not rows or np.linalg.matrix_rank(G[rows], np.sqrt(rounding) / 100) == len(rows):
            inverse = np.linalg.pinv(G[rows])
            v = inverse @ room[rows]
            sides = G @ v - room
            sides[rows] = inverse.T @ v  # The multipliers, negated.
            sizes = np.linalg.norm(room @ basis, axis=1) + np.linalg.norm(v @ basis)
            sides[np.linalg.norm(sides @ basis, axis=1) <= rounding * sizes] = 0
            if (radius := _largest_ball(sides @ basis)[-1]) < -_THIN:
                continue
            if radius > _THIN:
                norms = np.linalg.norm(sides @ basis, axis=1, keepdims=True)
                yield Region(sides / np.where(norms > 0, norms, 1), H @ v + F)
            neighbours += [active | {row} for row in np.flatnonzero(G.any(axis=1)).tolist()]
        pending += [candidate for candidate in neighbours if candidate not in seen]
        seen.update(neighbours)


def _largest_ball(sides: np.ndarray) -> np.ndarray:
    """Return a centre and a radius up to one in sides (1, φ) ≤ 0: negative if that is empty."""
    norms = np.linalg.norm(sides, axis=1)
    sides = sides[norms > 0] / norms[norms > 0, None]
    result = linprog(
        -np.eye(sides.shape[1])[-1],
        np.c_[sides[:, 1:], np.ones(len(sides))],
        -sides[:, 0],
        bounds=[(None, None)] * (sides.shape[1] - 1) + [(None, 1)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise ValueError(
            f"A region could not be tested ({result.message}). Use float64, or raise R."
        )
    return result.x


def _first_set(G: np.ndarray, room: np.ndarray) -> frozenset[int]:
    """Return the active set at one feasible parameter."""
    *point, radius = _largest_ball(np.c_[-room, G])
    bound = room @ np.r_[1, point[: room.shape[1] - 1]]
    found = solve_qp(np.eye(G.shape[1]), np.zeros(G.shape[1]), G, -np.inf, bound + _THIN)
    if radius < -_THIN or not found.ok:
        raise ValueError("No window has a plan that meets the constraints. Widen the bounds.")
    slack = bound - G @ np.asarray(found.x, float)
    tight = G.any(axis=1) & (slack <= np.sqrt(np.finfo(found.x.dtype).eps))
    return frozenset(np.flatnonzero(tight).tolist())
