"""Model predictive control from a predictor, a cost, constraints and a terminal ingredient."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from djmpc.arrays import Values, as_count, as_floats, precise, with_value
from djmpc.controllers.interface import Controller, StepInfo
from djmpc.controllers.plan import Plan
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Prediction, Predictor, Sizes, last_window
from djmpc.problem.condensing import Condensed, condense, parameter
from djmpc.problem.parts import Constraint, Cost, Part, Terminal
from djmpc.problem.reference import Reference
from djmpc.solvers.active_set import ActiveSet
from djmpc.solvers.bounds import ordered
from djmpc.solvers.interface import Solution, Solver
from djmpc.solvers.reduction import Consistency
from djmpc.status import Status, first_failure, require

_DEFAULT_SOLVER = ActiveSet()


class Factorised(NamedTuple):
    """The part of the state that never changes."""

    factors: Any
    window: Consistency
    input_range: tuple[Float[Array, "horizon m"], Float[Array, "horizon m"]]
    status: Status


class Memory(NamedTuple):
    """The part of the state that changes every sample."""

    window: tuple[Float[Array, "lag m"], Float[Array, "lag p"]]
    warm_start: Any
    plan: Float[Array, "horizon m"]
    """The inputs of the last good plan."""
    age: Int[Array, ""]
    """Samples since that plan was made."""


class MPCState(NamedTuple):
    """The state of an `MPC`. After changing the controller, get a new one from `init`."""

    problem: Factorised
    memory: Memory


class MPC(Controller):
    """Receding-horizon control: minimise the cost over the predictor's trajectories.

    If a solve fails, the controller applies the rest of its last good plan and then holds the
    last input of it, inside the input bounds, and it tries again every sample.

    Parameters
    ----------
    predictor
        Such as `RobustHankel`. It sets the lag, the horizon and the floating-point type.
    cost
        Such as `QuadraticCost`.
    constraints
        Such as `InputBounds` and `OutputBounds`.
    terminal
        Such as `TerminalEquality`. Without one, stability needs a long enough horizon.
    steps_per_solve
        Inputs applied from each plan. The review's robust guarantee takes `lag` of them.
    solver
        `ActiveSet()` is exact and the fastest. `OSQP()` also takes a singular cost.
    """

    predictor: Predictor
    cost: Cost
    constraints: tuple[Constraint, ...]
    terminal: Terminal | None
    steps_per_solve: int = eqx.field(static=True)
    solver: Solver

    def __init__(
        self,
        predictor: Predictor,
        cost: Cost,
        *,
        constraints: Constraint | Sequence[Constraint] = (),
        terminal: Terminal | None = None,
        steps_per_solve: int = 1,
        solver: Solver = _DEFAULT_SOLVER,
    ) -> None:
        self.predictor, self.cost, self.terminal, self.solver = predictor, cost, terminal, solver
        self.constraints = (
            tuple(constraints) if isinstance(constraints, Sequence) else (constraints,)
        )
        self.steps_per_solve = as_count(steps_per_solve, "steps_per_solve")

    def __check_init__(self) -> None:
        _expect(self.predictor, Predictor, "predictor", "RobustHankel(...)")
        _expect(self.cost, Cost, "cost", "QuadraticCost(Q, R)")
        _expect(self.terminal, Terminal | None, "terminal", "TerminalEquality()")
        _expect(self.solver, Solver, "solver", "ActiveSet()")
        for constraint in self.constraints:
            _expect(constraint, Constraint, "Each constraint", "InputBounds(lower, upper)")
        if self.steps_per_solve > self.sizes.horizon:
            raise ValueError(
                f"steps_per_solve = {self.steps_per_solve} is more than the horizon of "
                f"{self.sizes.horizon}. Apply fewer steps, or lengthen the horizon."
            )
        eqx.filter_eval_shape(_check_shapes, self.sizes, self.parts)

    @property
    def sizes(self) -> Sizes:
        return self.predictor.sizes

    @property
    def parts(self) -> tuple[Part, ...]:
        """The cost, the constraints and the terminal ingredient."""
        return self.cost, *self.constraints, *([] if self.terminal is None else [self.terminal])

    def condense(self) -> Condensed:
        """Return the problem in the decision variables and the parameter of a sample."""
        return condense(self.predictor.prediction(), self.sizes, self.parts)

    def plan(self, past: Trajectory, reference: Reference) -> Plan:
        """Solve once, from the last `lag` rows of `past`. In a loop, `step` is faster."""
        return _plan(self, last_window(past, self.sizes), self._checked(reference))

    def init(self, past: Trajectory) -> MPCState:
        """Condense and factorise the problem. The last `lag` rows of `past` are the window."""
        problem, warm_start = _factorise(self)
        return MPCState(problem, _remember(problem, warm_start, last_window(past, self.sizes)))

    def step(self, state: MPCState, reference: Reference) -> tuple[Array, MPCState, StepInfo]:
        arguments = state.problem, state.memory, self._checked(reference)
        u, memory, info = _step(self.solver, self.sizes, self.steps_per_solve, *arguments)
        # Handing back the very same problem lets `scan` keep it out of its carry.
        return u, MPCState(state.problem, memory), info

    def observe(self, state: MPCState, u: Values, y: Values) -> MPCState:
        sample = _sample(u, self.sizes.inputs, "u"), _sample(y, self.sizes.outputs, "y")
        window, age = _shift(state.memory.window, state.memory.age, sample)
        return MPCState(state.problem, state.memory._replace(window=window, age=age))

    def _checked(self, reference: Reference) -> Reference:
        _expect(reference, Reference, "reference", "Reference(u=..., y=...)")
        lacking = reference.u is None and reference.y is not None
        if lacking and self.terminal is not None and self.terminal.needs_input_reference():
            raise ValueError(
                f"{type(self.terminal).__name__} needs the equilibrium input too. Give "
                "Reference(u=..., y=...)."
            )
        return reference


def _expect(value: Any, kind: Any, name: str, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be something like djmpc.{example}, but is {value!r:.60}.")


def _check_shapes(sizes: Sizes, parts: Sequence[Part]) -> None:
    gain = jnp.zeros((sizes.horizon * sizes.outputs, sizes.regressors))
    condense(Prediction.of(gain, Status.solved), sizes, parts)


def _sample(value: Values, channels: int, name: str) -> Array:
    array = as_floats(value, name)
    if array.shape != (channels,) and (array.shape, channels) != ((), 1):
        raise ValueError(f"{name} has shape {array.shape}, but one sample has shape {(channels,)}.")
    return array


def _prepare(
    controller: MPC, condensed: Condensed, outputs: Array, exact: int
) -> tuple[Factorised, Any]:
    factors, warm_start = controller.solver.factorise(condensed.qp(outputs, exact))
    upper = jnp.full(condensed.signals.u_future.shape[:2], jnp.inf, outputs.dtype)
    lower = -upper
    for constraint in controller.constraints:
        if (limits := constraint.input_range(controller.sizes)) is not None:
            low, high = (limit.astype(outputs.dtype) for limit in limits)
            valid = ordered(low, high)
            lower = jnp.where(valid & (low > lower), low, lower)
            upper = jnp.where(valid & (high < upper), high, upper)
    return Factorised(factors, condensed.window, (lower, upper), condensed.status), warm_start


def _solve(solver: Solver, problem: Factorised, theta: Array, start: Any) -> tuple[Solution, Any]:
    finite = jnp.all(jnp.abs(theta) < jnp.sqrt(jnp.finfo(theta.dtype).max))  # Nothing overflows.
    theta = jnp.where(finite, theta, 0)
    solution, start = solver.solve(problem.factors, theta, start)
    status = first_failure(
        problem.status,
        require(finite, Status.not_finite),
        require(problem.window.holds(theta), Status.inconsistent_window),
        solution.status,
    )
    return Solution(solution.x, status, solution.iterations), start


def _finite_part(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _held(problem: Factorised, u_past: Array) -> Float[Array, "horizon m"]:
    return jnp.clip(_finite_part(u_past[-1:]), *problem.input_range)


def _inputs(problem: Factorised, solution: Solution, fallback: Array) -> Float[Array, "horizon m"]:
    """Return the solution's inputs, with rounding kept from crossing a bound, or the fallback."""
    u = solution.x[: fallback.size].reshape(fallback.shape)
    return jnp.where(solution.ok, with_value(jnp.clip(u, *problem.input_range), u), fallback)


