"""What a linear controller comes down to, whatever its parts: one record, and a memory.

The record has a filter that takes each sample, a problem whose bounds are affine in the filter's
state and the reference, and rules for failed samples. The JAX step and the C kernel read nothing
else.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from djmpc.controllers.filtering import Filter, Window
from djmpc.controllers.rules import Rules
from djmpc.controllers.sensors import Gaps
from djmpc.predictors.interface import Predictor, Sizes
from djmpc.problem.condensing import Condensed, Layout
from djmpc.problem.limits import Limits, present_limits, with_limits
from djmpc.problem.parts import Constraint, as_rows
from djmpc.problem.reference import Reference
from djmpc.solvers.interface import Law, Solver
from djmpc.solvers.reduction import Consistency
from djmpc.status import Status, first_failure


class Record(eqx.Module):
    """The part of a linear controller's state that no sample changes."""

    filter: Filter
    solver: Law
    factors: Any
    """The solver's form of the problem: for `ActiveSet`, a least-distance problem."""
    limits: Limits
    """The bounds of the problem's rows, as they were stated."""
    shift: Float[Array, " t"]
    """The operating point: the solver and `window` see the parameter less this."""
    levels: Float[Array, " rows"]
    """The rows' values there, which the solver sees subtracted from their bounds."""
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

    def with_bounds(self, constraints: Sequence[Constraint], reference: Reference) -> "Record":
        """Return the record for other values of the bounds. Nothing is factorised."""
        if not self.layout.adjustable:
            return self
        assert isinstance(self.solver, Solver)
        new = present_limits(constraints, self.sizes, reference, self.rules.dtype)
        limits, valid = with_limits(self.limits, self.layout.adjustable, new)
        others = Status.where(self.status == Status.invalid_bounds, Status.solved, self.status)
        lower, upper = limits
        return dataclasses.replace(
            self,
            factors=self.solver.with_bounds(self.factors, lower - self.levels, upper - self.levels),
            limits=limits,
            status=first_failure(others, valid),
            rules=self.rules.with_bounds(constraints, reference),
        )

    def has_bounds_of(self, other: "Record") -> Bool[Array, ""]:
        """Whether a plan that was made for one of the two may be followed under the other."""
        return jnp.all(jnp.stack(self.limits) == jnp.stack(other.limits))

    def unless(self, status: Status) -> "Record":
        """Return the record, failing at every sample with `status` unless that is `solved`."""
        return dataclasses.replace(self, status=first_failure(status, self.status))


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
    gaps: Gaps


def factorise(
    condensed: Condensed,
    constraints: Sequence[Constraint],
    solver: Solver,
    steps_per_solve: int | None,
    *,
    predictor: Predictor | None = None,
    whole_plans: bool = False,
) -> tuple[Record, Any]:
    """Return the record and a cold start.

    Its solutions hold the inputs and the slacks, or without `steps_per_solve` every variable. With
    `whole_plans` the outputs are between the two, and every step of a plan has a derivative.
    A loop gives the `predictor`, for its running average and for the readings that its logs hold.
    """
    signals = condensed.signals
    sizes = signals.sizes
    dtype = signals.one.dtype
    if steps_per_solve is None:
        qp = condensed.qp(condensed.values(), condensed.variables)
    else:
        planned = [signals.u_future, signals.y_future] if whole_plans else [signals.u_future]
        rows = as_rows(*planned)
        differentiated = len(rows) if whole_plans else steps_per_solve * sizes.inputs
        qp = condensed.qp(jnp.vstack([rows, condensed.violations]), differentiated)
    factors, start = solver.factorise(qp)
    record = Record(
        filter=Filter.of(condensed.gain, sizes, None if predictor is None else predictor.averaging),
        solver=solver,
        factors=factors,
        limits=(condensed.lower, condensed.upper),
        shift=condensed.frame.parameter_shift,
        levels=condensed.levels,
        window=condensed.window,
        status=condensed.status,
        rules=Rules.of(constraints, sizes, dtype, () if predictor is None else predictor.logged()),
        layout=condensed.layout,
        steps_per_solve=steps_per_solve or 1,
        whole_plans=whole_plans,
    )
    return record, start


def remember(rules: Rules, start: Any, window: Window, *, whole_plans: bool = False) -> Memory:
    """Return the first memory, whose plan holds the window's last sample."""
    past, gaps = rules.sensors.mended(jnp.hstack([part.astype(rules.dtype) for part in window]))
    u, y = jnp.split(past, [rules.sizes.inputs], axis=1)
    return _without_plan(rules, start, (u, y), gaps, whole_plans)


def carried_over(rules: Rules, start: Any, old: Memory, *, whole_plans: bool = False) -> Memory:
    """Return a memory for another problem, with the samples of `old` and without its plan."""
    sizes = rules.sizes
    shapes = [part.shape for part in old.window]
    if shapes != [(sizes.lag, sizes.inputs), (sizes.lag, sizes.outputs)]:
        raise ValueError(
            f"The state's window has u and y of shapes {shapes}, but this controller has lag "
            f"{sizes.lag}, {sizes.inputs} inputs and {sizes.outputs} outputs. Call init."
        )
    u, y = (part.astype(rules.dtype) for part in old.window)
    return _without_plan(rules, start, (u, y), old.gaps, whole_plans)


def _without_plan(
    rules: Rules, start: Any, window: Window, gaps: Gaps, whole_plans: bool
) -> Memory:
    u, y = window
    horizon = rules.sizes.horizon
    return Memory(
        window=window,
        warm_start=start,
        plan=jnp.clip(u[-1:], *rules.input_range),
        violation=jnp.zeros((), rules.dtype),
        age=jnp.array(horizon, jnp.int32),
        outputs=jnp.tile(y[-1:], (horizon if whole_plans else 0, 1)),
        gaps=gaps,
    )
