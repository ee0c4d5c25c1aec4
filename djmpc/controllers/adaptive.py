"""Data that follow the plant: MPC on a Hankel matrix that is updated online."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from djmpc.arrays import (
    Values,
    all_finite,
    as_finite,
    as_positive,
    per_channel,
    precise,
)
from djmpc.controllers import receding
from djmpc.controllers.interface import Controller, StepInfo, as_sample
from djmpc.controllers.mpc import MPC
from djmpc.controllers.record import Filter, Memory, Rules, Window, remember
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Sizes, last_window
from djmpc.predictors.robust import RobustHankel
from djmpc.predictors.triangular import from_triangular, regularised_factor
from djmpc.problem.condensing import condense
from djmpc.problem.formulation import checked, parts_of
from djmpc.problem.parts import Part, Product, Signals, Terms
from djmpc.problem.reference import Reference
from djmpc.solvers.linalg import solve_lower, svd
from djmpc.status import Status, first_failure


class AdaptiveState(NamedTuple):
    """The state of an `AdaptiveMPC`."""

    memory: Memory
    hankel: Float[Array, "rows columns"]
    """Oldest column first. Each is a trajectory by itself, so a pause leaves no seam."""
    recent: Window
    """The last `lag + horizon` samples, NaN where there are none yet."""
    alpha: Float[Array, " columns"]
    updating: Bool[Array, ""]
    excitation: Float[Array, ""]
    time: Int[Array, ""]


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
        Add uniform noise of this amplitude, a scalar or one a channel, inside the input bounds.
        It pauses while the data are kept.
    excitation_reward, excitation_goal
        Pay up to this much for each unit by which the next inputs move in the data's weakest
        direction. The pay falls to zero as the smallest singular value rises to the goal; without
        that limit it can drive the loop into oscillation.
    """

    controller: MPC
    increments: bool = eqx.field(static=True)
    remember_alpha: bool = eqx.field(static=True)
    freeze_below: Array
    dither: Array | None
    key: Array | None
    excitation_reward: Array
    excitation_goal: Array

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
        self.controller, self.increments, self.remember_alpha = (
            controller,
            increments,
            remember_alpha,
        )
        self.freeze_below = as_positive(freeze_below, "freeze_below", or_zero=True)
        self.excitation_reward = as_positive(excitation_reward, "excitation_reward", or_zero=True)
        self.excitation_goal = as_positive(excitation_goal, "excitation_goal")
        self.dither = (
            None
            if dither is None
            else per_channel(as_finite(dither, "dither"), self.sizes.inputs, "dither")
        )
        typed = key is not None and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        self.key = (
            jax.random.key_data(key) if typed and key is not None else key
        )  # A plain array can be saved.

    @property
    def sizes(self) -> Sizes:
        return self.controller.sizes

    def init(self, past: Trajectory, reference: Reference | None = None) -> AdaptiveState:
        """Updates begin once `lag + horizon` samples are known, so at once if `past` has them."""
        last_window(past, self.sizes)
        return _init(self, past.u[-self.sizes.depth :], past.y[-self.sizes.depth :])

    def step(
        self, state: AdaptiveState, reference: Reference
    ) -> tuple[Array, AdaptiveState, StepInfo]:
        return _step(self, state, checked(reference, self.controller.terminal))

    def observe(self, state: AdaptiveState, u: Values, y: Values) -> AdaptiveState:
        return _observe(state, as_sample(u, y, self.sizes))


class _Steering(Part):
    """An input that is already decided, and a force on the next ones."""

    decided: Array | None
    force: Float[Array, "steps m"]

    def terms(self, signals: Signals, own: Array) -> Terms:
        first = int(self.decided is not None)
        push = jnp.einsum(
            "km,kms->s", self.force, signals.u_future[first : first + len(self.force)]
        )
        zeros = (
            []
            if self.decided is None
            else [signals.u_future[0] - jnp.outer(self.decided, signals.one)]
        )
        return Terms([Product(-push, signals.one)], zeros=zeros)


def _predictor(adaptive: AdaptiveMPC) -> RobustHankel:
    assert isinstance(adaptive.controller.predictor, RobustHankel)
    return adaptive.controller.predictor


@eqx.filter_jit
def _init(adaptive: AdaptiveMPC, u: Array, y: Array) -> AdaptiveState:
    H, sizes = _predictor(adaptive).hankel_matrix(), adaptive.sizes
    u, y = (
        jnp.pad(s.astype(H.dtype), ((sizes.depth - len(s), 0), (0, 0)), constant_values=np.nan)
        for s in (u, y)
    )
    rules = Rules.of(adaptive.controller.constraints, sizes, H.dtype)
    memory = remember(rules, None, (u[-sizes.lag :], y[-sizes.lag :]))
    zero = jnp.zeros((), H.dtype)
    return AdaptiveState(
        memory, H, (u, y), jnp.zeros_like(H[0]), jnp.array(True), zero, jnp.zeros((), jnp.int32)
    )


@eqx.filter_jit
def _observe(state: AdaptiveState, sample: tuple[Array, Array]) -> AdaptiveState:
    recent, age = receding.observe(Filter(), state.recent, state.memory.age, sample)
    H, lag = state.hankel, len(state.memory.window[0])
    column = jnp.concatenate([jnp.ones(1, H.dtype), recent[0].ravel(), recent[1].ravel()])[
        -len(H) :
    ]
    H = jnp.where(state.updating & all_finite(column), jnp.hstack([H[:, 1:], column[:, None]]), H)
    memory = state.memory._replace(window=(recent[0][-lag:], recent[1][-lag:]), age=age)
    return state._replace(memory=memory, hankel=H, recent=recent, time=state.time + 1)