@eqx.filter_jit
@precise
def _plan(controller: MPC, window: tuple[Array, Array], reference: Reference) -> Plan:
    condensed = controller.condense()
    n, one = condensed.variables, condensed.signals.one
    problem, start = _prepare(controller, condensed, jnp.eye(n, len(one), dtype=one.dtype), n)
    window = window[0].astype(one.dtype), window[1].astype(one.dtype)
    theta = parameter(window, reference.setpoint(controller.sizes))
    solution, _ = _solve(controller.solver, problem, theta, start)

    u = _inputs(problem, solution, _held(problem, window[0]))
    others = jnp.where(solution.ok, solution.x[u.size :], 0)
    s = jnp.concatenate([u.ravel(), others, _finite_part(theta)])
    cost = (condensed.cost.left @ s) @ (condensed.cost.right @ s)
    return Plan(u, condensed.signals.y_future @ s, cost, solution.status, solution.iterations)


@eqx.filter_jit
@precise
def _factorise(controller: MPC) -> tuple[Factorised, Any]:
    condensed = controller.condense()
    inputs = condensed.signals.u_future
    applied = controller.steps_per_solve * controller.sizes.inputs
    return _prepare(controller, condensed, inputs.reshape(-1, inputs.shape[-1]), applied)


@eqx.filter_jit
def _remember(problem: Factorised, warm_start: Any, window: tuple[Array, Array]) -> Memory:
    limit = problem.input_range[0]
    window = window[0].astype(limit.dtype), window[1].astype(limit.dtype)
    return Memory(window, warm_start, _held(problem, window[0]), jnp.array(len(limit), jnp.int32))


