"""MPC on a lifted predictor, by sequential quadratic programming."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.arrays import Values, all_finite, as_count, finite_part, precise
from djmpc.controllers import receding, sqp
from djmpc.controllers.filtering import Sample, Window
from djmpc.controllers.interface import Controller, StepInfo, as_sample
from djmpc.controllers.merit import Merit
from djmpc.controllers.mpc import suitable_solver
from djmpc.controllers.origin import Origin, step_up_to_date
from djmpc.controllers.plan import Plan
from djmpc.controllers.record import Memory, carried_over, remember
from djmpc.controllers.rules import Rules
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import ExplicitPrice, Prediction, Sizes, last_window
from djmpc.predictors.lifted import LiftedHankel
from djmpc.predictors.lifted_fit import Model
from djmpc.problem.condensing import Condensed, condense
from djmpc.problem.formulation import as_constraints, check_shapes, checked, parts_of
from djmpc.problem.parts import Constraint, Cost, Terminal
from djmpc.problem.reference import Reference
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.interface import Solver
from djmpc.status import Status, first_failure, require


class NonlinearState(NamedTuple):
    """The state of a `NonlinearMPC`."""

    model: Model
    status: Status
    """Of the fit that gave `model`."""
    memory: Memory
    origin: Origin
    """Of the predictor. The other parts are read at each step."""


class NonlinearMPC(Controller):
    """Like `MPC`, on a `LiftedHankel`.

    If the lifting is convex, a plan is one QP. Otherwise it is found by Gauss-Newton steps with a
    line search, from the last plan or the last input. `solved` then means a stationary point,
    usually a local optimum and not always the global one, and `infeasible` that a linearisation
    was. The derivative is the exact implicit one at that point.

    Parameters
    ----------
    max_iterations
        The most QPs in one solve.
    """

    predictor: LiftedHankel
    cost: Cost
    constraints: tuple[Constraint, ...]
    terminal: Terminal | None
    solver: Solver
    max_iterations: int = eqx.field(static=True)
    lasting: ClassVar[tuple[str, ...]] = "model", "status", "origin"

    def __init__(
        self,
        predictor: LiftedHankel,
        cost: Cost,
        *,
        constraints: Constraint | Sequence[Constraint] = (),
        terminal: Terminal | None = None,
        solver: Solver = DEFAULT_SOLVER,
        max_iterations: int = 200,
    ) -> None:
        if not isinstance(predictor, LiftedHankel):
            raise ValueError("NonlinearMPC needs a LiftedHankel. For a linear predictor use MPC.")
        self.predictor = predictor
        self.cost = cost
        self.terminal = terminal
        self.constraints = as_constraints(constraints)
        self.solver = suitable_solver(solver, predictor, cost)
        check_shapes(parts_of(self), predictor.sizes)
        self.max_iterations = as_count(max_iterations, "max_iterations")

    @property
    def sizes(self) -> Sizes:
        return self.predictor.sizes

    def plan(self, past: Trajectory, reference: Reference) -> Plan:
        """Solve once, from the last `lag` rows of `past`."""
        state = self.init(past)
        # A single plan reports a bad window, where a loop would mend it.
        window = tuple(part.astype(state.model.dtype) for part in last_window(past, self.sizes))
        state = state._replace(memory=state.memory._replace(window=window))
        return _plan(self, _rules(self, state.model), state, reference)

    def init(self, past: Trajectory, reference: Reference | None = None) -> NonlinearState:
        model, status = self.predictor.fit()
        memory = remember(_rules(self, model), None, last_window(past, self.sizes))
        return NonlinearState(model, status, memory, Origin.of(self.predictor, model.dtype))

    def step(
        self, state: NonlinearState, reference: Reference
    ) -> tuple[Array, NonlinearState, StepInfo]:
        def attempt(state: NonlinearState) -> tuple[Array, NonlinearState, StepInfo]:
            u, memory, info = _step(self, state, reference)
            return u, state._replace(memory=memory), info

        return step_up_to_date(self, attempt, state)

    def observe(self, state: NonlinearState, u: Values, y: Values) -> NonlinearState:
        return state._replace(memory=_observe(self, state, as_sample(u, y, self.sizes)))

    def update(self, state: NonlinearState) -> NonlinearState:
        if state.origin.surely_is(self.predictor):
            return state
        model, status = self.predictor.fit()
        memory = carried_over(_rules(self, model), None, state.memory)
        return NonlinearState(model, status, memory, Origin.of(self.predictor, model.dtype))


def _rules(controller: NonlinearMPC, model: Model) -> Rules:
    logs = controller.predictor.data
    return Rules.of(controller.constraints, controller.sizes, model.dtype, logs)


@eqx.filter_jit
def _step(
    controller: NonlinearMPC, state: NonlinearState, reference: Reference
) -> tuple[Array, Memory, StepInfo]:
    rules = _rules(controller, state.model)
    model_status = first_failure(state.origin.status(controller.predictor), state.status)
    plan = _plan(controller, rules, state._replace(status=model_status), reference)
    memory = receding.adopt(state.memory, plan)
    rules = rules.with_bounds(controller.constraints, reference)
    u = receding.present_input(rules, memory, plan.status, reference)
    status = receding.with_lost_sensors(rules, memory, plan.status)
    return u, memory, StepInfo(status, plan.iterations, memory.violation)


@eqx.filter_jit
@precise
def _observe(controller: NonlinearMPC, state: NonlinearState, sample: Sample) -> Memory:
    def predict(window: Window, u: Array) -> Array:
        held = jnp.broadcast_to(u, state.memory.plan.shape)
        return controller.predictor.rollout(state.model, window, held)[0]

    return receding.observe(_rules(controller, state.model).sensors, state.memory, sample, predict)


class _Problem(NamedTuple):
    """The problem of one sample. Its variables x are the inputs, then the parts' own."""

    controller: NonlinearMPC
    model: Model
    status: Status
    """Of the fit that gave `model`."""
    memory: Memory
    finite_window: Window
    """The memory's window, made safe to compute with. The QP reports what is not finite."""
    reference: Reference

    def inputs(self, x: Array) -> Array:
        """Return the flat inputs in x."""
        return x[: self.memory.plan.size]

    def outputs(self, u: Array) -> Array:
        """Return the flat outputs that follow the window under the flat inputs `u`."""
        inputs = u.reshape(self.memory.plan.shape)
        return self.controller.predictor.rollout(self.model, self.finite_window, inputs).ravel()

    def holding(self) -> tuple[Float[Array, "future_outputs r"], Float[Array, " future_outputs"]]:
        """Return the gain that holds the last output over the horizon, and its outputs.

        Written as a change from these, an output has a usual size even if no input moves it.
        """
        sizes = self.controller.sizes
        gain = Prediction.blank(sizes, self.model.dtype).gain
        last = jnp.tile(jnp.eye(sizes.outputs, dtype=gain.dtype), (sizes.horizon, 1))
        _, y_past = self.finite_window
        return gain.at[:, -sizes.outputs :].set(last), last @ y_past[-1]

    def condensed(self, prediction: Prediction) -> Condensed:
        """Return the QP that has `prediction` in the place of the true outputs."""
        sizes = self.controller.sizes
        preview = self.reference.looks_ahead(sizes)
        logs = self.controller.predictor.data
        return condense(prediction, sizes, parts_of(self.controller), logs=logs, preview=preview)


