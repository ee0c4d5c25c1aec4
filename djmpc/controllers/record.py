"""What a linear controller comes down to, whatever its parts: one record, and a memory.

The record has a filter that takes each sample, a problem whose bounds are affine in the filter's
state and the reference, and rules for failed samples. The JAX step and the C kernel read nothing
else.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from djmpc.arrays import finite_part
from djmpc.predictors.interface import Sizes
from djmpc.problem.condensing import Condensed, Layout
from djmpc.problem.parts import Constraint
from djmpc.solvers.bounds import ordered
from djmpc.solvers.interface import Law, Solver
from djmpc.solvers.reduction import Consistency
from djmpc.status import Status

Window = tuple[Float[Array, "lag m"], Float[Array, "lag p"]]
Sample = tuple[Float[Array, " m"], Float[Array, " p"]]


class Filter(eqx.Module):
    """The linear filter that takes each sample. Its state is the window."""

    averaging: Float[Array, ""] | None = None
    """If the window's oldest row is a running average, the weight of each sample in it."""

    def moved(self, window: Window, sample: Sample) -> Window:
        """Return the window after one more sample."""
        return self._moved(window[0], sample[0]), self._moved(window[1], sample[1])

    def _moved(self, past: Array, new: Array) -> Array:
        rows = jnp.vstack([past[1:], new.astype(past.dtype).reshape(1, -1)])
        if self.averaging is None:
            return rows
        # A bad sample must not stay in the average for ever.
        change = self.averaging.astype(past.dtype) * finite_part(rows[:1] - past[:1])
        return jnp.vstack([past[:1] + change, rows[1:]])


class Rules(eqx.Module):
    """What every input keeps to. After a failure it is the last good plan's, within these."""

    input_range: tuple[Float[Array, "horizon m"], Float[Array, "horizon m"]]
    sizes: Sizes = eqx.field(static=True)
    given_inputs: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(constraints: Sequence[Constraint], sizes: Sizes, dtype: DTypeLike) -> "Rules":
        """Collect the input bounds and the measured disturbances."""
        upper = jnp.full((sizes.horizon, sizes.inputs), jnp.inf, dtype)
        lower = -upper
        for constraint in constraints:
            if (limits := constraint.input_range(sizes)) is not None:
                low, high = (limit.astype(dtype) for limit in limits)
                valid = ordered(low, high)
                lower = jnp.where(valid & (low > lower), low, lower)
                upper = jnp.where(valid & (high < upper), high, upper)
        given = tuple(i for constraint in constraints for i in constraint.given_inputs())
        return Rules((lower, upper), sizes, given)

    @property
    def dtype(self) -> Any:
        """The controller's floating-point type."""
        return self.input_range[0].dtype


class Record(eqx.Module):
    """The part of a linear controller's state that never changes."""

    filter: Filter
    solver: Law
    factors: Any
    """The solver's form of the problem: for `ActiveSet`, a least-distance problem."""
    window: Consistency
    """Conditions that a window of exact data must meet."""
    status: Status
    rules: Rules
    layout: Layout = eqx.field(static=True)
    steps_per_solve: int = eqx.field(static=True)
    whole_plans: bool = eqx.field(static=True)

    @property
    def sizes(self) -> Sizes:
        """The numbers of inputs and outputs, the lag and the horizon."""
        return self.rules.sizes


class Memory(NamedTuple):
    """The part of the state that changes every sample."""

    window: Window
    warm_start: Any
    plan: Float[Array, "horizon m"]
    """The inputs of the last good plan."""
    violation: Float[Array, ""]
    age: Int[Array, ""]
    """Samples since that plan was made."""
    outputs: Float[Array, "horizon p"]
    """Its outputs; no rows unless the record keeps whole plans."""


def factorise(
    condensed: Condensed,
    constraints: Sequence[Constraint],
    solver: Solver,
    steps_per_solve: int | None,
    *,
    averaging: Array | None = None,
    whole_plans: bool = False,
) -> tuple[Record, Any]:
    """Return the record and a cold start.

    Its solutions hold the inputs and the slacks, or without `steps_per_solve` every variable. With
    `whole_plans` the outputs are between the two, and every step of a plan has a derivative.
    """
    signals = condensed.signals
    sizes = signals.sizes
    dtype = signals.one.dtype
    length = len(signals.one)
    if steps_per_solve is None:
        every_variable = jnp.eye(condensed.variables, length, dtype=dtype)
        qp = condensed.qp(every_variable, condensed.variables)
    else:
        planned = [signals.u_future, signals.y_future] if whole_plans else [signals.u_future]
        rows = jnp.vstack([signal.reshape(-1, length) for signal in planned])
        differentiated = len(rows) if whole_plans else steps_per_solve * sizes.inputs
        qp = condensed.qp(jnp.vstack([rows, condensed.violations]), differentiated)
    factors, start = solver.factorise(qp)
    record = Record(
        filter=Filter(None if averaging is None else averaging.astype(dtype)),
        solver=solver,
        factors=factors,
        window=condensed.window,
        status=condensed.status,
        rules=Rules.of(constraints, sizes, dtype),
        layout=condensed.layout,
        steps_per_solve=steps_per_solve or 1,
        whole_plans=whole_plans,
    )
    return record, start


def remember(rules: Rules, start: Any, window: Window, *, whole_plans: bool = False) -> Memory:
    """Return the first memory, whose plan holds the window's last sample."""
    u, y = (signal.astype(rules.dtype) for signal in window)
    horizon = rules.sizes.horizon
    return Memory(
        window=(u, y),
        warm_start=start,
        plan=jnp.clip(finite_part(u[-1:]), *rules.input_range),
        violation=jnp.zeros((), rules.dtype),
        age=jnp.array(horizon, jnp.int32),
        outputs=jnp.tile(finite_part(y[-1:]), (horizon if whole_plans else 0, 1)),
    )
