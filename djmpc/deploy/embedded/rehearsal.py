"""A closed loop on the controller's own predictor. It checks float, and is the self-test's run."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from djmpc.compilation import quick_jit
from djmpc.controllers import receding, sample
from djmpc.controllers.filtering import Filter
from djmpc.controllers.record import remember
from djmpc.deploy.embedded.script import Script
from djmpc.deploy.embedded.units import StandardLaw
from djmpc.problem.reference import Reference
from djmpc.status import Status, code_of

FLOAT_TOLERANCE = 1e-3
"""How far float may move an input, in that input's spreads."""
_MISSING_FIRST = 3, 4
_MISSING_ALL = (17,)
_MANUAL = (2,)
"""The samples at which the first output is missing, all are, and the input is held by hand."""

_predict = quick_jit(Filter.predict)


class Recording(NamedTuple):
    """A row a sample, in the user's units."""

    answer: np.ndarray
    status: np.ndarray
    applied: np.ndarray
    measured: np.ndarray

    @property
    def solved(self) -> np.ndarray:
        """Which samples have a plan."""
        return self.status == code_of(Status.solved)


def rehearse(law: StandardLaw, script: Script) -> Recording:
    """Run the loop as exported C would."""
    record = law.record
    of_u = law.conversion.u
    of_y = law.conversion.y
    window = (
        jnp.asarray(of_u.standardised(script.u_past)),
        jnp.asarray(of_y.standardised(script.y_past)),
    )
    memory = remember(record.rules, law.start, window)
    rows = []
    for k in range(len(script.rows)):
        if record.steps_per_solve > 1 and script.surprises(k):
            memory = receding.without_plan(record.rules, memory)
        answer, memory, info = sample.step(record, memory, _reference(law, script, k))
        u = memory.window[0][-1] if k in _MANUAL else answer
        y = np.array(_predict(record.filter, memory.window, u))
        if k in _MISSING_FIRST:
            y[0] = np.nan
        if k in _MISSING_ALL:
            y[:] = np.nan
        memory = sample.observe(record, memory, (u, jnp.asarray(y)))
        status = code_of(info.status)
        rows.append((of_u.restored(answer), status, of_u.restored(u), of_y.restored(y)))
    return Recording(*map(np.array, zip(*rows, strict=True)))


def require_accuracy(exact: StandardLaw, rounded: StandardLaw, script: Script) -> float:
    """Return how far the export moves an input, in spreads. Raise if that is too far."""
    expected = rehearse(exact, script)
    found = rehearse(rounded, script)
    solved = expected.solved
    if not solved.any():
        raise ValueError(
            "The export's accuracy could not be checked, since no sample of the simulation has a "
            "plan. Give a `past` and a `reference` that can be followed, or export in double."
        )
    error = float(np.max(np.abs(found.answer - expected.answer) / rounded.conversion.u.unit))
    failures = np.count_nonzero(found.status != expected.status)
    if failures or not error <= FLOAT_TOLERANCE:
        raise ValueError(
            "Float is not accurate enough for this "
            f"controller. In a simulation it moves an input by {error:.2g} of its spread, where "
            f"{FLOAT_TOLERANCE} is allowed, and changes the status of {failures} of {len(solved)} "
            "samples. Bring the weights closer together, or export in double."
        )
    return error


def _reference(law: StandardLaw, script: Script, k: int) -> Reference:
    seen = slice(script.rows[k], script.rows[k] + script.preview)
    price = law.conversion.price.standardised(script.price[seen])
    return Reference().changed(
        u=law.conversion.u.standardised(script.u_reference[seen]),
        y=law.conversion.y.standardised(script.y_reference[seen]),
        price=price if law.record.layout.priced else None,
    )
