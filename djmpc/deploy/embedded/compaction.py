"""An MPC's problem as small as it gets: in standard units, and with each move block once."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from djmpc.arrays import precise
from djmpc.compilation import quick_jit
from djmpc.controllers.mpc import MPC, condensed
from djmpc.controllers.record import Record
from djmpc.deploy.embedded.units import (
    Conversion,
    StandardLaw,
    in_precision,
    power_of_two,
    standard_record,
)
from djmpc.problem.blocking import MoveBlocks
from djmpc.problem.condensing import Condensed
from djmpc.problem.constraints import InputBounds, RateBounds
from djmpc.problem.parts import Constraint, as_rows, given_inputs
from djmpc.solvers.dual_proximal import DualProximal
from djmpc.solvers.dual_search import Limits
from djmpc.solvers.interface import Affine, ParametricQP, Solver, Units
from djmpc.solvers.reduction import Reduced
from djmpc.status import Status, first_failure

Bounded = list[tuple[Constraint, int]]
"""Each constraint whose bounds may change, with its first stated row."""


class Compact(NamedTuple):
    """A law, and how its problem follows from the one that was stated."""

    law: StandardLaw
    stated: np.ndarray
    """The lower and the upper bounds of the stated rows."""
    shared_row: np.ndarray
    """For each stated row, the row of the law that it bounds."""
    level: np.ndarray
    """The solver's bound on a row is (bound - level) / row_unit."""
    row_unit: np.ndarray
    bounded: Bounded
    distinct_inputs: np.ndarray
    """The entries of a plan that begin a block."""
    shared_input: np.ndarray
    """For each entry of a plan, which of those it equals."""

    def rounded(self, dtype: DTypeLike) -> StandardLaw:
        """Return the law in this precision."""
        law = self.law
        record, start, limits = in_precision((law.record, law.start, law.record.limits), dtype)
        assert isinstance(record.solver, Solver)
        factors = record.solver.with_bounds(record.factors, *limits)
        return StandardLaw(dataclasses.replace(record, factors=factors), start, law.conversion)


def compact(controller: MPC, solver: Solver, record: Record, dtype: DTypeLike) -> Compact:
    """Factorise the controller's problem again, for use in `dtype`. `record` is its own."""
    problem, qp = _stated_problem(controller, record.layout.preview)
    # In double the kernel then takes the very steps that it takes for the controller.
    conversion = Conversion.of(problem.frame, record.sizes, centred=dtype == np.float32)
    if record.layout.priced:
        conversion = conversion.with_prices(float(qp.usual_cost))
    first_equal = _first_of_blocks(controller)
    distinct_inputs, shared_input = np.unique(first_equal, return_inverse=True)
    with_bounds = [part for part in controller.constraints if part.bounds is not None]
    bounded = list(zip(with_bounds, record.layout.adjustable, strict=True))
    equal_rows = _first_equal_rows(bounded, len(record.levels), first_equal)
    kept, shared_row = np.unique(equal_rows, return_inverse=True)

    stated = np.array(record.limits, float)
    level = np.asarray(record.levels, float)[kept]
    sizes = np.asarray(problem.rows, float)[kept] * np.asarray(problem.frame.spread, float)
    row_unit = power_of_two(np.linalg.norm(sizes, axis=1))
    lower, upper = (_tightest(stated, shared_row, len(kept)) - level) / row_unit
    if np.any(lower > upper):
        raise ValueError("No input keeps its bounds over a whole move block. Widen the bounds.")
    rows = _converted(qp.rows, conversion, kept, row_unit)
    qp = dataclasses.replace(_standard_qp(qp, conversion), rows=rows, lower=lower, upper=upper)
    # The factors of `DualProximal` hold a weight that suits their precision alone.
    qp = in_precision(qp, dtype if isinstance(solver, DualProximal) else record.rules.dtype)

    factors, start = _factorise(solver, qp)
    row_scale, factors_status = _row_scale_and_status(solver, factors)
    status = first_failure(record.status, factors_status)
    if status != Status.solved:
        raise ValueError(f"The controller cannot be exported. {Status[status]}")
    standard = dataclasses.replace(
        standard_record(record, conversion, dtype),
        solver=solver,
        factors=factors,
        limits=(qp.lower, qp.upper),
        levels=jnp.zeros_like(qp.lower),
        layout=record.layout._replace(adjustable=(), on_inputs=(), on_rates=()),
    )
    return Compact(
        law=StandardLaw(standard, start, conversion),
        stated=stated,
        shared_row=shared_row,
        level=level,
        row_unit=row_unit * np.asarray(row_scale, float)[: len(kept)],
        bounded=bounded,
        distinct_inputs=distinct_inputs,
        shared_input=shared_input,
    )


