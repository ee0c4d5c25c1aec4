"""The dual active-set method of Goldfarb and Idnani (1983) for least-distance problems.

Every addition of a row raises the dual objective, so no active set recurs and the method ends.
The loops hold only matrix-vector products and low-rank updates.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import nonzero
from djmpc.solvers.extrema import argmin, largest_absolute, least
from djmpc.solvers.least_distance import LeastDistance
from djmpc.solvers.tolerances import rounding_error, tolerances
from djmpc.solvers.working_set import WorkingSet
from djmpc.status import Status, first_failure, require


class Iterate(NamedTuple):
    """A point that is optimal for the rows of its working set: v = Mᵀ multipliers."""

    working: WorkingSet
    v: Float[Array, " n"]
    multipliers: Float[Array, " n"]
    iterations: Int[Array, ""]


class _Search(NamedTuple):
    """The state of the loop that adds violated rows."""

    point: Iterate
    values: Float[Array, " m"]
    """M v."""
    waived: Float[Array, " m"]
    """Violations put down to rounding, in rows that depend on the active ones."""
    row: Int[Array, ""]
    """The violated row that is being added, or -1 once there is none."""
    multiplier: Float[Array, ""]
    """That row's multiplier so far."""
    infeasible: Bool[Array, ""]


class _Split(NamedTuple):
    """A row as a combination of the active rows, plus a part `direction` in their null space."""

    coordinates: Float[Array, " n"]
    """`basis @ row`."""
    combination: Float[Array, " n"]
    direction: Float[Array, " n"]
    square: Float[Array, ""]
    """‖direction‖²."""
    rounding: Float[Array, ""]
    """The rounding error of the coordinates."""
    noise: Float[Array, ""]
    """What the row may miss by, with what it inherits from the rows of the combination."""
    dependent: Bool[Array, ""]


class _Move(NamedTuple):
    """What one iteration does about the violated row. If none of the three, it cannot be met."""

    add: Bool[Array, ""]
    """The row reaches its bound and joins the set."""
    drop: Bool[Array, ""]
    """The multiplier of an active row reaches zero first, and that row leaves."""
    waive: Bool[Array, ""]
    """The violation is put down to rounding."""
    slot: Int[Array, ""]
    """The slot that is filled or freed."""
    side: Float[Array, ""]
    """+1 if the row is below its lower bound, else -1."""
    step: Float[Array, ""]
    """The change of the row's multiplier."""


def minimise(
    problem: LeastDistance, working: WorkingSet, limit: int, offset: Array | None = None
) -> tuple[Iterate, Status]:
    """Solve `problem` from the set `working` in at most `limit` changes of it.

    With `offset`, the problem is a correction to a solution that had these multipliers (by
    slot), and the multipliers returned are the totals.
    """
    v, multipliers = working.nearest(problem.active_bounds(working))
    if offset is not None:
        multipliers += offset
    point = Iterate(working, v, multipliers, iterations=jnp.zeros((), jnp.int32))
    point = _release_wrong_signs(problem, point, limit)
    search = _add_violated_rows(problem, point, limit)

    point = search.point
    dual_feasible = least(_signed_multipliers(problem, point)) >= 0
    finished = (search.row < 0) & ((point.iterations < limit) | dual_feasible)
    offset_by_row = None if offset is None else working.by_row(offset)
    status = first_failure(
        require(~search.infeasible, Status.infeasible),
        require(finished, Status.iteration_limit),
        require(_accurate(problem, search, offset_by_row), Status.inaccurate),
    )
    return point, status


def _signed_multipliers(problem: LeastDistance, point: Iterate) -> Float[Array, " n"]:
    """The multipliers, negative where their sign is wrong."""
    return problem.orientation(point.working) * point.multipliers


