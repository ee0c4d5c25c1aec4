"""MPC on a lifted predictor, by sequential quadratic programming."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from djmpc.arrays import Values, all_finite, as_count, finite_part, nonzero, precise
from djmpc.controllers import receding, sample
from djmpc.controllers.interface import Controller, StepInfo, as_sample
from djmpc.controllers.mpc import suitable_solver
from djmpc.controllers.plan import Plan
from djmpc.controllers.record import Filter, Memory, Rules, remember
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import ExplicitPrice, Prediction, Sizes, last_window
from djmpc.predictors.lifted import LiftedHankel
from djmpc.problem.condensing import Condensed, condense
from djmpc.problem.formulation import as_constraints, check_shapes, checked, parts_of
from djmpc.problem.parts import Constraint, Cost, Terminal
from djmpc.problem.reference import Reference
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.interface import Solver
from djmpc.solvers.linalg import solve_square
from djmpc.status import Status, first_failure, require


class NonlinearState(NamedTuple):
    """The state of a `NonlinearMPC`."""

    model: tuple[Array, Status]
    memory: Memory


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
        self.predictor, self.cost, self.terminal = predictor, cost, terminal
        self.constraints = as_constraints(constraints)
        self.solver = suitable_solver(solver, predictor, cost)
        check_shapes(parts_of(self), predictor.sizes)
        self.max_iterations = as_count(max_iterations, "max_iterations")

    @property
    def sizes(self) -> Sizes:
        return self.predictor.sizes

    def plan(self, past: Trajectory, reference: Reference) -> Plan:
        """Solve once, from the last `lag` rows of `past`."""
        return _plan(self, self.init(past), reference)

    def init(self, past: Trajectory, reference: Reference | None = None) -> NonlinearState:
        model = self.predictor.fit()
        rules = Rules.of(self.constraints, self.sizes, model[0].dtype)
        return NonlinearState(model, remember(rules, None, last_window(past, self.sizes)))

    def step(
        self, state: NonlinearState, reference: Reference
    ) -> tuple[Array, NonlinearState, StepInfo]:
        plan = _plan(self, state, reference)
        memory, rules = (
            receding.adopt(state.memory, plan),
            Rules.of(self.constraints, self.sizes, plan.u.dtype),
        )
        u = receding.present_input(rules, memory, plan.status, reference)
        return (
            u,
            NonlinearState(state.model, memory),
            StepInfo(plan.status, plan.iterations, memory.violation),
        )

    def observe(self, state: NonlinearState, u: Values, y: Values) -> NonlinearState:
        memory = sample.observe(Filter(), state.memory, as_sample(u, y, self.sizes))
        return state._replace(memory=memory)


class _Search(NamedTuple):
    x: Float[Array, " n"]
    """The inputs, then the parts' own variables."""
    price: Float[Array, ""]
    """Of a violated constraint, in the merit function."""
    length: Float[Array, ""]
    status: Status
    iterations: Int[Array, ""]


