"""An explicit law as one C file that needs no header and no library."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from djmpc.compilation import quick_jit
from djmpc.controllers.explicit.controller import ExplicitMPC, PiecewiseAffine
from djmpc.controllers.mpc import MPC, condensed
from djmpc.controllers.receding import overflow
from djmpc.controllers.record import Record
from djmpc.controllers.rules import Rules
from djmpc.deploy.embedded import text
from djmpc.deploy.embedded.units import Conversion, StandardLaw, in_precision, standard_record
from djmpc.problem.units import Frame
from djmpc.solvers.tolerances import tolerances

_HUGE = 1e308
"""Stands for infinity, which needs a header."""


def explicit_law(controller: ExplicitMPC, dtype: Any) -> StandardLaw:
    """Return the controller's law in standard units, and in this precision."""
    record = controller.blueprint.result
    if record.filter.averaging is not None:
        raise ValueError(
            "OffsetFree keeps an average, and the C of an explicit law has no state. "
            "Export the MPC itself."
        )
    frame = _frame(controller.blueprint.arguments["controller"])
    conversion = Conversion.of(frame, record.sizes, centred=True)
    table = record.solver
    solver = PiecewiseAffine(
        sides=jnp.asarray(np.asarray(table.sides, float) * conversion.unit),
        gains=jnp.asarray(conversion.planned(table.gains[:, : record.rules.input_range[0].size])),
        equalities=conversion.conditions(table.equalities),
    )
    standard = dataclasses.replace(standard_record(record, conversion, dtype), solver=solver)
    return StandardLaw(in_precision(standard, dtype), None, conversion)


def explicit_sources(
    law: StandardLaw, rules: Rules, real: Any, *, name: str, description: str
) -> text.Sources:
    """Return the files, to compute in `real`. The `rules` are in the user's units."""
    m, p, lag, _ = law.record.sizes
    reals = {key: np.asarray(value, real) for key, value in _law_tables(law.record).items()}
    doubles = {
        key: np.clip(value, -_HUGE, _HUGE) for key, value in _user_tables(law, rules).items()
    }
    arrays = reals | doubles | {"given": law.record.rules.given.astype(np.int8)}
    regions, sides, terms = arrays["sides"].shape
    constants = text.constants(
        inputs=m,
        outputs=p,
        lag=lag,
        terms=terms,
        regions=regions,
        sides=sides,
        conditions=len(arrays["conditions"]),
    )
    pieces = [
        f"typedef {text.type_of(real)} real;\n",
        constants,
        text.tables(arrays),
        text.filled("explicit.c", name),
    ]
    header = text.filled(
        "explicit.h",
        name,
        description=description,
        real=text.type_of(real),
        constant_bytes=text.size_of(arrays),
        inputs=m,
        outputs=p,
        lag=lag,
    )
    body = text.kept_private("\n".join(pieces), name)
    prefix = text.private_prefix(name)
    source = text.filled("explicit_file.c", name, header=header, body=body, prefix=prefix)
    return text.Sources(source, header, constant_bytes=text.size_of(arrays), state_bytes=0)


@quick_jit
def _frame(controller: MPC) -> Frame:
    return condensed(controller).frame


def _law_tables(record: Record) -> dict[str, Any]:
    law = record.solver
    assert isinstance(law, PiecewiseAffine)
    tolerance = tolerances(record.rules.dtype)
    checks = record.window, law.equalities
    allowances = [np.tile(check.size, (len(check.residual), 1)) for check in checks]
    return {
        "sides": law.sides if law.sides.shape[1] else np.zeros((1, 1, len(record.shift))),
        "gains": law.gains[:, : record.sizes.inputs],
        "conditions": np.vstack([check.residual for check in checks]),
        "allowances": tolerance.consistency * np.vstack(allowances),
        "tolerance": tolerance.residual,
    }


def _user_tables(law: StandardLaw, rules: Rules) -> dict[str, np.ndarray]:
    """Return what is applied in the user's units. `lowest` and `highest` bound each entry of θ."""
    m, _, lag, _ = rules.sizes
    conversion = law.conversion
    reach = float(overflow(law.record.rules.dtype))
    lowest, highest = conversion.restored([[-reach], [reach]])
    of_inputs, of_outputs = np.split(np.asarray(rules.sensors.possible, float), [m], axis=1)
    low, high = np.hstack([np.tile(of_inputs, lag), np.tile(of_outputs, lag)])
    window = slice(1, 1 + len(low))
    lowest[window] = np.maximum(lowest[window], low)
    highest[window] = np.minimum(highest[window], high)
    return {
        "centre": conversion.centre,
        "unit": conversion.unit,
        "lowest": lowest,
        "highest": highest,
        "stand_in": np.asarray(rules.sensors.usual[0, :m], float),
        "input_range": np.asarray(rules.input_range[:, 0], float),
        "rate_range": np.asarray(rules.rate_range[:, 0], float),
    }