@eqx.filter_jit
@precise
def _step(
    adaptive: AdaptiveMPC, state: AdaptiveState, reference: Reference
) -> tuple[Array, AdaptiveState, StepInfo]:
    controller = adaptive.controller
    due = receding.is_due(state.memory, controller.steps_per_solve)
    state, status, iterations = receding.solve_if(
        due, lambda: _replan(adaptive, state, reference), state
    )
    rules, memory = (
        Rules.of(controller.constraints, adaptive.sizes, state.hankel.dtype),
        state.memory,
    )
    if adaptive.dither is not None and adaptive.key is not None:
        key = jax.random.fold_in(jax.random.wrap_key_data(adaptive.key), state.time)
        noise = adaptive.dither.astype(memory.plan.dtype) * jax.random.uniform(
            key, adaptive.dither.shape, memory.plan.dtype, -1, 1
        )
        memory = memory._replace(
            plan=jnp.clip(
                memory.plan + jnp.where(state.updating, noise, 0)[None], *rules.input_range
            )
        )
    info = StepInfo(status, iterations, memory.violation, {"excitation": state.excitation})
    return receding.present_input(rules, memory, status, reference), state, info


def _replan(
    adaptive: AdaptiveMPC, state: AdaptiveState, reference: Reference
) -> tuple[AdaptiveState, Status, Array]:
    controller, predictor, H, memory = (
        adaptive.controller,
        _predictor(adaptive),
        state.hankel,
        state.memory,
    )
    stacked, valid = predictor.weighted(predictor.hankel_depth, H)
    L, exciting = regularised_factor(predictor, stacked)
    prediction = from_triangular(predictor, L, first_failure(valid, exciting))
    # With α = its last value + δ, this is the usual problem in δ, for the trajectory less `origin`.
    origin = H @ state.alpha
    known, future = jnp.split(origin, [len(origin) - len(prediction.gain)])
    known = predictor.on_regressor(known[None])[0]
    gain = prediction.gain.at[:, 0].add(future - prediction.gain @ known)
    penalty = prediction.penalty.at[:, 0].add(-prediction.penalty @ known)
    prediction = eqx.tree_at(lambda p: (p.gain, p.penalty), prediction, (gain, penalty))

    excitation, direction = _weakest_direction(adaptive, state)
    decided = (
        jnp.take(memory.plan, memory.age, axis=0, mode="clip") if adaptive.increments else None
    )
    pay = adaptive.excitation_reward * jnp.maximum(1 - excitation / adaptive.excitation_goal, 0)
    steering = _Steering(decided, pay.astype(H.dtype) * direction)
    condensed = condense(
        prediction,
        adaptive.sizes,
        (*parts_of(controller), steering),
        preview=reference.looks_ahead(adaptive.sizes),
    )
    plan, _ = receding.plan(
        condensed, controller.constraints, controller.solver, memory.window, reference
    )

    pieces = jnp.ones(int(predictor.affine)), memory.window[0], plan.u, memory.window[1], plan.y
    w = jnp.concatenate([piece.astype(H.dtype).ravel() for piece in pieces])
    whitened, alpha = solve_lower(L, jnp.where(plan.ok, w - origin, 0)), state.alpha
    if adaptive.remember_alpha:
        root = jnp.sqrt(predictor.lambda_alpha.astype(H.dtype))
        alpha += solve_lower(L, whitened, transpose=True) @ stacked[:, : len(alpha)] / root
    reward = jnp.sum(steering.force * plan.u[int(adaptive.increments) :][: len(direction)])
    # A poor model can believe that it has arrived, so the measured error counts too.
    error = memory.window[1] - reference.rows(adaptive.sizes, 1)[1].astype(H.dtype)
    measured = jnp.sum(error @ controller.cost.output_weight(error.shape[1], H.dtype) * error)
    tracking = plan.cost - whitened @ whitened + reward + measured
    updating = ~(plan.ok & (tracking < adaptive.freeze_below))
    new = state._replace(
        memory=receding.adopt(memory, plan), alpha=alpha, updating=updating, excitation=excitation
    )
    return new, plan.status, plan.iterations


def _weakest_direction(adaptive: AdaptiveMPC, state: AdaptiveState) -> tuple[Array, Array]:
    """Return the smallest singular value, and the move of the next inputs that raises it."""
    m, steps, depth = (
        adaptive.sizes.inputs,
        adaptive.controller.steps_per_solve,
        adaptive.sizes.depth,
    )
    inputs = lax.stop_gradient(state.hankel[int(_predictor(adaptive).affine) :][: depth * m])
    U, values, _ = svd(inputs)
    # The next inputs complete a column. Push it further the way that it already leans.
    recent = jnp.nan_to_num(lax.stop_gradient(state.recent[0]))
    lean = U[:, -1] @ jnp.vstack([recent[steps:], jnp.tile(recent[-1], (steps, 1))]).ravel()
    direction = jnp.where(lean < 0, -1, 1) * U[-steps * m :, -1]
    return values[-1], (direction / (jnp.linalg.norm(direction) + jnp.finfo(U.dtype).tiny)).reshape(
        steps, m
    )
