"""The receding horizon in JAX: solve, follow the newest good plan, take in the sample.

`step` and `observe` are the reference for the kernel's `sample.h`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import any_in_batch, finite_part, precise, select
from djmpc.controllers.filtering import Predict, Sample, Window, taken_in
from djmpc.controllers.plan import Plan
from djmpc.controllers.record import Memory, Record, factorise
from djmpc.controllers.rules import Rules
from djmpc.controllers.saturation import with_saturation
from djmpc.controllers.sensors import Sensors, require_readings
from djmpc.operations import with_value
from djmpc.problem.condensing import Condensed, Layout, parameter
from djmpc.problem.parts import Constraint
from djmpc.problem.reference import Reference
from djmpc.solvers.interface import Located, Solution, Solver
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
        due = is_due(record.rules, memory, record.steps_per_solve)
        due |= record.status != Status.solved
    if due is None:
        new, status, iterations = _replan(record, memory, targets)
    else:
        new, status, iterations = solve_if(due, lambda: _replan(record, memory, targets), memory)
    u = _planned_input(record.rules, new, status)
    u = _with_measured(record.rules, u, targets[: record.sizes.inputs])
    return new, (u, with_lost_sensors(record.rules, new, status), iterations)


def observe(
    sensors: Sensors,
    memory: Memory,
    sample: Sample,
    predict: Predict,
    averaging: Array | None = None,
) -> Memory:
    """Return the memory after one more sample. `predict` fills its gaps."""
    window, gaps = taken_in(memory.window, memory.gaps, sample, sensors, predict, averaging)
    return memory._replace(window=window, gaps=gaps, age=jnp.minimum(memory.age + 1, _OLDEST_AGE))


def plan(
    condensed: Condensed,
    constraints: Sequence[Constraint],
    solver: Solver,
    window: Window,
    reference: Reference,
    extra: Array | None = None,
) -> tuple[Plan, Float[Array, " n"]]:
    """Factorise and solve once. Return the plan, and the solver's whole solution."""
    record, start = factorise(condensed.within(constraints, reference), constraints, solver, None)
    rules = record.rules.with_bounds(constraints, reference)
    window = window[0].astype(rules.dtype), window[1].astype(rules.dtype)
    last = finite_part(window[0][-1])
    reference = with_held_disturbances(rules, last, reference)
    theta = record.layout.parameter(window, reference, extra)
    solution, _ = _solve(record, theta, start)
    held = jnp.clip(last[None], *rules.input_range)
    u = with_given(rules, _inputs(rules, record.layout, solution, last, held), reference)
    others = jnp.where(solution.ok, solution.x[u.size :], 0)
    x = jnp.concatenate([u.ravel(), others])
    s = condensed.point(x[: condensed.variables], finite_part(theta))
    found = Plan(
        u=u,
        y=condensed.signals.y_future @ s,
        cost=condensed.cost_at(s),
        status=solution.status,
        iterations=solution.iterations,
        violation=jnp.abs(condensed.violations @ s).max(initial=0),
    )
    return select(solution.ok, found, lax.stop_gradient(found)), x


def adopt(memory: Memory, plan: Plan) -> Memory:
    """Make `plan` the one to follow, if it is good and every channel has been read."""
    new = memory._replace(plan=plan.u, violation=plan.violation, age=jnp.zeros_like(memory.age))
    return select(plan.ok & (require_readings(memory.gaps) == Status.solved), new, memory)


def present_input(rules: Rules, memory: Memory, status: Status, reference: Reference) -> Array:
    """Return this sample's input from the newest good plan."""
    reference = with_held_disturbances(rules, memory.window[0][-1], reference)
    return with_given(rules, _planned_input(rules, memory, status)[None], reference)[0]


def with_lost_sensors(rules: Rules, memory: Memory, status: Status) -> Status:
    """Return `status`, or in place of `solved` a failure if a gap has grown too long."""
    present = rules.sensors.require_present(memory.gaps)
    return first_failure(status, require_readings(memory.gaps), present)


def was_solved(status: Status) -> Bool[Array, ""]:
    """Whether a step's input is a solution's, even if that rests on a lost sensor."""
    return (status == Status.solved) | (status == Status.sensor_lost)


def with_held_disturbances(
    rules: Rules, last: Float[Array, " m"], reference: Reference
) -> Reference:
    """Return a reference in which disturbances without a forecast keep their `last` value."""
    if reference.u is not None or not rules.given_inputs:
        return reference
    return reference.changed(u=jnp.where(rules.given, last, 0))


