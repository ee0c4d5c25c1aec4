"""The struct in which an exported `MPC` keeps everything that changes."""

from typing import Any

import numpy as np

from djmpc.controllers.record import Record
from djmpc.deploy.embedded.solvers import SolverCode


def state_layout(record: Record, solver: SolverCode, stated_rows: int, real: Any) -> np.dtype:
    """Return the members. The workspace comes last, where a sanitiser would see it overrun."""
    m, p, lag, horizon = record.sizes
    searched, variables = solver.searched
    parameters = len(record.shift)
    planned = horizon * m
    for_solution = max(solver.workspace, len(record.window.residual), planned)
    doubles = {"stated": 2 * stated_rows, "applied": m, "announced": 2 * (2 * m + p)}
    integers = {"row": variables, "slot": searched, "gaps": m + p, "age": 1, "conflict": 1}
    reals = {
        "past_u": lag * m,
        "past_y": lag * p,
        "targets": parameters - 1 - lag * (m + p),
        "planned": planned,
        "violation": 1,
        "input_range": 2 * planned,
        "rate_range": 2 * planned,
        "lower": solver.rows,
        "upper": solver.rows,
        "extent": 1,
        "basis": variables**2,
        "side": variables,
        "point": solver.point,
        "workspace": parameters + planned + for_solution,
    }
    members = [
        *_arrays(doubles, np.float64),
        ("iterations", np.int32),
        *_arrays(integers, np.int32),
        *_arrays(reals, real),
    ]
    return np.dtype(members, align=True)


def _arrays(lengths: dict[str, int], dtype: Any) -> list[tuple[str, Any, tuple[int]]]:
    """C has no empty arrays."""
    return [(key, dtype, (max(length, 1),)) for key, length in lengths.items()]
