"""The constant tables of an exported `MPC`, by the names that the templates use."""

from typing import Any

import numpy as np

from djmpc.controllers.native import NO_AVERAGE, Shape
from djmpc.controllers.receding import overflow
from djmpc.controllers.record import Record
from djmpc.deploy.embedded.compaction import Compact
from djmpc.deploy.embedded.solvers import SolverCode
from djmpc.problem.constraints import InputBounds, RateBounds
from djmpc.problem.parts import Constraint

OTHER, ON_INPUTS, ON_RATES = range(3)
"""The kinds of constraint. The last two bind the fallback input too."""


def constant_structs(record: Record, solver: SolverCode, real: Any) -> dict[str, np.ndarray]:
    """Return the kernel's structs of sizes and tolerances."""
    return solver.structs | {
        "shape": np.array(Shape.of(record), np.int32),
        "tolerances": solver.structs["tolerances"].astype(real),
    }


def constant_arrays(
    problem: Compact, record: Record, solver: SolverCode, real: Any
) -> dict[str, np.ndarray]:
    """Return the arrays. Those that the kernel reads are in `real`."""
    of_kernel = _record_tables(record) | solver.reals
    reals = {key: np.asarray(value, real) for key, value in of_kernel.items()}
    return reals | _conversion_tables(problem, record) | _constraint_tables(problem, record)


def _record_tables(record: Record) -> dict[str, Any]:
    rules = record.rules
    averaging = record.filter.averaging
    return {
        "shift": record.shift,
        "window_residual": record.window.residual,
        "window_size": record.window.size,
        "travel": rules.travel,
        "overflow": overflow(rules.dtype),
        "averaging": NO_AVERAGE if averaging is None else averaging,
        "gain": record.filter.gain,
        "possible": rules.sensors.possible,
        "usual": rules.sensors.usual,
    }


def _conversion_tables(problem: Compact, record: Record) -> dict[str, np.ndarray]:
    conversion = problem.law.conversion
    channels = conversion.channels
    of_prices = {"price_unit": conversion.price.unit} if record.layout.priced else {}
    return of_prices | {
        "centre": channels.centre,
        "unit": channels.unit,
        "stated": problem.stated,
        "shared_row": problem.shared_row.astype(np.int32),
        "shared_input": problem.shared_input.astype(np.int32),
        "level": problem.level,
        "row_unit": problem.row_unit,
        "given": record.rules.given.astype(np.int32),
    }


def _constraint_tables(problem: Compact, record: Record) -> dict[str, np.ndarray]:
    bounded = problem.bounded
    arrays = {
        "kind": np.array([_kind(constraint) for constraint, _ in bounded], np.int8),
        "first_row": np.array([first for _, first in bounded], np.int32),
    }
    if not bounded:
        return arrays
    sizes = record.sizes
    unbounded = np.zeros(len(problem.shared_row), np.int8)
    widths = []
    for constraint, first in bounded:
        assert constraint.bounds is not None
        free = np.asarray(constraint.bounds.on_disturbances(sizes, record.rules.given_inputs))
        unbounded[first : first + sizes.horizon * len(free)] = np.tile(free, sizes.horizon)
        widths.append(len(free))
    return arrays | {"width": np.array(widths, np.int32), "unbounded": unbounded}


def _kind(constraint: Constraint) -> int:
    if isinstance(constraint, InputBounds):
        return ON_INPUTS
    return ON_RATES if isinstance(constraint, RateBounds) else OTHER
