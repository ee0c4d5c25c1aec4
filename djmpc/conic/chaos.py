"""Stochastic MPC by polynomial chaos."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import stats

from djmpc.arrays import Values, as_probability, require_concrete, select
from djmpc.conic.chaos_program import NAME, ChaosProgram
from djmpc.conic.host import on_host
from djmpc.controllers import receding
from djmpc.controllers.filtering import Sample, Window
from djmpc.controllers.interface import Blueprint, Designed, StepInfo, as_sample
from djmpc.controllers.mpc import MPC, require_tracking
from djmpc.controllers.plan import Plan
from djmpc.controllers.record import Memory, carried_over, remember
from djmpc.controllers.rules import Rules
from djmpc.controllers.sensors import require_readings
from djmpc.data.trajectory import Trajectory
from djmpc.design.disturbances import stochastic_predictor
from djmpc.identification.standard import USE_FLOAT64, Standard
from djmpc.matrices import square_root
from djmpc.predictors.interface import Sizes, last_window
from djmpc.predictors.stochastic import StochasticHankel
from djmpc.problem.constraints import Bounds
from djmpc.problem.formulation import checked
from djmpc.problem.reference import Reference
from djmpc.problem.weights import as_weight, weight_matrix
from djmpc.status import Status, first_failure


class RandomPlan(Plan):
    """A causal feedback policy. `u`, `y` and `cost` are means.

    The last axis of the coefficients runs over the disturbances of the horizon, step by step, each
    as the independent variables of unit variance ζ in  w = covariance^½ ζ.
    """

    u_coefficients: Float[Array, "horizon m disturbances"]
    y_coefficients: Float[Array, "horizon p disturbances"]

    @property
    def u_variance(self) -> Float[Array, "horizon m"]:
        """The variance of each input."""
        return jnp.sum(self.u_coefficients**2, axis=-1)

    @property
    def y_variance(self) -> Float[Array, "horizon p"]:
        """The variance of each output."""
        return jnp.sum(self.y_coefficients**2, axis=-1)


class ChaosState(NamedTuple):
    """The state of a `PolynomialChaosMPC`. The memory's warm start is the backup."""

    memory: Memory


class PolynomialChaosMPC(Designed):
    """Minimises the expected cost over causal feedback policies, under chance constraints.

    The plant is that of `StochasticHankel`, with independent disturbances of mean zero that need
    not be bounded. If the problem is infeasible from the measured window, it starts from the
    distribution that the last plan predicted for that window, from which it is always feasible
    (Pan, Ou and Faulwasser, 2022). `details["backup"]` marks those steps. The risk is conditional
    on the last step without one. The applied input is clipped to `InputBounds`.

    Each step is a cone program on the host (the extra `lmi`). It has no derivative, a batch runs
    one member at a time, and it must be constructed outside `jit`.

    Parameters
    ----------
    controller
        On a predictor from data, with every input and output bounded on both sides. Each of its
        constraints becomes a chance constraint.
    risk
        For each side of each constraint at each step.
    covariance
        Of w: a scalar, one variance an output, or a matrix. By default that of the log's.
    gaussian
        If false, the risk holds for any distribution, by Cantelli's inequality. If true it is
        exact, and at most ½.
    """

    def __init__(
        self,
        controller: MPC,
        *,
        risk: float,
        covariance: Values | None = None,
        gaussian: bool = False,
    ) -> None:
        require_concrete((controller, risk, covariance), NAME)
        require_tracking(controller, NAME)
        predictor = stochastic_predictor(controller, NAME)
        risk = as_probability(risk, "risk")
        factor = _safety_factor(risk, gaussian=gaussian)
        if not all(isinstance(constraint, Bounds) for constraint in controller.constraints):
            raise ValueError(f"{NAME} takes only hard bounds and polytopes. Leave the rest out.")
        if covariance is not None:
            covariance = as_weight(covariance, "covariance")
        root = _covariance_root(predictor, covariance)
        arguments = {
            "controller": controller,
            "risk": risk,
            "covariance": covariance,
            "gaussian": gaussian,
        }
        self.blueprint = Blueprint(arguments, ChaosProgram(controller, predictor, root, factor))

    @property
    def sizes(self) -> Sizes:
        return self.blueprint.result.rules.sizes

    def plan(self, past: Trajectory, reference: Reference) -> RandomPlan:
        """Solve once, from the last `lag` rows of `past`. After a failure the plan is zero."""
        program = self.blueprint.result
        m, p, _, horizon = self.sizes
        u_past, y_past = (
            part.astype(program.rules.dtype) for part in last_window(past, self.sizes)
        )
        theta = _parameter(program, (u_past, y_past), reference)
        columns = 1 + horizon * p
        shapes = [(horizon, m, columns), (horizon, p, columns), ()]
        status, (u, y, cost) = on_host(NAME, program.plan, shapes, theta)
        return RandomPlan(
            u=u[..., 0],
            y=y[..., 0],
            cost=cost,
            status=status,
            iterations=jnp.ones((), jnp.int32),
            violation=jnp.zeros_like(cost),
            u_coefficients=u[..., 1:],
            y_coefficients=y[..., 1:],
        )

    def init(self, past: Trajectory, reference: Reference | None = None) -> ChaosState:
        rules = self.blueprint.result.rules
        return ChaosState(remember(rules, _no_backup(rules), last_window(past, self.sizes)))

    def step(self, state: ChaosState, reference: Reference) -> tuple[Array, ChaosState, StepInfo]:
        return _step(self, state, reference)

    def observe(self, state: ChaosState, u: Values, y: Values) -> ChaosState:
        return ChaosState(_observe(self, state.memory, as_sample(u, y, self.sizes)))

    def update(self, state: ChaosState) -> ChaosState:
        rules = self.blueprint.result.rules
        return ChaosState(carried_over(rules, _no_backup(rules), state.memory))