def _release_wrong_signs(problem: LeastDistance, point: Iterate, limit: int) -> Iterate:
    """Drop rows until every multiplier has the right sign, as the method needs at its start."""

    def unfinished(point: Iterate) -> Bool[Array, ""]:
        return (least(_signed_multipliers(problem, point)) < 0) & (point.iterations < limit)

    def release_worst(point: Iterate) -> Iterate:
        return _release(point, argmin(_signed_multipliers(problem, point)))

    return lax.while_loop(unfinished, release_worst, point)


def _release(point: Iterate, slot: Int[Array, ""]) -> Iterate:
    """Drop the row in `slot`, and move to the optimum without it."""
    multiplier = point.multipliers[slot]
    change, vector = point.working.removal(slot)
    basis = point.working.basis + jnp.outer(change, vector)
    working = point.working.assign(basis, slot, row=slot, side=jnp.zeros_like(multiplier))
    return Iterate(
        working=working,
        v=point.v - multiplier * (1 + change[slot]) ** 2 * vector,
        multipliers=jnp.where(working.side != 0, point.multipliers + multiplier * change, 0),
        iterations=point.iterations + 1,
    )


def _add_violated_rows(problem: LeastDistance, point: Iterate, limit: int) -> _Search:
    """Add rows until none is violated, or one cannot be met."""

    def unfinished(search: _Search) -> Bool[Array, ""]:
        return (search.row >= 0) & ~search.infeasible & (search.point.iterations < limit)

    values = problem.rows @ point.v
    waived = jnp.zeros_like(problem.size)
    first = _Search(
        point=point,
        values=values,
        waived=waived,
        row=_most_violated(problem, point, values, waived),
        multiplier=jnp.zeros((), point.v.dtype),
        infeasible=jnp.array(False),
    )
    return lax.while_loop(unfinished, lambda search: _advance(problem, search), first)


def _most_violated(
    problem: LeastDistance, point: Iterate, values: Array, waived: Array
) -> Int[Array, ""]:
    """The row to add next, or -1. Equalities come first even if met: the derivative needs them."""
    allowed = waived + tolerances(values.dtype).violation * problem.magnitude(point.v)
    margin = jnp.minimum(values - problem.lower, problem.upper - values) + allowed
    margin = jnp.where((problem.lower == problem.upper) & (waived == 0), -jnp.inf, margin)
    margin = jnp.where(point.working.slot < 0, margin, 0)
    row = argmin(margin)
    return jnp.where(margin[row] < 0, row, -1)


def _advance(problem: LeastDistance, search: _Search) -> _Search:
    """Move towards the violated row until it joins the set, or another row has to leave."""
    split = _split_row(problem, search.point, search.row)
    move = _choose_move(problem, search, split)
    working = _changed_set(search.point.working, search.row, split, move)
    multiplier = search.multiplier + move.step
    point = _moved_point(search.point, working, split, move.step, multiplier)

    values = problem.rows @ point.v
    here = jnp.arange(len(values), dtype=jnp.int32) == search.row
    waived = jnp.where(here & move.waive, split.noise, search.waived)
    return _Search(
        point=point,
        values=values,
        waived=waived,
        row=jnp.where(move.drop, search.row, _most_violated(problem, point, values, waived)),
        multiplier=jnp.where(move.drop, multiplier, 0),
        infeasible=~(move.add | move.drop | move.waive),
    )


def _split_row(problem: LeastDistance, point: Iterate, row: Int[Array, ""]) -> _Split:
    """Split `row` along the active rows and their null space."""
    working = point.working
    dtype = point.v.dtype
    coordinates = working.basis @ problem.rows[row]
    combination = jnp.where(working.side != 0, coordinates, 0)
    free = coordinates - combination

    uncertainty = (problem._replace(extent=0.0) if problem.exact else problem).uncertainty(point.v)
    weights = jnp.abs(combination)
    square, weight, inherited = _sums(free**2, weights, weights * working.by_slot(uncertainty))
    rounding = rounding_error(weight)
    return _Split(
        coordinates=coordinates,
        combination=combination,
        direction=free @ working.basis,
        square=square,
        rounding=rounding,
        noise=inherited + (uncertainty[row] + jnp.finfo(dtype).tiny),
        dependent=square <= (tolerances(dtype).dependence + rounding) ** 2,
    )