@eqx.filter_jit
@precise
def _plan(controller: NonlinearMPC, state: NonlinearState, reference: Reference) -> Plan:
    (gain, valid), memory, sizes = state.model, state.memory, controller.sizes
    preview, count = checked(reference, controller.terminal).looks_ahead(sizes), memory.plan.size
    window = jax.tree.map(finite_part, memory.window)
    blank = jnp.zeros((sizes.horizon * sizes.outputs, sizes.regressors), gain.dtype)

    def outputs(u: Array) -> Array:
        return controller.predictor.rollout(gain, window, u.reshape(memory.plan.shape)).ravel()

    def problem(prediction: Prediction) -> Condensed:
        return condense(prediction, sizes, parts_of(controller), preview=preview)

    def linearised(x: Array) -> tuple[Plan, Array]:
        """Solve the problem with the outputs linearised at x."""
        slope, y = jax.jacfwd(lambda u: (outputs(u),) * 2, has_aux=True)(x[:count])
        tangent = blank.at[:, 0].set(y - slope @ x[:count]).at[:, sizes.future_inputs].set(slope)
        finite = all_finite(tangent)
        status = first_failure(valid, require(finite, Status.not_finite))
        condensed = problem(Prediction.of(jnp.where(finite, tangent, 0), status))
        return receding.plan(
            condensed, controller.constraints, controller.solver, memory.window, reference
        )

    unpriced = ExplicitPrice(blank[:, 0], blank[:0], blank.T[:0], ())
    identity = jnp.eye(len(blank), dtype=gain.dtype)
    free = problem(Prediction.of(blank, valid, spread=identity, extra=unpriced))
    guess = receding.rest_of(memory.plan, memory.age)
    guess = receding.with_given(
        Rules.of(controller.constraints, sizes, gain.dtype), guess, reference
    )
    start = jnp.pad(guess.ravel(), (0, free.variables - count - len(blank)))
    if controller.predictor.lifting.convex:
        return linearised(start)[0]

    theta = free.layout.parameter(window, reference)

    def merit(x: Array) -> tuple[Array, Array]:
        """Return the true cost and the total violation, with the outputs in the place of z."""
        y = outputs(x[:count])
        s = jnp.concatenate([x[:count], y, x[count:], theta])
        cost, values = (free.cost.left @ s) @ (free.cost.right @ s), free.rows @ s
        violation = jnp.abs(values - jnp.clip(values, free.lower, free.upper)).sum()
        return cost, violation + jnp.abs(free.equalities @ s).sum()

    eps = jnp.finfo(gain.dtype).eps
    lengths = jnp.concatenate([jnp.zeros(1, gain.dtype), 0.6 ** jnp.arange(16, dtype=gain.dtype)])

    def improve(last: _Search) -> _Search:
        plan, target = linearised(last.x)
        change = target - last.x
        costs, violations = jax.vmap(lambda length: merit(last.x + length * change))(lengths)
        # The price must make the step one of descent; rounding must not inflate it.
        needed = 2 * (plan.cost - costs[0]) / nonzero(violations[0])
        price = jnp.maximum(last.price, jnp.where(violations[0] > jnp.sqrt(eps), needed, 0))
        price = jnp.maximum(price, jnp.abs(plan.cost))
        merits = jnp.nan_to_num(costs + price * violations, nan=jnp.inf)
        # Near the solution the merits differ by rounding only, and the last length is kept.
        decisive = merits[0] - merits[1:].min() > 1e3 * eps * jnp.abs(merits[0])
        length = jnp.where(decisive, lengths[1 + jnp.argmin(merits[1:])], last.length)
        done = jnp.abs(change).max() <= eps**0.6 * (
            jnp.abs(target).max() + jnp.abs(window[0]).max()
        )
        status = first_failure(plan.status, require(done, Status.iteration_limit))
        return _Search(
            last.x + jnp.where(plan.ok, length, 0) * change,
            price,
            length,
            status,
            last.iterations + 1,
        )

    def unfinished(last: _Search) -> Array:
        return (last.status == Status.iteration_limit) & (
            last.iterations < controller.max_iterations
        )

    def search(_: object, x: Array) -> tuple[Array, tuple[Array, Array]]:
        first = _Search(x, lengths[0], lengths[1], Status.iteration_limit, jnp.zeros((), jnp.int32))
        found = lax.while_loop(unfinished, improve, first)
        # `custom_root` takes only floats as extra results.
        return found.x, (
            (found.status == Status.solved).astype(x.dtype),
            found.iterations.astype(x.dtype),
        )

    # A solution is a fixed point of the QP, whose derivative in x supplies the curvature that
    # Gauss-Newton leaves out.
    x, (converged, iterations) = lax.custom_root(
        lambda x: linearised(x)[1] - x,
        lax.stop_gradient(start),
        search,
        lambda derivative, b: solve_square(jax.jacfwd(derivative)(jnp.zeros(b.shape, b.dtype)), b),
        has_aux=True,
    )
    plan, _ = linearised(x)
    status = first_failure(plan.status, require(converged > 0, Status.iteration_limit))
    return eqx.tree_at(
        lambda p: (p.status, p.iterations), plan, (status, iterations.astype(jnp.int32))
    )
