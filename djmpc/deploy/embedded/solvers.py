"""Each solver as C: its code, its tables, and the memory that it needs."""

from typing import Any, NamedTuple

import numpy as np

from djmpc.controllers.record import Record
from djmpc.deploy.embedded.compaction import least_distance
from djmpc.solvers import certificates, proximal
from djmpc.solvers.active_set import DEFAULT_SOLVER, ActiveSet
from djmpc.solvers.kernel.tables import Counts, Tables
from djmpc.solvers.reduction import constant_row_slack

_ATTEMPTS = 2
"""A solve that fails from its warm start is tried again from none."""
_PLAIN_TABLES = "scale", "rows", "columns", "sizes", "movable", "equality_size"


class SolverCode(NamedTuple):
    """What the template of a solver needs."""

    template: str
    counts: Counts
    """Of the least-distance problem."""
    structs: dict[str, Any]
    reals: dict[str, Any]
    constants: dict[str, int]
    point: int
    """The entries of a last solution that the state keeps."""
    most_changes: int
    """Of the active set, in one step."""

    @property
    def workspace(self) -> int:
        """The entries that `optimise` works in."""
        return self.counts.workspace(members=1) + 2 * self.point


def solver_code(record: Record, distinct: np.ndarray) -> SolverCode:
    """Return the record's solver, with a solution that holds only these entries of a plan."""
    if isinstance(record.solver, ActiveSet):
        return _active_set(record.solver, record.factors, distinct)
    assert isinstance(record.solver, proximal.Proximal)
    return _proximal(record.solver, record.factors, distinct)


def _active_set(solver: ActiveSet, factors: Any, outputs: np.ndarray) -> SolverCode:
    reduced = least_distance(factors)
    whole = Counts.of(reduced, solver.iteration_limit(reduced.rows.of_x))
    tables = Tables.of(reduced, whole)
    echoes, doubtful = np.asarray(tables.shortcuts)
    counts = whole._replace(outputs=len(outputs), equalities=doubtful)
    # Only an output that is still in its place can repeat the row of its number.
    echoes = min(echoes, np.count_nonzero(outputs == np.arange(len(outputs))))
    first_equality = whole.rows + whole.outputs
    columns = np.r_[: whole.rows, whole.rows + outputs, first_equality + np.arange(doubtful)]
    return SolverCode(
        template="active_set.c",
        counts=counts,
        structs={
            "counts": np.array(counts, np.int32),
            "shortcuts": np.array([echoes, doubtful], np.int32),
            "tolerances": tables.tolerances,
        },
        reals={key: getattr(tables, key) for key in _PLAIN_TABLES}
        | {
            "of_theta": np.asarray(tables.of_theta)[:, columns],
            "outputs": np.asarray(tables.outputs)[:, outputs],
            "constant_slack": constant_row_slack(reduced.lower.dtype),
        },
        constants={},
        point=0,
        most_changes=_ATTEMPTS * counts.iteration_limit,
    )


def _proximal(solver: proximal.Proximal, factors: Any, distinct: np.ndarray) -> SolverCode:
    point = len(factors.pull)
    step = _active_set(DEFAULT_SOLVER, factors, np.arange(point))
    long_step, settled = proximal.long_step_and_tolerance(factors.pull.dtype)
    reals = {
        "pull": factors.pull,
        "inputs_of_point": np.asarray(factors.outputs.of_x)[distinct],
        "inputs_of_theta": np.asarray(factors.outputs.of_theta)[distinct],
        "curvature": factors.shape.P,
        "walls": factors.shape.G,
        "row_scale": factors.row_scale * factors.step.scale,
        "long_step": long_step,
        "settled": settled,
    }
    return step._replace(
        template="proximal.c",
        reals=step.reals | reals,
        constants={
            "point": point,
            "walls": len(factors.shape.G),
            "flat": bool(factors.flat),
            "most_steps": solver.max_iterations,
            "last_steps": proximal.LAST_STEPS,
            "safety_factor": certificates.SAFETY_FACTOR,
        },
        point=point,
        most_changes=(solver.max_iterations + proximal.LAST_STEPS) * step.most_changes,
    )