@eqx.filter_jit
@precise
def _plan(
    controller: NonlinearMPC, rules: Rules, state: NonlinearState, reference: Reference
) -> Plan:
    window = jax.tree.map(finite_part, state.memory.window)
    checked(reference, controller.terminal, controller.constraints)
    problem = _Problem(
        controller=controller,
        model=state.model,
        status=state.status,
        memory=state.memory,
        finite_window=window,
        reference=receding.with_held_disturbances(rules, window[0][-1], reference),
    )
    free = _with_free_outputs(problem).within(controller.constraints, reference)
    merit = Merit.of(free, free.layout.parameter(window, problem.reference))
    start = _first_guess(problem, rules, len(merit.size))
    if controller.predictor.lifting.convex:
        plan, _ = _solve_linearised(problem, start)
        return plan
    return sqp.solve(_program(problem, merit), merit.scaled(start), controller.max_iterations)


def _program(problem: _Problem, merit: Merit) -> sqp.Program:
    """Return the problem with each variable less its operating point, and in its usual size."""
    _, held = problem.holding()

    def solve_linearised(scaled: Array) -> tuple[Plan, Array]:
        plan, x = _solve_linearised(problem, merit.unscaled(scaled))
        return plan, merit.scaled(x)

    def outputs(scaled: Array) -> Array:
        return problem.outputs(problem.inputs(merit.unscaled(scaled)))

    def evaluate(scaled: Array, y: Array) -> sqp.Evaluation:
        return merit.evaluate(scaled, y.ravel() - held)

    return sqp.Program(solve_linearised, outputs, evaluate, problem.model.blur)


def _with_free_outputs(problem: _Problem) -> Condensed:
    """Return the problem with y = last output + z at no price, to evaluate any outputs in."""
    gain, _ = problem.holding()
    identity = jnp.eye(len(gain), dtype=gain.dtype)
    unpriced = ExplicitPrice.free(gain, identity)
    return problem.condensed(Prediction.of(gain, problem.status, spread=identity, extra=unpriced))


def _first_guess(problem: _Problem, rules: Rules, variables: int) -> Float[Array, " n"]:
    """Return what is left of the last plan, and zeros for the parts' own variables."""
    u = receding.rest_of(problem.memory.plan, problem.memory.age)
    u = receding.with_given(rules, u, problem.reference)
    return jnp.pad(u.ravel(), (0, variables - u.size))


def _solve_linearised(problem: _Problem, x: Array) -> tuple[Plan, Float[Array, " n"]]:
    """Solve the problem with the outputs linearised at x."""
    controller = problem.controller
    return receding.plan(
        problem.condensed(_tangent(problem, problem.inputs(x))),
        controller.constraints,
        controller.solver,
        problem.memory.window,
        problem.reference,
    )


def _tangent(problem: _Problem, u: Array) -> Prediction:
    """Return the prediction that is affine in the inputs and exact to first order at `u`."""

    def outputs_twice(u: Array) -> tuple[Array, Array]:
        y = problem.outputs(u)
        return y, y

    slope, y = jax.jacfwd(outputs_twice, has_aux=True)(u)
    gain, held = problem.holding()
    gain = gain.at[:, 0].set(y - held - slope @ u)
    gain = gain.at[:, problem.controller.sizes.future_inputs].set(slope)
    finite = all_finite(gain)
    status = first_failure(problem.status, require(finite, Status.not_finite))
    return Prediction.of(jnp.where(finite, gain, 0), status)
