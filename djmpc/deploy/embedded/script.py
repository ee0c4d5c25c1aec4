"""What a rehearsal asks of a controller: a first window, and references that step."""

from typing import NamedTuple, Self

import numpy as np

from djmpc.controllers.filtering import Window
from djmpc.controllers.receding import with_held_disturbances
from djmpc.controllers.record import Record
from djmpc.deploy.embedded.units import Conversion
from djmpc.problem.reference import Reference, as_table
from djmpc.solvers.tolerances import tolerances

_STEPS = 0.1, -1.0, 3.0, -0.3
"""Of the setpoint, in spreads: from one that meets no bound to one that should meet several."""
_SHORTEST_HOLD = 15
_FAILED_SAMPLE = 7
_ROOM = 0.1
"""Between a setpoint's input and its bounds, in spreads or else in ranges."""
_INPUT_STIFFNESS = 1e3
"""An equilibrium is sought by moving the outputs this much more readily than the inputs."""


class Script(NamedTuple):
    """In the user's units. Sample k sees `preview` rows of the references, from `rows[k]` on."""

    u_past: np.ndarray
    y_past: np.ndarray
    u_reference: np.ndarray
    y_reference: np.ndarray
    """Its last rows are NaN, to make a sample fail."""
    price: np.ndarray
    rows: np.ndarray
    preview: int

    @classmethod
    def of(
        cls,
        record: Record,
        conversion: Conversion,
        window: Window | None,
        reference: Reference | None,
    ) -> Self:
        """Take what is given, and else rest and steps near the operating point.

        The record is the controller's own, and the conversion gives the signals' spreads.
        """
        m, p, lag, horizon = record.sizes
        hold = max(_SHORTEST_HOLD, lag // 2)
        signs = (-1.0) ** np.arange(m + p)
        points = _equilibria(record, conversion, np.outer([0, *_STEPS], signs))
        rest = np.tile(points[0], (lag, 1))
        u_past, y_past = np.split(rest, [m], axis=1) if window is None else map(np.asarray, window)
        if reference is None:
            u, y = np.split(np.repeat(points[1:], hold, axis=0), [m], axis=1)
            prices = conversion.price.restored(1 + np.sin(np.arange(u.size)).reshape(u.shape) / 2)
            reference = Reference(u, y, price=prices if record.layout.priced else None)
        reference = with_held_disturbances(record.rules, u_past[-1], reference)
        given = [
            _as_rows(reference, "u", m),
            _as_rows(reference, "y", p),
            _as_rows(reference, "price", m),
        ]

        preview = horizon if record.layout.preview else 1
        samples = max(len(_STEPS) * hold, *map(len, given))
        length = samples + 2 * preview
        u, y, price = (table.take(range(length), axis=0, mode="clip") for table in given)
        y[-preview:] = np.nan
        rows = np.arange(samples)
        rows[_FAILED_SAMPLE] = length - preview
        return cls(u_past.astype(float), y_past.astype(float), u, y, price, rows, preview)

    def surprises(self, k: int) -> bool:
        """Whether sample k's references begin otherwise than those of the one before said."""
        if k == 0:
            return False
        announced = self.rows[k - 1] + (self.preview > 1)
        tables = self.u_reference, self.y_reference, self.price
        return any(np.any(table[self.rows[k]] != table[announced]) for table in tables)


def _as_rows(reference: Reference, field: str, channels: int) -> np.ndarray:
    table = np.asarray(as_table(getattr(reference, field), channels, field), float)
    if table.ndim != 2 or reference.bounded():
        raise ValueError(
            "The reference of an export only sets its simulated run. Give setpoints or a row a "
            "sample, and no bounds: the C changes those by its function set_bounds."
        )
    return table


def _equilibria(record: Record, conversion: Conversion, offsets: np.ndarray) -> np.ndarray:
    """Return the (u, y) at which the predictor rests, near the operating point plus the offsets."""
    m = record.sizes.inputs
    unit = conversion.channels.unit
    logged = np.asarray(record.rules.sensors.usual[0], float)
    nearest_zero = conversion._replace(centre=np.asarray(record.shift, float)).channels.centre
    middle = np.where(logged != 0, logged, nearest_zero)
    wanted = middle + unit * offsets
    # Whether a setpoint right at a bound can be reached would be a matter of rounding.
    lower, upper = np.asarray(record.rules.input_range[:, -1], float)
    room = _ROOM * np.minimum(upper - lower, unit[:m])
    wanted[:, :m] = np.clip(wanted[:, :m], lower + room, upper - room)

    conditions = _conditions_of_rest(record, conversion)
    left, strengths, directions = np.linalg.svd(conditions[:, 1:] * unit, full_matrices=False)
    binding = strengths > tolerances(record.rules.dtype).residual
    residuals = conditions[:, :1] + conditions[:, 1:] @ wanted.T
    needed = -(left.T @ residuals)[binding] / strengths[binding, None]
    ease = np.where(np.arange(len(unit)) < m, 1, _INPUT_STIFFNESS)
    changes = np.linalg.pinv(directions[binding] * ease) @ needed
    return wanted + unit * ease * changes.T


def _conditions_of_rest(record: Record, conversion: Conversion) -> np.ndarray:
    """Return rows on (1, u, y), of a size near one, that are zero if the window may stay there."""
    m, p, lag, _ = record.sizes
    one, u, y = np.split(np.eye(1 + m + p), [1, 1 + m])
    window = np.vstack([one, *lag * [u], *lag * [y]])
    error = np.asarray(record.filter.gain, float) @ np.vstack([window, u]) - y
    deviations = window - np.asarray(record.shift[: len(window)], float)[:, None] * one
    residual = np.asarray(conversion.conditions(record.window).residual, float) / conversion.unit
    return np.vstack([error / conversion.y.unit[:, None], residual[:, : len(window)] @ deviations])
