"""An MPC's problem in CVXPY, to which any convex term can be added."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, precise, require_concrete
from djmpc.conic.convex_program import NAME, ConvexProgram, Variables
from djmpc.conic.host import on_host
from djmpc.controllers import receding, sample
from djmpc.controllers.interface import Blueprint, Designed, StepInfo, as_sample
from djmpc.controllers.mpc import MPC
from djmpc.controllers.plan import Plan
from djmpc.controllers.record import Memory, Record, carried_over, factorise, remember
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Prediction, Sizes
from djmpc.problem.condensing import Condensed, condense
from djmpc.problem.formulation import checked, expect, parts_of
from djmpc.problem.reference import Reference
from djmpc.solvers.interface import Affine, ParametricQP, Solution, Solver
from djmpc.status import Status


class ConvexState(NamedTuple):
    """The state of a `ConvexMPC`."""

    memory: Memory


class _Design(NamedTuple):
    program: ConvexProgram
    condensed: Condensed
    record: Record


class ConvexMPC(Designed):
    """An `MPC` with further convex terms, solved by CVXPY. Windows and fallback are the MPC's.

    Each step calls Clarabel on the host (the extra `lmi`). It has no derivative, a batch runs one
    member at a time, and it must be constructed outside `jit`. Its bounds cannot change in a loop.

    Parameters
    ----------
    controller
        Its cost and constraints stay.
    cost, constraints
        Functions of `variables`. One returns a convex expression, the other a list of constraints.

    Examples
    --------
    >>> import cvxpy as cp
    >>> u = djmpc.signals.uniform(60, 2, key=jax.random.key(0))
    >>> data = djmpc.record(djmpc.plants.four_tank(), u)
    >>> mpc = djmpc.MPC(djmpc.SPC(data, lag=2, horizon=5), djmpc.QuadraticCost(1.0, 1e-4))
    >>> disc = djmpc.ConvexMPC(mpc, constraints=lambda v: [cp.norm(v.u, axis=1) <= 0.5])
    >>> print(jnp.linalg.norm(disc.plan(data, djmpc.Reference(y=1.0)).u[0]).round(4))
    0.5
    """

    def __init__(
        self,
        controller: MPC,
        *,
        cost: Callable[[Variables], Any] | None = None,
        constraints: Callable[[Variables], Any] | None = None,
    ) -> None:
        expect(controller, MPC, "controller", "MPC(predictor, cost)")
        require_concrete(controller, NAME)
        if not all(term is None or callable(term) for term in (cost, constraints)):
            raise ValueError(
                "cost and constraints are functions of the variables: "
                "ConvexMPC(mpc, cost=lambda v: cvxpy.norm(v.alpha))."
            )
        with jax.ensure_compile_time_eval():
            prediction, condensed, qp = _stated(controller)
            if condensed.status != Status.solved:
                raise ValueError(f"{NAME}: {Status[condensed.status]}")
            program = ConvexProgram(condensed, prediction, qp, cost, constraints)
            record = _record(controller, condensed, _OnHost(program))
        self.blueprint = Blueprint(
            arguments={"controller": controller, "cost": cost, "constraints": constraints},
            result=_Design(program, condensed, record),
        )

    @property
    def sizes(self) -> Sizes:
        return self._controller.sizes

    @property
    def variables(self) -> Variables:
        """CVXPY expressions, with a row a step. After `plan` their `.value` is the solution.

        They are `u`, `y`, `u_past`, `y_past`, `u_reference` and `y_reference`. `NominalHankel`,
        `RobustHankel`, `ProjectedHankel`, `DeePC` and `SparseHankel` add `alpha`. A predictor with
        slacks adds those of `sigma`, `rho` and `tau` that it has.
        """
        return self.blueprint.result.program.variables

    @property
    def problem(self) -> Any:
        """The `cvxpy.Problem`. Its objective is the cost, but for a constant and a factor."""
        return self.blueprint.result.program.problem

    def plan(self, past: Trajectory, reference: Reference) -> Plan:
        """Solve once, from the last `lag` rows of `past`."""
        controller = self._controller
        window = controller.predictor.window(past)
        program, condensed, _ = self.blueprint.result
        reference = checked(reference, controller.terminal)
        solver = _OnHost(program, reports_cost=True)
        plan, x = _plan(condensed, controller.constraints, solver, window, reference)
        return jax.block_until_ready(dataclasses.replace(plan, cost=plan.cost + x[-1]))

    def init(self, past: Trajectory, reference: Reference | None = None) -> ConvexState:
        window = self._controller.predictor.window(past)
        return ConvexState(remember(self.blueprint.result.record.rules, None, window))

    def step(self, state: ConvexState, reference: Reference) -> tuple[Array, ConvexState, StepInfo]:
        reference = checked(reference, self._controller.terminal)
        u, memory, info = sample.step(self.blueprint.result.record, state.memory, reference)
        return u, ConvexState(memory), info

    def observe(self, state: ConvexState, u: Values, y: Values) -> ConvexState:
        reading = as_sample(u, y, self.sizes)
        return ConvexState(sample.observe(self.blueprint.result.record, state.memory, reading))

    def update(self, state: ConvexState) -> ConvexState:
        return ConvexState(carried_over(self.blueprint.result.record.rules, None, state.memory))

    @property
    def _controller(self) -> MPC:
        return self.blueprint.arguments["controller"]


class _OnHost(Solver):
    """Stands in for a solver. Its factors are the outputs."""

    program: ConvexProgram = eqx.field(static=True)
    reports_cost: bool = eqx.field(static=True, default=False)
    """Whether a solution ends with the value of the added cost."""

    def factorise(self, qp: ParametricQP) -> tuple[Affine, None]:
        return qp.outputs, None

    def solve(self, factors: Affine, theta: Array, start: None) -> tuple[Solution, None]:
        shapes = [factors.of_x.shape[1:], ()]
        status, (x, added) = on_host(NAME, self.program.solve, shapes, theta)
        outputs = factors.of_x @ x + factors.of_theta @ theta
        if self.reports_cost:
            outputs = jnp.append(outputs, added)
        solved = jnp.where(status == Status.solved, outputs, 0)
        return Solution(solved, status, jnp.zeros((), jnp.int32)), None

    def with_bounds(self, factors: Affine, lower: Array, upper: Array) -> NoReturn:
        raise ValueError(f"The bounds of a {NAME} are fixed. Construct another.")


@eqx.filter_jit
@precise
def _stated(controller: MPC) -> tuple[Prediction, Condensed, ParametricQP]:
    predictor = controller.predictor
    prediction = predictor.as_stated()
    parts = parts_of(controller)
    logs = predictor.logged()
    condensed = condense(prediction, predictor.sizes, parts, logs=logs, preview=True, steer=True)
    return prediction, condensed, condensed.qp(condensed.rows[:0], differentiated=0)


@eqx.filter_jit
@precise
def _record(controller: MPC, condensed: Condensed, solver: Solver) -> Record:
    steps = controller.steps_per_solve
    predictor = controller.predictor
    record, _ = factorise(condensed, controller.constraints, solver, steps, predictor=predictor)
    return record


_plan = eqx.filter_jit(precise(receding.plan))
