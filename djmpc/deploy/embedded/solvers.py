"""Each solver as C: its code, its tables, and the memory that it needs."""

from typing import Any, NamedTuple

import jax
import numpy as np

from djmpc.controllers.record import Record
from djmpc.deploy.embedded.compaction import least_distance
from djmpc.solvers import certificates, dual_search, proximal
from djmpc.solvers.active_set import DEFAULT_SOLVER, ActiveSet
from djmpc.solvers.dual_proximal import DualProximal
from djmpc.solvers.kernel.tables import Counts, Tables
from djmpc.solvers.reduction import constant_row_slack
from djmpc.solvers.tolerances import COARSEST, tolerances

_ATTEMPTS = 2
"""A solve that fails from its warm start is tried again from none."""
_PLAIN_TABLES = "scale", "rows", "columns", "sizes", "movable", "equality_size"


class SolverCode(NamedTuple):
    """What the template of a solver needs."""

    header: str
    """Of the kernel."""
    templates: tuple[str, ...]
    rows: int
    """That have bounds."""
    searched: tuple[int, int]
    """The rows and the variables of the least-distance problem."""
    structs: dict[str, Any]
    reals: dict[str, Any]
    constants: dict[str, int]
    point: int
    """The entries of a last solution that the state keeps."""
    workspace: int
    """The entries that `optimise` works in."""
    most_changes: int
    """Of the active set, in one step."""


def solver_code(record: Record, distinct: np.ndarray) -> SolverCode:
    """Return the record's solver, with a solution that holds only these entries of a plan."""
    if isinstance(record.solver, ActiveSet):
        return _active_set(record.solver, record.factors, distinct)
    if isinstance(record.solver, DualProximal):
        return _dual_proximal(record.solver, record.factors, distinct)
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
        header="active_set.h",
        templates=("least_distance.c", "active_set.c"),
        rows=counts.rows,
        searched=(counts.rows, counts.variables),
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
        workspace=counts.workspace(members=1),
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
        templates=("least_distance.c", "proximal.c"),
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
        workspace=step.workspace + 2 * point,
        most_changes=(solver.max_iterations + proximal.LAST_STEPS) * step.most_changes,
    )


def _dual_proximal(solver: DualProximal, factors: Any, distinct: np.ndarray) -> SolverCode:
    whitened, step = factors
    dtype = step.scale.dtype
    limits = dual_search.Limits.of(dtype)
    region = step.region
    kinks, dual = region.rows.shape
    stacked, parameters = step.origin.shape
    relations = len(whitened.row_size)
    absolute = len(whitened.problem.weights)
    rows = kinks - absolute
    of_search = 2 * rows + 3 * kinks + relations + 2 * dual + 2 * stacked + parameters
    return SolverCode(
        header="nearest_point.h",
        templates=("dual_proximal.c",),
        rows=rows,
        searched=(kinks, dual),
        structs={
            "polyhedron_counts": region.counts,
            "tolerances": np.array(tolerances(dtype), dtype),
        },
        reals=_answer_tables(factors, distinct, limits.root)
        | {
            "subspace": step.subspace,
            "origin": step.origin,
            "rows": region.rows,
            "columns": region.columns,
            "lengths": region.movable,
            "offsets": step.offsets,
            "scale": step.scale,
            "weights": whitened.problem.weights / step.scale[:absolute],
            "of_theta": whitened.problem.D / limits.root,
            "row_size": whitened.row_size / limits.root,
            "per_theta": whitened.per_theta,
            "movable": np.ones(rows),
            "constant_slack": 0,
            "residual": limits.residual,
            "leniency": limits.leniency,
            "far": limits.far,
            "endless": limits.endless,
            "coarsest": COARSEST,
            "first_stride": dual_search.FIRST_STRIDE,
            "least_stride": dual_search.LEAST_STRIDE,
        },
        constants={
            "absolute": absolute,
            "relations": relations,
            "dual": dual,
            "stacked": stacked,
            "most_steps": solver.max_iterations,
            "changes_a_step": dual_search.CHANGES_A_STEP,
            "patience": dual_search.PATIENCE,
            "most_growth": dual_search.MOST_GROWTH,
        },
        point=parameters + stacked + rows + kinks,
        workspace=of_search + max(region.workspace, stacked, len(distinct) + relations),
        most_changes=solver.max_iterations * _ATTEMPTS * int(region.counts[-1]),
    )


def _answer_tables(factors: Any, distinct: np.ndarray, root: float) -> dict[str, np.ndarray]:
    """Return the maps from a last step to the plan's inputs, and then to the rows' values."""
    whitened, step = jax.tree.map(np.asarray, factors)
    problem = whitened.problem
    of_x = np.vstack([whitened.outputs.of_x[distinct], problem.G / root])
    of_theta = np.vstack([whitened.outputs.of_theta[distinct], problem.D / root])
    of_smooth, of_absolute = np.split(of_x, [problem.smooth], axis=1)
    of_kinks = of_smooth @ step.smooth_of_kinks
    of_kinks[:, : len(problem.weights)] += of_absolute
    return {
        "answer_of_kinks": of_kinks / step.scale,
        "answer_of_aim": of_smooth @ step.smooth_of_aim,
        "answer_of_theta": of_smooth @ step.smooth_of_theta + of_theta,
    }
