"""Data that follow the plant: MPC on a Hankel matrix that is updated online."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from djmpc.arrays import Values, as_finite, as_positive, as_positive_each, per_channel, precise
from djmpc.controllers import receding
from djmpc.controllers.filtering import Filter, Sample, Window, blank_window, moved
from djmpc.controllers.interface import Controller, StepInfo, as_sample
from djmpc.controllers.mpc import MPC
from djmpc.controllers.online_hankel import Fit, Hankel, weakest_direction, with_newest
from djmpc.controllers.origin import Origin, step_up_to_date
from djmpc.controllers.record import Memory, carried_over, remember
from djmpc.controllers.rules import Rules
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Sizes, last_window
from djmpc.predictors.robust import RobustHankel
from djmpc.problem.condensing import condense
from djmpc.problem.formulation import checked, parts_of
from djmpc.problem.parts import Part, Product, Signals, Terms
from djmpc.problem.reference import Reference
from djmpc.status import Status, first_failure


class AdaptiveState(NamedTuple):
    """The state of an `AdaptiveMPC`."""

    memory: Memory
    hankel: Hankel
    """Oldest column first. Each is a trajectory by itself, so a pause leaves no seam."""
    recent: Window
    """The last `lag + horizon` samples, NaN where there are none or one was missing."""
    alpha: Float[Array, " columns"]
    updating: Bool[Array, ""]
    excitation: Float[Array, ""]
    time: Int[Array, ""]
    filter: Filter
    """From the last fit, for missing outputs."""
    origin: Origin
    """Of the first data. The other parts are read at each step."""


class AdaptiveMPC(Controller):
    """MPC for nonlinear or drifting plants: the newest samples replace the oldest data.

    Near an equilibrium a smooth plant is almost affine, so give it a `RobustHankel` with
    `affine=True` and an `ArtificialEquilibrium` with a small S, which makes it move slowly. It
    condenses anew at every solve. `details["excitation"]` of a step or a run is the smallest
    singular value of the inputs' Hankel matrix.

    Parameters
    ----------
    controller
        Its predictor's data are the first data, and set how many are kept.
    increments
        Decide the input's increment, which acts a sample later. The plant with its input as a
        state is input-affine, as the theory needs. Weigh the increment with `InputMoveCost`.
    remember_alpha
        Regularise α towards its last value rather than zero, which removes the bias at rest.
    freeze_below
        Keep the data as they are while the tracking cost of the window and the plan is below this.
    dither, key
        Add uniform noise of this amplitude, a scalar or one a channel, inside the bounds.
        It pauses while the data are kept.
    excitation_reward, excitation_goal
        Pay up to this much for each unit by which the next inputs move in the data's weakest
        direction. The pay falls to zero as the smallest singular value rises to the goal; without
        that limit it can drive the loop into oscillation. For inputs in different units give a goal
        for each: their ratios convert all inputs to the unit of the first.
    """

    controller: MPC
    increments: bool = eqx.field(static=True)
    remember_alpha: bool = eqx.field(static=True)
    freeze_below: Array
    dither: Array | None
    key: Array | None
    excitation_reward: Array
    excitation_goal: Array
    lasting: ClassVar[tuple[str, ...]] = ("origin",)

    def __init__(
        self,
        controller: MPC,
        *,
        increments: bool = False,
        remember_alpha: bool = False,
        freeze_below: Values = 0.0,
        dither: Values | None = None,
        key: PRNGKeyArray | None = None,
        excitation_reward: Values = 0.0,
        excitation_goal: Values = 0.1,
    ) -> None:
        if not isinstance(controller, MPC) or type(controller.predictor) is not RobustHankel:
            raise ValueError(
                "AdaptiveMPC needs an MPC on a RobustHankel: online data are never exact."
            )
        if dither is not None and key is None:
            raise ValueError("A dither needs a key: pass key=jax.random.key(0).")
        if increments and controller.steps_per_solve >= controller.sizes.horizon:
            raise ValueError("With increments, steps_per_solve must be below the horizon.")
        self.controller = controller
        self.increments = increments
        self.remember_alpha = remember_alpha
        self.freeze_below = as_positive(freeze_below, "freeze_below", or_zero=True)
        self.excitation_reward = as_positive(excitation_reward, "excitation_reward", or_zero=True)
        self.excitation_goal = as_positive_each(excitation_goal, "excitation_goal")
        per_channel(self.excitation_goal, self.sizes.inputs, "excitation_goal")
        if dither is None:
            self.dither = None
        else:
            self.dither = per_channel(as_finite(dither, "dither"), self.sizes.inputs, "dither")
        if key is not None and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.key_data(key)  # A plain array can be saved.
        self.key = key

    @property
    def sizes(self) -> Sizes:
        return self.controller.sizes

    def init(self, past: Trajectory, reference: Reference | None = None) -> AdaptiveState:
        """Updates begin once `lag + horizon` samples are known, so at once if `past` has them."""
        last_window(past, self.sizes)  # For its checks.
        depth = self.sizes.depth
        return _init(self, past.u[-depth:], past.y[-depth:])

    def step(
        self, state: AdaptiveState, reference: Reference
    ) -> tuple[Array, AdaptiveState, StepInfo]:
        checked(reference, self.controller.terminal, self.controller.constraints)
        return step_up_to_date(self, lambda state: _step(self, state, reference), state)

    def update(self, state: AdaptiveState) -> AdaptiveState:
        """What was learned is kept, unless the predictor has other data or sizes."""
        if state.origin.surely_is(_first_data(self)):
            if self.controller.steps_per_solve == 1:
                return state
            return state._replace(
                memory=receding.without_plan(_rules(self, state.hankel), state.memory)
            )
        new = _init(self, *(part[:0] for part in blank_window(self.sizes)))
        memory = carried_over(_rules(self, new.hankel), None, state.memory)
        return new._replace(memory=memory, time=state.time)

    def observe(self, state: AdaptiveState, u: Values, y: Values) -> AdaptiveState:
        return _observe(self, state, as_sample(u, y, self.sizes))


class _Steering(Part):
    """An input that is already decided, and a force on the next ones."""

    decided: Array | None
    force: Float[Array, "steps m"]

    def terms(self, signals: Signals, own: Array) -> Terms:
        push = jnp.einsum("km,kms->s", self.force, self._pushed(signals.u_future))
        costs = [Product(-push, signals.one)]
        if self.decided is None:
            return Terms(costs)
        return Terms(costs, zeros=[signals.u_future[0] - jnp.outer(self.decided, signals.one)])

    def reward(self, u: Float[Array, "horizon m"]) -> Float[Array, ""]:
        """What the force takes off the cost of a plan with these inputs."""
        return jnp.sum(self.force * self._pushed(u))

    def _pushed(self, u_future: Array) -> Array:
        first = 0 if self.decided is None else 1
        return u_future[first : first + len(self.force)]


def _predictor(adaptive: AdaptiveMPC) -> RobustHankel:
    assert isinstance(adaptive.controller.predictor, RobustHankel)
    return adaptive.controller.predictor


def _first_data(adaptive: AdaptiveMPC) -> tuple[Any, ...]:
    predictor = _predictor(adaptive)
    return predictor.data, predictor.sizes, predictor.affine


def _rules(adaptive: AdaptiveMPC, hankel: Hankel) -> Rules:
    logs = _predictor(adaptive).logged()
    return Rules.of(adaptive.controller.constraints, adaptive.sizes, hankel.dtype, logs)


@eqx.filter_jit
@precise
def _init(adaptive: AdaptiveMPC, u: Array, y: Array) -> AdaptiveState:
    sizes = adaptive.sizes
    hankel = _predictor(adaptive).hankel_matrix()
    u = _padded(u, sizes.depth, hankel.dtype)
    y = _padded(y, sizes.depth, hankel.dtype)
    rules = _rules(adaptive, hankel)
    alpha = jnp.zeros_like(hankel[0])
    believed = jax.vmap(rules.sensors.accepts)(jnp.hstack([u, y]))
    recent = _where_believed(believed, (u, y))
    return AdaptiveState(
        memory=remember(rules, None, (u[-sizes.lag :], y[-sizes.lag :])),
        hankel=hankel,
        recent=recent,
        alpha=alpha,
        updating=jnp.array(True),
        excitation=jnp.zeros((), hankel.dtype),
        time=jnp.zeros((), jnp.int32),
        filter=Fit.of(_predictor(adaptive), hankel, alpha).filter(),
        origin=Origin.of(_first_data(adaptive), hankel.dtype),
    )


def _where_believed(believed: Bool[Array, "... channels"], signals: Window) -> Window:
    """Return inputs and outputs with NaN for what was not measured, which must not become data."""
    u, y = signals
    of_u, of_y = jnp.split(believed, [u.shape[-1]], axis=-1)
    return jnp.where(of_u, u, jnp.nan), jnp.where(of_y, y, jnp.nan)


def _padded(signal: Array, rows: int, dtype: DTypeLike) -> Array:
    """Return `signal` with this many rows: NaN in place of the older samples that it lacks."""
    missing = rows - len(signal)
    return jnp.pad(signal.astype(dtype), ((missing, 0), (0, 0)), constant_values=np.nan)


@eqx.filter_jit
def _observe(adaptive: AdaptiveMPC, state: AdaptiveState, sample: Sample) -> AdaptiveState:
    sensors = _rules(adaptive, state.hankel).sensors
    memory = receding.observe(sensors, state.memory, sample, state.filter.predict)
    u, y = memory.window
    recent = moved(state.recent, _where_believed(memory.gaps == 0, (u[-1], y[-1])))
    return state._replace(
        memory=memory,
        hankel=with_newest(state.hankel, recent, state.updating),
        recent=recent,
        time=state.time + 1,
    )


@eqx.filter_jit
@precise
def _step(
    adaptive: AdaptiveMPC, state: AdaptiveState, reference: Reference
) -> tuple[Array, AdaptiveState, StepInfo]:
    controller = adaptive.controller
    rules = _rules(adaptive, state.hankel).with_bounds(controller.constraints, reference)
    unchanged = state.origin.status(_first_data(adaptive))
    due = receding.is_due(rules, state.memory, controller.steps_per_solve)
    due |= (unchanged != Status.solved) | bool(reference.bounded())
    state, status, iterations = receding.solve_if(
        due, lambda: _replan(adaptive, state, rules, reference, unchanged), state
    )
    u = receding.present_input(rules, state.memory, status, reference)
    u, state = _dithered(adaptive, state, rules, u)
    status = receding.with_lost_sensors(rules, state.memory, status)
    details = {"excitation": state.excitation}
    return u, state, StepInfo(status, iterations, state.memory.violation, details)


def _dithered(
    adaptive: AdaptiveMPC, state: AdaptiveState, rules: Rules, u: Array
) -> tuple[Array, AdaptiveState]:
    """Add this sample's dither. It enters the plan too, lest it pass for an operator's input."""
    if adaptive.dither is None or adaptive.key is None:
        return u, state
    memory = state.memory
    amplitude = adaptive.dither.astype(u.dtype)
    key = jax.random.fold_in(jax.random.wrap_key_data(adaptive.key), state.time)
    noise = amplitude * jax.random.uniform(key, amplitude.shape, u.dtype, minval=-1, maxval=1)
    noisy = rules.admissible(u + noise, memory.window[0][-1])
    u = jnp.where(state.updating & ~rules.given, noisy, u)
    plan = memory.plan.at[memory.age].set(u, mode="drop")
    plan = jnp.where(receding.is_in_force(rules, memory), plan, memory.plan)
    return u, state._replace(memory=memory._replace(plan=plan))


def _replan(
    adaptive: AdaptiveMPC,
    state: AdaptiveState,
    rules: Rules,
    reference: Reference,
    unchanged: Status,
) -> tuple[AdaptiveState, Status, Array]:
    """Solve on the present data, and decide whether to go on updating them."""
    controller = adaptive.controller
    window = state.memory.window
    fit = Fit.of(_predictor(adaptive), state.hankel, state.alpha)
    steering, excitation = _steer(adaptive, state, rules, reference)

    parts = (*parts_of(controller), steering)
    preview = reference.looks_ahead(adaptive.sizes)
    logs = controller.predictor.logged()
    condensed = condense(fit.prediction, adaptive.sizes, parts, logs=logs, preview=preview)
    condensed = condensed._replace(status=first_failure(unchanged, condensed.status))
    plan, _ = receding.plan(condensed, controller.constraints, controller.solver, window, reference)

    whitened = fit.whitened(window, plan)
    regularisation = whitened @ whitened
    planned_tracking = plan.cost - regularisation + steering.reward(plan.u)
    # A poor model can believe that it has arrived, so the measured error counts too.
    tracking = planned_tracking + _measured_tracking(controller, window, reference)
    arrived = plan.ok & (tracking < adaptive.freeze_below)

    new = state._replace(
        memory=receding.adopt(state.memory, plan),
        alpha=fit.alpha_of(whitened) if adaptive.remember_alpha else state.alpha,
        updating=~arrived,
        excitation=excitation,
        filter=fit.filter(),
    )
    return new, plan.status, plan.iterations


def _steer(
    adaptive: AdaptiveMPC, state: AdaptiveState, rules: Rules, reference: Reference
) -> tuple[_Steering, Float[Array, ""]]:
    """Return the part that steers this solve, and the excitation that sets its force."""
    recent_inputs, _ = state.recent
    goals = per_channel(adaptive.excitation_goal, adaptive.sizes.inputs, "excitation_goal")
    excitation, direction = weakest_direction(
        _predictor(adaptive),
        state.hankel,
        recent_inputs,
        steps=adaptive.controller.steps_per_solve,
        conversion=(goals[0] / goals).astype(state.hankel.dtype),
    )
    pay = adaptive.excitation_reward * jnp.maximum(1 - excitation / goals[0], 0)
    force = pay.astype(state.hankel.dtype) * direction
    decided = None
    if adaptive.increments:
        decided = receding.present_input(rules, state.memory, Status.solved, reference)
    return _Steering(decided, force), excitation


def _measured_tracking(controller: MPC, window: Window, reference: Reference) -> Float[Array, ""]:
    """Return the tracking cost of the window's outputs, by the mean Q of a step."""
    _, y = window
    _, y_reference = reference.rows(controller.sizes, 1)
    error = y - y_reference.astype(y.dtype)
    Q = controller.cost.output_weight(controller.sizes.outputs, y.dtype)
    return jnp.sum(error @ Q * error)
