"""The receding horizon in JAX: solve, follow the newest good plan, take in the sample.

`step` and `observe` are the reference for the kernel's `sample.h`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import any_in_batch, finite_part, precise, select
from djmpc.controllers.plan import Plan
from djmpc.controllers.record import (
    Filter,
    Memory,
    Record,
    Rules,
    Sample,
    Window,
    factorise,
    remember,
)
from djmpc.operations import with_value
from djmpc.problem.condensing import Condensed, parameter
from djmpc.problem.parts import Constraint
from djmpc.problem.reference import Reference
from djmpc.solvers.interface import Solution, Solver
from djmpc.status import Status, first_failure, require

T = TypeVar("T")
Answer = tuple[Float[Array, " m"], Status, Int[Array, ""]]
"""The input to apply, how the solve ended, and its iterations."""

_OLDEST_AGE = 2**30


@precise
def step(
    record: Record, memory: Memory, targets: Array, due: Array | None
) -> tuple[Memory, Answer]:
    """Solve if it is due, and answer with the input of the newest good plan."""
    if due is None and record.steps_per_solve > 1:
        due = is_due(memory, record.steps_per_solve)
    if due is None:
        new, status, iterations = _replan(record, memory, targets)
    else:
        new, status, iterations = solve_if(due, lambda: _replan(record, memory, targets), memory)
    u = _planned_input(record.rules, new, status)
    measured = targets[None, : record.sizes.inputs]
    return new, (_with_measured(record.rules, u, measured)[0], status, iterations)


def observe(filter: Filter, window: Window, age: Array, sample: Sample) -> tuple[Window, Array]:
    """Return the window and the plan's age after one more sample."""
    return filter.moved(window, sample), jnp.minimum(age + 1, _OLDEST_AGE)


def plan(
    condensed: Condensed,
    constraints: Sequence[Constraint],
    solver: Solver,
    window: Window,
    reference: Reference,
    extra: Array | None = None,
) -> tuple[Plan, Float[Array, " n"]]:
    """Factorise and solve once. Return the plan, and all decision variables."""
    record, start = factorise(condensed, constraints, solver, None)
    memory = remember(record.rules, start, window)
    theta = record.layout.parameter(memory.window, reference, extra)
    solution, _ = _solve(record, theta, start)
    u = with_given(record.rules, _inputs(record.rules, solution, memory.plan), reference)
    others = jnp.where(solution.ok, solution.x[u.size :], 0)
    s = jnp.concatenate([u.ravel(), others, finite_part(theta)])
    found = Plan(
        u=u,
        y=condensed.signals.y_future @ s,
        cost=(condensed.cost.left @ s) @ (condensed.cost.right @ s),
        status=solution.status,
        iterations=solution.iterations,
        violation=jnp.abs(condensed.violations @ s).max(initial=0),
    )
    return found, s[: condensed.variables]


def adopt(memory: Memory, plan: Plan) -> Memory:
    """Make `plan` the one to follow, if it is good."""
    new = memory._replace(plan=plan.u, violation=plan.violation, age=jnp.zeros_like(memory.age))
    return select(plan.ok, new, memory)


def present_input(rules: Rules, memory: Memory, status: Status, reference: Reference) -> Array:
    """Return this sample's input from the newest good plan."""
    return with_given(rules, _planned_input(rules, memory, status), reference)[0]


def rest_of(rows: Float[Array, "horizon c"], age: Array | int) -> Float[Array, "horizon c"]:
    """Return a plan as it is seen `age` samples later, with its last row held."""
    return jnp.take(rows, age + jnp.arange(len(rows)), axis=0, mode="clip")


def is_due(memory: Memory, steps_per_solve: int) -> Bool[Array, ""]:
    """Whether the plan has been followed long enough, or was made for this very sample."""
    return (memory.age == 0) | (memory.age >= steps_per_solve)


def solve_if(
    due: Array, solve: Callable[[], tuple[T, Status, Array]], unchanged: T
) -> tuple[T, Status, Array]:
    """Return the result of `solve`, its status and its iterations, or skip the work."""
    follow = unchanged, Status.solved, jnp.zeros((), jnp.int32)
    return lax.cond(any_in_batch(due), lambda: select(due, solve(), follow), lambda: follow)


def with_given(rules: Rules, u: Array, reference: Reference) -> Array:
    """Put measured disturbances in their columns, so that no old plan stands in for them."""
    if not rules.given_inputs:
        return u
    return _with_measured(rules, u, reference.rows(rules.sizes, len(u))[0].astype(u.dtype))


def overflow(dtype: DTypeLike) -> np.ndarray:
    """The size from which a parameter counts as not finite, since its square would not be."""
    return np.asarray(np.sqrt(np.finfo(dtype).max))


def _with_measured(rules: Rules, u: Array, measured: Array) -> Array:
    if not rules.given_inputs:
        return u
    given = np.isin(np.arange(rules.sizes.inputs), rules.given_inputs)[None]
    return jnp.where(given & jnp.isfinite(measured), measured, u)


def _planned_input(rules: Rules, memory: Memory, status: Status) -> Float[Array, "1 m"]:
    u = lax.dynamic_index_in_dim(memory.plan, memory.age, allow_negative_indices=False)
    lower, upper = rules.input_range
    return jnp.where(status == Status.solved, u, jnp.clip(u, lower[:1], upper[:1]))


def _replan(record: Record, memory: Memory, targets: Array) -> tuple[Memory, Status, Array]:
    solution, start = _solve(record, parameter(memory.window, targets), memory.warm_start)
    y, slacks = jnp.split(solution.x[memory.plan.size :], [memory.outputs.size])
    violation = lax.stop_gradient(jnp.abs(slacks).max(initial=0))
    new = Memory(
        window=memory.window,
        warm_start=start,
        plan=_inputs(record.rules, solution, memory.plan),
        violation=jnp.where(solution.ok, violation, memory.violation),
        age=jnp.where(solution.ok, 0, memory.age),
        outputs=jnp.where(solution.ok, y.reshape(memory.outputs.shape), memory.outputs),
    )
    return new, solution.status, solution.iterations


def _solve(record: Record, theta: Array, start: Any) -> tuple[Solution, Any]:
    finite = jnp.all(jnp.abs(theta) < overflow(theta.dtype))
    theta = jnp.where(finite, theta, 0)
    solution, start = record.solver.solve(record.factors, theta, start)
    status = first_failure(
        record.status,
        require(finite, Status.not_finite),
        require(record.window.holds(theta), Status.inconsistent_window),
        solution.status,
    )
    return Solution(solution.x, status, solution.iterations), start


def _inputs(rules: Rules, solution: Solution, fallback: Array) -> Float[Array, "horizon m"]:
    """Return the solution's inputs, with rounding kept from crossing a bound, or the fallback."""
    u = solution.x[: fallback.size].reshape(fallback.shape)
    return jnp.where(solution.ok, with_value(jnp.clip(u, *rules.input_range), u), fallback)
