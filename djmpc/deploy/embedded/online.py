"""An `MPC` as a C file and its header: the kernel, the record as tables, and the calls."""

import re
from collections import Counter
from typing import Any

import numpy as np

from djmpc.controllers.record import Record
from djmpc.deploy.embedded import text
from djmpc.deploy.embedded.compaction import Bounded, Compact
from djmpc.deploy.embedded.constants import ON_INPUTS, ON_RATES, constant_arrays, constant_structs
from djmpc.deploy.embedded.solvers import SolverCode, solver_code
from djmpc.deploy.embedded.state import state_layout
from djmpc.status import Status, code_of

_STATUSES = {
    "solved": "u is optimal",
    "infeasible": "no plan meets the constraints",
    "unbounded": "the cost falls without limit",
    "iteration_limit": "the next step goes on from here",
    "inaccurate": "the solution failed its check",
    "not_finite": "a reference is not finite, or a channel has never been read",
    "inconsistent_window": "the window is no trajectory of the noise-free data",
    "invalid_bounds": "a lower bound is above its upper bound, or is NaN",
    "sensor_lost": "solved, but readings have been missing for too long",
}
_CALLS = "state", "init", "step", "observe", "missing", "status_name", "set_bounds", "set_price"


def online_sources(
    problem: Compact, record: Record, real: Any, *, name: str, header: str, description: str
) -> text.Sources:
    """Return the files, to compute in `real`. `record` is the problem's, in its final precision."""
    solver = solver_code(record, problem.distinct_inputs)
    structs = constant_structs(record, solver, real)
    arrays = constant_arrays(problem, record, solver, real)
    constant_bytes = text.size_of(structs) + text.size_of(arrays)
    state = state_layout(record, solver, len(problem.shared_row), real)

    pieces = [
        _precision(real),
        text.kernel_source("sample.h", solver.header),
        _enumerated(problem, record, solver),
        text.structs(structs) + text.tables(arrays),
        text.filled(
            "sample.c",
            name,
            solver="".join(text.filled(template, name) for template in solver.templates),
            status_names=_status_names(name),
            setters=_setters(problem, record, name, ".c"),
        ),
    ]
    code = "\n".join(pieces)
    _require_free(name, code)
    return text.Sources(
        source=text.filled("controller.c", name, header=header, body=text.kept_private(code, name)),
        header=text.filled(
            "controller.h",
            name,
            description=description,
            real=text.type_of(real),
            constant_bytes=constant_bytes,
            state_bytes=state.itemsize,
            most_changes=solver.most_changes,
            statuses=_status_members(name),
            fields=text.members(state),
            setters=_setters(problem, record, name, ".h"),
            **_public_sizes(record),
        ),
        constant_bytes=constant_bytes,
        state_bytes=state.itemsize,
    )


def _public_sizes(record: Record) -> dict[str, int]:
    sizes = record.sizes
    return sizes._asdict() | {"preview": sizes.horizon if record.layout.preview else 1}


def _enumerated(problem: Compact, record: Record, solver: SolverCode) -> str:
    return text.constants(
        **_public_sizes(record),
        parameters=len(record.shift),
        rows=solver.rows,
        stated=len(problem.shared_row),
        distinct=len(problem.distinct_inputs),
        constraints=len(problem.bounded),
        on_inputs=ON_INPUTS,
        on_rates=ON_RATES,
        **solver.constants,
    )


def _setters(problem: Compact, record: Record, name: str, suffix: str) -> str:
    """Return the code or the declarations of the calls that only some controllers have."""
    pieces = []
    if problem.bounded:
        constraints = _constraint_members(problem.bounded, record, name)
        pieces.append(text.filled(f"set_bounds{suffix}", name, constraints=constraints))
    if record.layout.priced:
        pieces.append(text.filled(f"set_price{suffix}", name))
    return "".join(pieces)


def _precision(real: Any) -> str:
    if real == np.float32:
        return "#define DJMPC_FLOAT32\n#define REAL_LARGEST ((double)FLT_MAX)\n"
    return "#define REAL_LARGEST DBL_MAX\n"


def _require_free(name: str, code: str) -> None:
    public = {f"{name}_{call}" for call in _CALLS}
    if taken := public.intersection(text.private_names(code)):
        raise ValueError(f"The file has its own use for {min(taken)}. Give another name.")


def _constraint_members(bounded: Bounded, record: Record, name: str) -> str:
    """Name the constraints after their classes. A second one of a class ends in _2."""
    seen: Counter[str] = Counter()
    lines = []
    for number, (constraint, _) in enumerate(bounded):
        bounds = constraint.bounds
        assert bounds is not None
        classes = dict.fromkeys(type(part).__name__ for part in (constraint, bounds))
        label = "_".join(re.findall(r"[A-Z][a-z0-9]*", "".join(classes))).upper()
        seen[label] += 1
        ending = f"_{seen[label]}" if seen[label] > 1 else ""
        member = f"{name.upper()}_{label}{ending} = {number}"
        lines.append(f"    {member}, /* rows of {bounds.channels(record.sizes)} */")
    return "\n".join(lines)


def _status_members(name: str) -> str:
    lines = [
        f"    {name.upper()}_{key.upper()} = {code_of(getattr(Status, key))}, /* {meaning} */"
        for key, meaning in _STATUSES.items()
    ]
    return "\n".join(lines)


def _status_names(name: str) -> str:
    lines = (
        f'    if (status == {name.upper()}_{key.upper()}) return "{key}";' for key in _STATUSES
    )
    return "\n".join(lines)