def rest_of(rows: Float[Array, "horizon c"], age: Array | int) -> Float[Array, "horizon c"]:
    """Return a plan as it is seen `age` samples later, with its last row held."""
    return jnp.take(rows, age + jnp.arange(len(rows)), axis=0, mode="clip")


def is_due(rules: Rules, memory: Memory, steps_per_solve: int) -> Bool[Array, ""]:
    """Whether the plan was made for this very sample, is old enough, or cannot be followed."""
    scheduled = (memory.age == 0) | (memory.age >= steps_per_solve)
    return scheduled if steps_per_solve == 1 else scheduled | ~can_follow(rules, memory)


def without_plan(rules: Rules, memory: Memory) -> Memory:
    """Return the memory with its plan run out, so that a solve is due."""
    return memory._replace(age=jnp.array(rules.sizes.horizon, jnp.int32))


def can_follow(rules: Rules, memory: Memory) -> Bool[Array, ""]:
    """Whether the plan is in force, and its next input keeps the bounds as they now stand."""
    row = jnp.minimum(memory.age, rules.sizes.horizon - 1)
    planned = memory.plan[row]
    allowed = rules.admissible(planned, memory.window[0][-1], row)
    return is_in_force(rules, memory) & rules.agree(planned, allowed)


def is_in_force(rules: Rules, memory: Memory) -> Bool[Array, ""]:
    """Whether the plan has not run out, and the last input applied was the plan's."""
    before = jnp.take(memory.plan, jnp.maximum(memory.age - 1, 0), axis=0, mode="clip")
    followed = (memory.age == 0) | rules.agree(before, memory.window[0][-1])
    return followed & (memory.age < rules.sizes.horizon)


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
    given = np.broadcast_to(rules.given, u.shape)
    return jnp.where(given & jnp.isfinite(measured), measured, u)


def _planned_input(rules: Rules, memory: Memory, status: Status) -> Float[Array, " m"]:
    """Return the plan's input, or the last one applied if the plan is not in force."""
    last = memory.window[0][-1]
    in_force = is_in_force(rules, memory)
    planned = lax.dynamic_index_in_dim(
        memory.plan, memory.age, keepdims=False, allow_negative_indices=False
    )
    wanted = jnp.where(in_force, planned, last)
    on_course = in_force & (status == Status.solved)
    u = rules.admissible(wanted, last, jnp.where(on_course, memory.age, 0))
    # On course the bounds only catch rounding. A fallback that they cut is constant.
    return with_value(u, jnp.where(on_course | (u == wanted), wanted, 0))


def _replan(record: Record, memory: Memory, targets: Array) -> tuple[Memory, Status, Array]:
    theta = parameter(memory.window, targets)
    record = record.unless(require_readings(memory.gaps))
    solution, start = _solve(record, theta, memory.warm_start)
    y, slacks = jnp.split(solution.x[memory.plan.size :], [memory.outputs.size])
    violation = lax.stop_gradient(jnp.abs(slacks).max(initial=0))
    new = Memory(
        window=memory.window,
        warm_start=start,
        plan=_inputs(record.rules, record.layout, solution, memory.window[0][-1], memory.plan),
        violation=jnp.where(solution.ok, violation, memory.violation),
        age=jnp.where(solution.ok, 0, memory.age),
        outputs=jnp.where(solution.ok, y.reshape(memory.outputs.shape), memory.outputs),
        gaps=memory.gaps,
    )
    return new, solution.status, solution.iterations


def _solve(record: Record, theta: Array, start: Any) -> tuple[Solution, Any]:
    theta = theta - record.shift
    finite = jnp.all(jnp.abs(theta) < overflow(theta.dtype))
    theta = jnp.where(finite, theta, 0)
    solution, start = record.solver.solve(record.factors, theta, start)
    status = first_failure(
        record.status,
        require(finite, Status.not_finite),
        require(record.window.holds(theta), Status.inconsistent_window),
        solution.status,
    )
    return dataclasses.replace(solution, status=status), start


def _inputs(
    rules: Rules, layout: Layout, solution: Solution, last: Array, fallback: Array
) -> Float[Array, "horizon m"]:
    """Return the solution's inputs, with rounding kept from crossing a bound, or the fallback."""
    u = solution.x[: fallback.size].reshape(fallback.shape)
    if isinstance(solution, Located):
        u = with_saturation(u, last, solution.side, rules, layout)
    return jnp.where(solution.ok, with_value(jnp.clip(u, *rules.input_range), u), fallback)