def least_distance(factors: Any) -> Reduced:
    """Return the problem that the active-set method solves: for `Proximal`, that of a step."""
    return factors if isinstance(factors, Reduced) else factors.step


def _row_scale_and_status(solver: Solver, factors: Any) -> tuple[Array, Status]:
    """Return what the search divides each row by, and whether the factors are sound."""
    if isinstance(solver, DualProximal):
        row_scale = factors.scaled.row_scale
        return row_scale * Limits.of(row_scale.dtype).root, factors.status
    searched = least_distance(factors)
    return searched.scale, first_failure(factors.status, searched.status)


@quick_jit
@precise
def _stated_problem(controller: MPC, preview: bool) -> tuple[Condensed, ParametricQP]:
    problem = condensed(controller, preview=preview)
    inputs = as_rows(problem.signals.u_future)
    return problem, problem.qp(inputs, controller.steps_per_solve * controller.sizes.inputs)


@quick_jit
@precise
def _factorise(solver: Solver, qp: ParametricQP) -> tuple[Any, Any]:
    return solver.factorise(qp)


def _first_of_blocks(controller: MPC) -> np.ndarray:
    """Return for each entry of a plan the first one of its block."""
    inputs, _, _, horizon = controller.sizes
    entries = np.arange(horizon * inputs).reshape(horizon, inputs)
    held = np.zeros((horizon, inputs), bool)
    for part in controller.constraints:
        if isinstance(part, MoveBlocks):
            held[part.held_steps(horizon)] = True
    held[:, given_inputs(controller.constraints)] = False
    return np.maximum.accumulate(np.where(held, 0, entries)).ravel()


def _first_equal_rows(bounded: Bounded, count: int, first_equal: np.ndarray) -> np.ndarray:
    """Within a block the inputs are equal, and all their moves are zero."""
    entries = np.arange(len(first_equal))
    held = entries[first_equal != entries]
    first_still = entries.copy()
    first_still[held] = held[:1]
    rows = np.arange(count)
    for constraint, first in bounded:
        if isinstance(constraint, InputBounds):
            rows[first + entries] = first + first_equal
        elif isinstance(constraint, RateBounds):
            rows[first + entries] = first + first_still
    return rows


def _tightest(stated: np.ndarray, shared_row: np.ndarray, rows: int) -> np.ndarray:
    lower = np.full(rows, -np.inf)
    upper = np.full(rows, np.inf)
    np.maximum.at(lower, shared_row, stated[0])
    np.minimum.at(upper, shared_row, stated[1])
    return np.stack([lower, upper])


def _converted(rows: Affine, conversion: Conversion, kept: Any, unit: np.ndarray) -> Affine:
    of_x = np.asarray(rows.of_x, float)[kept]
    of_theta = np.asarray(rows.of_theta, float)[kept] * conversion.unit
    return Affine(jnp.asarray(of_x / unit[:, None]), jnp.asarray(of_theta / unit[:, None]))


def _standard_qp(qp: ParametricQP, conversion: Conversion) -> ParametricQP:
    """Convert all but the inequalities. The cost comes to have a usual size near one."""
    assert qp.units is not None
    cost = power_of_two(np.sqrt(qp.units.cost)) ** 2
    unit = conversion.unit
    input_units = np.tile(conversion.u.unit, conversion.sizes.horizon)
    return dataclasses.replace(
        qp,
        hessian=qp.hessian / cost,
        one_norm=jax.tree.map(lambda weights: weights / cost, qp.one_norm),
        linear=qp.linear * (unit / cost)[None],
        equalities=Affine(qp.equalities.of_x, qp.equalities.of_theta * unit[None]),
        outputs=Affine(
            qp.outputs.of_x / input_units[:, None],
            jnp.asarray(conversion.planned(qp.outputs.of_theta)),
        ),
        units=Units(qp.units.x, qp.units.theta / unit, qp.units.cost / cost, qp.units.level / unit),
    )