def _sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each vector, all in one reduction."""
    zeros = tuple(jnp.zeros((), vector.dtype) for vector in vectors)
    return lax.reduce(vectors, zeros, lambda a, b: tuple(map(jnp.add, a, b)), dimensions=(0,))


def _choose_move(problem: LeastDistance, search: _Search, split: _Split) -> _Move:
    """Take the shorter step: to the violated bound, or to the first multiplier that vanishes."""
    point = search.point
    row = search.row
    below = problem.lower[row] - search.values[row]
    above = search.values[row] - problem.upper[row]
    side = jnp.where(below > above, 1, -1).astype(point.v.dtype)
    gap = jnp.maximum(jnp.maximum(below, above), 0)
    full_step = jnp.where(split.dependent, jnp.inf, gap / nonzero(split.square))

    decrease = side * problem.orientation(point.working) * split.combination
    ratios = jnp.maximum(_signed_multipliers(problem, point), 0) / nonzero(decrease)
    ratios = jnp.where(decrease > split.rounding, ratios, jnp.inf)
    leaving = argmin(ratios)
    partial_step = ratios[leaving]

    waive = split.dependent & (gap <= split.noise) & (search.multiplier == 0)
    drop = ~waive & (partial_step < full_step)
    add = ~drop & ~split.dependent
    free_slot = argmin(jnp.abs(point.working.side))
    return _Move(
        add=add,
        drop=drop,
        waive=waive,
        slot=jnp.where(add, free_slot, leaving),
        side=side,
        step=side * jnp.where(add, full_step, jnp.where(drop, partial_step, 0)),
    )


def _changed_set(
    working: WorkingSet, row: Int[Array, ""], split: _Split, move: _Move
) -> WorkingSet:
    """Add `row`, drop another, or do neither, all by one update of rank two."""
    removal, vector = working.removal(move.slot)
    square = nonzero(split.square)
    along_vector, along_direction = working.insertion(move.slot, split.coordinates, square)
    along_vector = jnp.where(move.add, along_vector, jnp.where(move.drop, removal, 0))
    along_direction = jnp.where(move.add, along_direction, 0)
    basis = working.basis + jnp.outer(along_vector, vector)
    basis += jnp.outer(along_direction, split.direction)

    slot = jnp.where(move.add | move.drop, move.slot, -1)
    side = jnp.where(move.add, move.side, 0)
    return working.assign(basis, slot, row, side)


def _moved_point(
    point: Iterate, changed: WorkingSet, split: _Split, step: Array, multiplier: Array
) -> Iterate:
    """Take the step. If a row has joined the set `changed`, it gets `multiplier`."""
    was_used = point.working.side != 0
    multipliers = jnp.where(was_used, point.multipliers - step * split.combination, multiplier)
    return Iterate(
        working=changed,
        v=point.v + jnp.where(split.dependent, 0, step) * split.direction,
        multipliers=jnp.where(changed.side != 0, multipliers, 0),
        iterations=point.iterations + 1,
    )


def _accurate(
    problem: LeastDistance, search: _Search, offset: Float[Array, " m"] | None
) -> Bool[Array, ""]:
    """Check the optimality conditions against M itself, so that drift in the basis shows."""
    working, v, multipliers, _ = search.point
    tolerance = tolerances(v.dtype)

    miss = jnp.abs(working.by_slot(search.values) - problem.active_bounds(working))
    rounding = 10 * tolerance.violation * problem.magnitude(v)
    bounds_margin = working.by_slot(problem.uncertainty(v) + rounding) - miss

    change = working.by_row(multipliers)
    size = largest_absolute(multipliers)
    if offset is not None:
        change -= offset
        size += jnp.abs(offset).max()
    stationarity_margin = tolerance.residual * size - jnp.abs(change @ problem.rows - v)
    return least(jnp.minimum(bounds_margin, stationarity_margin)) >= 0
