"""The regions of a parametric QP in which one active set is optimal.

Optimal active sets are connected by adding or removing one row, even in a degenerate problem
(Arnström and Axehill, 2024). So the search starts from one of them, and tests the neighbours of
each that it finds with a linear program. Sets whose region has no interior are passed through, but
not kept.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth
from scipy.optimize import linprog

from djmpc.solvers.interface import ParametricQP
from djmpc.solvers.reduction import Consistency, Reduced
from djmpc.solvers.solve import solve_qp
from djmpc.solvers.tolerances import tolerances

_THIN = 1e-9
"""A region whose largest ball is this small beside the bounds has no interior."""
_LP_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
"""Tighter than `_THIN`, so that a radius of that size can be trusted."""


class Region(NamedTuple):
    """Where `sides @ θ ≤ 0`, the outputs are `gain @ θ`."""

    sides: np.ndarray
    gain: np.ndarray


class _Problem(NamedTuple):
    """Minimise ‖v‖ subject to G v ≤ room θ. The outputs are H v + F θ.

    Here θ, v and each row are in their usual sizes.
    """

    G: np.ndarray
    room: np.ndarray
    H: np.ndarray
    F: np.ndarray
    extent: float
    """The largest bound."""
    rounding: float
    """The relative size below which a value counts as zero."""


def regions(qp: ParametricQP, reduced: Reduced, window: Consistency) -> Iterator[Region]:
    """Yield every region, among the θ that begin with one and meet the equalities and `window`."""
    assert qp.units is not None
    usual = np.r_[1, np.asarray(qp.units.theta, float)[1:]]
    conditions = _significant([window, reduced.equalities], usual)
    for sides, gain in _search(_one_sided(qp, reduced, usual), conditions):
        yield Region(sides / usual, gain / usual)


def _search(problem: _Problem, conditions: np.ndarray) -> Iterator[Region]:
    """Yield the regions among the θ with `conditions @ θ = 0`."""
    if not len(problem.G):
        yield Region(problem.room, problem.F)
        return

    basis = _parameter_basis(problem, conditions)
    addable = np.flatnonzero(problem.G.any(axis=1)).tolist()
    first = _first_set(problem.G, problem.room @ basis / problem.extent)
    pending = deque([first])
    seen = {first}
    while pending:
        active = pending.popleft()
        rows = sorted(active)
        neighbours = [active - {row} for row in active]
        if _independent(problem, rows):
            region = _region_of(problem, rows, basis)
            _, radius = _largest_ball(region.sides @ basis)
            if radius < -_THIN:
                continue
            if radius > _THIN:
                yield _with_unit_sides(region, basis)
            neighbours += [active | {row} for row in addable]
        pending += [candidate for candidate in neighbours if candidate not in seen]
        seen.update(neighbours)


def _one_sided(qp: ParametricQP, reduced: Reduced, usual: np.ndarray) -> _Problem:
    """Rewrite lower ≤ M v + D θ ≤ upper with a row for each finite bound, in float64."""
    usual_v = float(qp.usual_cost) ** 0.5
    row_sizes = np.where(reduced.movable, usual_v, 1.0)
    M = np.asarray(reduced.rows.of_x, float)
    D = np.asarray(reduced.rows.of_theta, float) * usual / row_sizes[:, None]
    lower = np.asarray(reduced.lower, float) / row_sizes
    upper = np.asarray(reduced.upper, float) / row_sizes
    bounds = np.r_[upper, -lower]
    finite = np.isfinite(bounds)
    one = np.eye(D.shape[1])[0]
    return _Problem(
        G=np.vstack([M, -M])[finite],
        room=np.outer(bounds[finite], one) - np.vstack([D, -D])[finite],
        H=np.asarray(reduced.outputs.of_x, float) * usual_v,
        F=np.asarray(reduced.outputs.of_theta, float) * usual,
        extent=float(reduced.extent) / usual_v if np.isfinite(reduced.extent) else 1.0,
        rounding=tolerances(reduced.lower.dtype).dependence + float(qp.blur),
    )


def _significant(all_conditions: Sequence[Consistency], usual: np.ndarray) -> np.ndarray:
    """Return unit rows that span the conditions, without those that are only rounding."""
    found = [np.zeros((0, len(usual)))]
    for conditions in all_conditions:
        if not len(conditions.residual):
            continue
        largest = np.max(np.asarray(conditions.size, float) * usual)
        residual = np.asarray(conditions.residual, float) * usual
        _, singular_values, rows = np.linalg.svd(residual, full_matrices=False)
        found.append(
            rows[singular_values > tolerances(conditions.size.dtype).consistency * largest]
        )
    return np.vstack(found)


def _parameter_basis(problem: _Problem, conditions: np.ndarray) -> np.ndarray:
    """Return the basis in θ = basis (1, φ), for the θ that meet the conditions.

    φ is in the units of v, so that a ball's radius has a meaning.
    """
    rounding = problem.rounding
    if len(conditions):
        free = null_space(conditions, rcond=np.sqrt(rounding))
    else:
        free = np.eye(problem.room.shape[1])
    origin = free @ free[0] / (free[0] @ free[0])
    directions = free @ null_space(free[:1])  # They leave the first entry of θ as it is.
    effect = problem.room @ directions
    unit_moves = np.linalg.pinv(effect, rcond=rounding) @ orth(effect, rcond=rounding)
    return np.c_[origin, problem.extent * directions @ unit_moves]


def _independent(problem: _Problem, rows: list[int]) -> bool:
    """Whether these rows of G are linearly independent."""
    if not rows:
        return True
    tolerance = np.sqrt(problem.rounding) / 100
    return np.linalg.matrix_rank(problem.G[rows], tolerance) == len(rows)


def _region_of(problem: _Problem, rows: list[int], basis: np.ndarray) -> Region:
    """Return the region, which may be empty, where these independent rows are the active ones."""
    inverse = np.linalg.pinv(problem.G[rows])
    v = inverse @ problem.room[rows]
    sides = problem.G @ v - problem.room
    sides[rows] = inverse.T @ v  # The multipliers, negated.
    sizes = np.linalg.norm(problem.room @ basis, axis=1) + np.linalg.norm(v @ basis)
    only_rounding = np.linalg.norm(sides @ basis, axis=1) <= problem.rounding * sizes
    sides[only_rounding] = 0
    return Region(sides, problem.H @ v + problem.F)


def _with_unit_sides(region: Region, basis: np.ndarray) -> Region:
    """Scale each side to unit length in (1, φ)."""
    norms = np.linalg.norm(region.sides @ basis, axis=1, keepdims=True)
    return region._replace(sides=region.sides / np.where(norms > 0, norms, 1))


def _largest_ball(sides: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a centre and a radius up to one in sides (1, φ) ≤ 0: negative if that is empty."""
    norms = np.linalg.norm(sides, axis=1)
    sides = sides[norms > 0] / norms[norms > 0, None]
    dimension = sides.shape[1] - 1
    # The variables are the centre, then the radius.
    result = linprog(
        c=-np.eye(dimension + 1)[-1],
        A_ub=np.c_[sides[:, 1:], np.ones(len(sides))],
        b_ub=-sides[:, 0],
        bounds=[(None, None)] * dimension + [(None, 1)],
        options=_LP_OPTIONS,
    )
    if not result.success:
        raise ValueError(
            f"A region could not be tested ({result.message}). Use float64, or raise R."
        )
    return result.x[:-1], result.x[-1]


def _first_set(G: np.ndarray, room: np.ndarray) -> frozenset[int]:
    """Return the active set at one feasible parameter, where G v ≤ room (1, φ)."""
    centre, radius = _largest_ball(np.c_[-room, G])
    phi = centre[: room.shape[1] - 1]
    bound = room @ np.r_[1, phi]
    n = G.shape[1]
    found = solve_qp(np.eye(n), np.zeros(n), G, -np.inf, bound + _THIN)
    if radius < -_THIN or not found.ok:
        raise ValueError("No window has a plan that meets the constraints. Widen the bounds.")
    slack = bound - G @ np.asarray(found.x, float)
    tight = G.any(axis=1) & (slack <= np.sqrt(np.finfo(found.x.dtype).eps))
    return frozenset(np.flatnonzero(tight).tolist())