def _safety_factor(risk: float, *, gaussian: bool) -> float:
    """Return how many standard deviations a mean must keep from its bound."""
    if not gaussian:
        return float(np.sqrt((1 - risk) / risk))
    if risk > 0.5:
        raise ValueError(f"A Gaussian risk of {risk} is not convex. Ask for at most 0.5.")
    return float(stats.norm.isf(risk))


def _covariance_root(predictor: StochasticHankel, covariance: Array | None) -> np.ndarray:
    """Return a square root of the given covariance, or else of that of the log's disturbances.

    It is the symmetric one on standard signals, so its rows change with the units and no more.
    """
    w = np.asarray(predictor.logged_disturbances())
    standard = Standard.of_logs(predictor.logged(), centred=False)
    spread = standard.y_spread
    weight = w.T @ w / len(w) if covariance is None else covariance
    matrix, _ = weight_matrix(weight, w.shape[1], "covariance", w.dtype)
    root = spread[:, None] * square_root(np.asarray(matrix, float) / np.outer(spread, spread))
    if not root.any():
        remedy = "Give their covariance, or use the MPC."
        if covariance is None and standard.single:
            remedy += f" In float32 rounding may hide them. {USE_FLOAT64}"
        raise ValueError(f"The disturbances are zero. {remedy}")
    return root.astype(w.dtype)


def _parameter(program: ChaosProgram, window: Window, reference: Reference) -> Array:
    return program.layout.parameter(window, checked(reference, program.controller.terminal))


@eqx.filter_jit
def _step(
    chaos: PolynomialChaosMPC, state: ChaosState, reference: Reference
) -> tuple[Array, ChaosState, StepInfo]:
    program = chaos.blueprint.result
    rules = program.rules
    memory = state.memory
    theta = _parameter(program, memory.window, reference)
    backup = memory.warm_start
    has_backup = (memory.age <= 1) & receding.is_in_force(rules, memory) & jnp.any(backup != 0)
    shapes = [memory.plan.shape, backup.shape, ()]
    status, (inputs, next_backup, used_backup) = on_host(
        NAME, program.step, shapes, theta, backup, has_backup.astype(theta.dtype)
    )

    status = first_failure(require_readings(memory.gaps), status)
    replanned = memory._replace(
        warm_start=next_backup,
        plan=jnp.clip(inputs, *rules.input_range),
        age=jnp.zeros_like(memory.age),
    )
    memory = select(status == Status.solved, replanned, memory)
    info = StepInfo(
        status=receding.with_lost_sensors(rules, memory, status),
        iterations=1 + used_backup.astype(jnp.int32),
        violation=memory.violation,
        details={"backup": used_backup > 0},
    )
    u = receding.present_input(rules, memory, status, reference)
    return u, ChaosState(memory), info


@eqx.filter_jit
def _observe(chaos: PolynomialChaosMPC, memory: Memory, sample: Sample) -> Memory:
    program = chaos.blueprint.result
    return receding.observe(program.rules.sensors, memory, sample, program.filter.predict)


def _no_backup(rules: Rules) -> Array:
    m, p, lag, _ = rules.sizes
    states = lag * (m + p)
    return jnp.zeros((states, 1 + states), rules.dtype)
