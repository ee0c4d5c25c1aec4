"""An `MPC` as a C file and its header: the kernel, the record as tables, and the calls."""

import re
from collections import Counter
from typing import Any

import numpy as np

from djmpc.controllers.native import NO_AVERAGE, Shape
from djmpc.controllers.receding import overflow
from djmpc.controllers.record import Record
from djmpc.deploy.embedded import text
from djmpc.deploy.embedded.compaction import Compact
from djmpc.deploy.embedded.rehearsal import code_of
from djmpc.deploy.embedded.solvers import solver_code
from djmpc.deploy.embedded.state import state_layout
from djmpc.deploy.embedded.units import StandardLaw
from djmpc.problem.constraints import InputBounds, RateBounds
from djmpc.problem.parts import Constraint
from djmpc.status import Status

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
_OTHER, _ON_INPUTS, _ON_RATES = range(3)
_CALLS = "state", "init", "step", "observe", "missing", "status_name", "set_bounds", "set_price"

Bounded = list[tuple[Constraint, int]]
"""Each constraint whose bounds may change, with its first stated row."""


def online_sources(
    problem: Compact,
    law: StandardLaw,
    bounded: Bounded,
    real: Any,
    *,
    name: str,
    header: str,
    description: str,
) -> text.Sources:
    """Return the files for `law`, the problem in its final precision, to compute in `real`."""
    record = law.record
    m, p, lag, horizon = record.sizes
    preview = horizon if record.layout.preview else 1
    distinct, shared_input = np.unique(problem.first_equal, return_inverse=True)
    solver = solver_code(record, distinct)
    structs = solver.structs | {"shape": np.array(Shape.of(record), np.int32)}
    structs["tolerances"] = structs["tolerances"].astype(real)
    reals = _record_tables(record) | solver.reals
    arrays = {key: np.asarray(value, real) for key, value in reals.items()}
    arrays |= _conversion_tables(problem, record) | _constraint_tables(bounded, problem, record)
    arrays["shared_input"] = shared_input.astype(np.int32)
    state = state_layout(record, solver, len(problem.shared_row), real)
    constant_bytes = text.size_of(arrays) + text.size_of(structs)

    setters = ["set_bounds"] * bool(bounded) + ["set_price"] * record.layout.priced
    sizes = {"inputs": m, "outputs": p, "lag": lag, "horizon": horizon, "preview": preview}
    counts = {
        "parameters": len(record.shift),
        "rows": solver.counts.rows,
        "stated": len(problem.shared_row),
        "distinct": len(distinct),
        "constraints": len(bounded),
    }
    pieces = [
        _precision(real),
        text.kernel_source("sample.h"),
        text.constants(**sizes, **counts, **solver.constants),
        text.constants(on_inputs=_ON_INPUTS, on_rates=_ON_RATES),
        text.structs(structs) + text.tables(arrays),
        text.filled(
            "sample.c",
            name,
            solver=text.filled(solver.template, name),
            status_names=_status_names(name),
            setters="".join(text.filled(f"{setter}.c", name) for setter in setters),
        ),
    ]
    code = "\n".join(pieces)
    _require_free(name, code)
    constraints = _constraint_members(bounded, record, name)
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
            setters="".join(text.filled(f"{s}.h", name, constraints=constraints) for s in setters),
            **sizes,
        ),
        constant_bytes=constant_bytes,
        state_bytes=state.itemsize,
    )


def _precision(real: Any) -> str:
    if real == np.float32:
        return "#define DJMPC_FLOAT32\n#define REAL_LARGEST ((double)FLT_MAX)\n"
    return "#define REAL_LARGEST DBL_MAX\n"


def _require_free(name: str, code: str) -> None:
    public = {f"{name}_{call}" for call in _CALLS}
    if taken := public.intersection(text.private_names(code)):
        raise ValueError(f"The file has its own use for {min(taken)}. Give another name.")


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
        "level": problem.level,
        "row_unit": problem.row_unit,
        "given": record.rules.given.astype(np.int32),
    }


def _constraint_tables(bounded: Bounded, problem: Compact, record: Record) -> dict[str, np.ndarray]:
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
        return _ON_INPUTS
    return _ON_RATES if isinstance(constraint, RateBounds) else _OTHER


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
