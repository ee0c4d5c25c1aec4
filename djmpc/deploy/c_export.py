"""An explicit law as one C file that needs no header and no library."""

import os
import re
from string import Template

import numpy as np

from djmpc.controllers.explicit.controller import ExplicitMPC, PiecewiseAffine
from djmpc.controllers.record import Record
from djmpc.files import write_atomically
from djmpc.problem.formulation import expect
from djmpc.solvers.tolerances import tolerances

_SOURCE = Template("""\
/* Explicit MPC, written by djmpc. C99.
 *
 * u_past, y_past: the last $lag samples of the $m inputs and $p outputs, oldest sample first.
 * u_reference, y_reference: the setpoint. u: receives the input to apply.
 * Returns the region, or -1 if there is no plan or a value is not finite. u then holds the last
 * input, inside its bounds. Do not compile with -ffast-math, which removes the test for NaN.
 */
int $name(const double *u_past, const double *y_past, const double *u_reference,
    const double *y_reference, double *u);

enum { INPUTS = $m, OUTPUTS = $p, LAG = $lag, TERMS = $t, REGIONS = $regions };
enum { SIDES = $sides_count, CONDITIONS = $conditions_count };

$tables
static double absolute(double x) { return x < 0 ? -x : x; }

/* The product of a row with theta, or with `sizes` the sum of its terms' sizes. */
static double product(const double *row, const double *theta, int sizes) {
    double sum = 0;
    for (int k = 0; k < TERMS; k++) sum += sizes ? absolute(row[k] * theta[k]) : row[k] * theta[k];
    return sum;
}

static int locate(const double *theta) {
    int best = 0;
    double least = $huge, size = 0;
    for (int k = 0; k < TERMS; k++)
        if (!(absolute(theta[k]) < 1e150)) return -1;
    for (int i = 0; i < CONDITIONS; i++)
        if (absolute(product(conditions[i], theta, 0)) > product(allowances[i], theta, 1))
            return -1;
    for (int region = 0; region < REGIONS; region++) {
        double excess = -$huge;
        for (int i = 0; i < SIDES; i++) {
            double value = product(sides[region][i], theta, 0);
            if (value > excess) excess = value;
        }
        if (excess < least) least = excess, best = region;
    }
    for (int i = 0; i < SIDES; i++) {
        double value = product(sides[best][i], theta, 1);
        if (value > size) size = value;
    }
    return least <= $tolerance * size ? best : -1;
}

int $name(const double *u_past, const double *y_past, const double *u_reference,
    const double *y_reference, double *u) {
    double theta[TERMS] = {1};
    int n = 1;
    for (int k = 0; k < LAG * INPUTS; k++) theta[n++] = u_past[k];
    for (int k = 0; k < LAG * OUTPUTS; k++) theta[n++] = y_past[k];
    for (int k = 0; k < INPUTS; k++) theta[n++] = u_reference[k];
    for (int k = 0; k < OUTPUTS; k++) theta[n++] = y_reference[k];
    for (int k = 0; k < TERMS; k++) theta[k] -= shift[k];
    int region = locate(theta);
    for (int i = 0; i < INPUTS; i++) {
        double held = u_past[(LAG - 1) * INPUTS + i];
        double value = region < 0 ? held : product(gains[region][i], theta, 0);
        if (!(absolute(value) < $huge)) value = 0;
        u[i] = value < lower[i] ? lower[i] : value > upper[i] ? upper[i] : value;
    }
    return region;
}
""")
_HUGE = 1e308


def export_c(
    controller: ExplicitMPC, path: str | os.PathLike[str], *, name: str = "djmpc_step"
) -> None:
    """Write  `int name(u_past, y_past, u_reference, y_reference, u)`,  on arrays of `double`.

    The function has no state, so it solves at every call, and after a failure it holds the last
    input. The file's first comment describes its arguments.
    """
    expect(controller, ExplicitMPC, "controller", "ExplicitMPC(controller)")
    _check_name(name)
    record = controller.blueprint.result
    if record.filter.averaging is not None:
        raise ValueError("OffsetFree keeps an average, and the C has no state. Use export_step.")
    tables = _tables(record)
    source = _SOURCE.substitute(
        name=name,
        m=controller.sizes.inputs,
        p=controller.sizes.outputs,
        lag=controller.sizes.lag,
        t=tables["gains"].shape[-1],
        regions=controller.regions,
        sides_count=tables["sides"].shape[1],
        conditions_count=len(tables["conditions"]),
        tolerance=tolerances(record.rules.dtype).residual,
        huge=_HUGE,
        tables="".join(_declaration(key, table) for key, table in tables.items()),
    )
    write_atomically(path, source.encode())


def _check_name(name: str) -> None:
    code = re.sub(r"/\*.*?\*/|\$\w+", "", _SOURCE.template, flags=re.DOTALL)
    taken = re.findall(r"\w+", code)
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or name in taken:
        raise ValueError(f"name = {name!r} must be a C identifier that the file has no use for.")


def _tables(record: Record) -> dict[str, np.ndarray]:
    """Return the file's constant arrays, by name."""
    law = record.solver
    assert isinstance(law, PiecewiseAffine)
    zero_row = np.zeros((1, law.gains.shape[-1]))  # C has no empty arrays.
    checks = record.window, law.equalities
    tolerance = tolerances(record.rules.dtype).consistency
    allowances = [np.tile(tolerance * check.size, (len(check.residual), 1)) for check in checks]
    lower, upper = record.rules.input_range
    tables = {
        "shift": record.shift,
        "sides": law.sides if law.sides.shape[1] else zero_row[None],
        "gains": law.gains[:, : record.sizes.inputs],
        "conditions": np.vstack([zero_row, *(check.residual for check in checks)]),
        "allowances": np.vstack([zero_row, *allowances]),
        "lower": lower[0],
        "upper": upper[0],
    }
    return {name: np.asarray(table, float) for name, table in tables.items()}


def _declaration(name: str, values: np.ndarray) -> str:
    dimensions = "".join(f"[{length}]" for length in values.shape)
    return f"static const double {name}{dimensions} = {_braced(values)};\n"


def _braced(array: np.ndarray) -> str:
    if array.ndim == 1:
        return "{" + ", ".join(map(repr, np.clip(array, -_HUGE, _HUGE).tolist())) + "}"
    return "{\n" + ",\n".join(map(_braced, array)) + "}"