@eqx.filter_jit
@precise
def _step(
    solver: Solver,
    sizes: Sizes,
    steps_per_solve: int,
    problem: Factorised,
    memory: Memory,
    reference: Reference,
) -> tuple[Array, Memory, StepInfo]:
    def solve() -> tuple[Memory, StepInfo]:
        theta = parameter(memory.window, reference.setpoint(sizes))
        solution, warm_start = _solve(solver, problem, theta, memory.warm_start)
        plan, age = _inputs(problem, solution, memory.plan), jnp.where(solution.ok, 0, memory.age)
        info = StepInfo(solution.status, solution.iterations)
        return Memory(memory.window, warm_start, plan, age), info

    def follow() -> tuple[Memory, StepInfo]:
        return memory, StepInfo(Status.solved, jnp.zeros((), jnp.int32))

    if steps_per_solve == 1:
        new, info = solve()
    else:
        new, info = lax.cond((memory.age == 0) | (memory.age >= steps_per_solve), solve, follow)
    u = lax.dynamic_index_in_dim(new.plan, new.age, keepdims=False, allow_negative_indices=False)
    lower, upper = problem.input_range
    return jnp.where(info.ok, u, jnp.clip(u, lower[0], upper[0])), new, info


@eqx.filter_jit
def _shift(
    window: tuple[Array, Array], age: Array, sample: tuple[Array, Array]
) -> tuple[tuple[Array, Array], Array]:
    u, y = (
        jnp.vstack([past[1:], new.astype(past.dtype).reshape(1, -1)])
        for past, new in zip(window, sample, strict=True)
    )
    return (u, y), jnp.minimum(age + 1, 2**30)
