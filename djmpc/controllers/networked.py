"""MPC over a network: few solves, and a buffered plan for when nothing arrives."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from djmpc.arrays import Values, as_finite, is_concrete, per_channel, precise
from djmpc.controllers import receding, sample
from djmpc.controllers.filtering import Window, blank_window
from djmpc.controllers.interface import Controller, StepInfo, as_sample
from djmpc.controllers.mpc import MPC, as_it_stands, condensed, is_outdated, with_own_bounds
from djmpc.controllers.origin import Origin, step_up_to_date, without_bounds
from djmpc.controllers.record import Memory, Record, carried_over, factorise, remember
from djmpc.controllers.rules import Rules
from djmpc.controllers.triggers import Trigger
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Sizes, last_window
from djmpc.problem.formulation import checked, expect
from djmpc.problem.reference import Reference
from djmpc.status import Status, first_failure, require


class NetworkedState(NamedTuple):
    """The state of a `NetworkedMPC`."""

    record: Record
    memory: Memory
    targets: Float[Array, "horizon columns"]
    """The references and prices for which the plan was made."""
    pending: Bool[Array, ""]
    """Whether a solve was wanted, and none has succeeded since."""
    time: Int[Array, ""]
    origin: Origin


class NetworkedMPC(Controller):
    """Sends whole plans to a buffer at the actuator, which follows the newest that it has.

    The sensors keep their last `lag` samples and send them together, so one exchange that gets
    through is enough for a new plan. A plan is also replaced when the reference departs from the
    one that it was made for. `details["sent"]` marks the samples with a solve. When an outage
    outlasts the plan, or an operator leaves it, the last input is held and the status is
    `disconnected`.

    Parameters
    ----------
    trigger
        `EventTrigger` or `SelfTrigger`. Without one, the controller's `steps_per_solve` counts.
    lost
        For simulation: a flag a sample, true where nothing gets through. The pattern repeats.
    buffered
        If false, an outage holds the last input, as an actuator without a buffer would.
    """

    controller: MPC
    trigger: Trigger | None
    lost: Bool[Array, " period"] | None
    buffered: bool = eqx.field(static=True)
    lasting: ClassVar[tuple[str, ...]] = "record", "origin"

    def __init__(
        self,
        controller: MPC,
        *,
        trigger: Trigger | None = None,
        lost: Values | None = None,
        buffered: bool = True,
    ) -> None:
        expect(controller, MPC, "controller", "MPC(predictor, cost)")
        expect(trigger, Trigger | None, "trigger", "EventTrigger(0.01, max_interval=10)")
        if trigger is not None:
            _check_trigger(trigger, controller.sizes)
        self.controller = controller
        self.trigger = trigger
        self.buffered = bool(buffered)
        self.lost = None if lost is None else _as_flags(lost)

    @property
    def sizes(self) -> Sizes:
        return self.controller.sizes

    def init(self, past: Trajectory, reference: Reference | None = None) -> NetworkedState:
        return _init(self.controller, last_window(past, self.sizes))

    def step(
        self, state: NetworkedState, reference: Reference, lost: Bool[ArrayLike, ""] = False
    ) -> tuple[Array, NetworkedState, StepInfo]:
        """On a real network, pass `lost=True` at a sample whose exchange fails."""
        if np.ndim(lost):
            raise ValueError("step takes one flag. Give a pattern to NetworkedMPC(lost=...).")
        reference = checked(reference, self.controller.terminal, self.controller.constraints)

        def attempt(state: NetworkedState) -> tuple[Array, NetworkedState, StepInfo]:
            u, new, info = _step(self, state, reference, jnp.asarray(lost, bool))
            return u, new._replace(record=state.record, origin=state.origin), info

        return step_up_to_date(self, attempt, state)

    def update(self, state: NetworkedState) -> NetworkedState:
        if state.origin.surely_is(without_bounds(self.controller)):
            record = with_own_bounds(state.record, self.controller.constraints)
            return state._replace(record=record, pending=np.array(True))
        return _rebuilt(self.controller, state.memory)._replace(time=state.time)

    def observe(self, state: NetworkedState, u: Values, y: Values) -> NetworkedState:
        memory = sample.observe(state.record, state.memory, as_sample(u, y, self.sizes))
        return state._replace(memory=memory, time=state.time + 1)


def _check_trigger(trigger: Trigger, sizes: Sizes) -> None:
    per_channel(trigger.threshold, sizes.outputs, "threshold")
    if trigger.max_interval > sizes.horizon:
        raise ValueError(
            f"max_interval = {trigger.max_interval} is more than the horizon of {sizes.horizon}. "
            "Lower it, or lengthen the horizon."
        )


def _as_flags(lost: Values) -> Array:
    flags = as_finite(lost, "lost")
    is_sequence = flags.ndim == 1 and flags.size > 0
    not_binary = is_concrete(flags) and not np.isin(flags, (0, 1)).all()
    if not is_sequence or not_binary:
        raise ValueError("lost must hold one flag a sample, such as [False, False, True].")
    return flags != 0


@eqx.filter_jit
@precise
def _init(controller: MPC, window: Window) -> NetworkedState:
    record, start = factorise(
        condensed(controller, preview=True),
        controller.constraints,
        controller.solver,
        steps_per_solve=1,
        predictor=controller.predictor,
        whole_plans=True,
    )
    memory = remember(record.rules, start, window, whole_plans=True)
    m, p, _, horizon = controller.sizes
    return NetworkedState(
        record=record,
        memory=memory,
        targets=jnp.zeros((horizon, 2 * m + p), memory.plan.dtype),
        pending=jnp.array(True),
        time=jnp.zeros((), jnp.int32),
        origin=Origin.of(without_bounds(controller), memory.plan.dtype),
    )


@eqx.filter_jit
def _rebuilt(controller: MPC, old: Memory) -> NetworkedState:
    new = _init(controller, blank_window(controller.sizes))
    memory = carried_over(new.record.rules, new.memory.warm_start, old, whole_plans=True)
    return new._replace(memory=memory)


@eqx.filter_jit
def _step(
    networked: NetworkedMPC, state: NetworkedState, reference: Reference, lost: Array
) -> tuple[Array, NetworkedState, StepInfo]:
    if networked.lost is not None:
        lost |= networked.lost[state.time % len(networked.lost)]
    targets = _targets(reference, networked.sizes).astype(state.targets.dtype)
    record = as_it_stands(state.record, state.origin, networked.controller, reference)
    rules = record.rules
    wanted = _wants_plan(networked, state, rules, targets) | is_outdated(record, state.record)
    sent = wanted & ~lost
    u, memory, info = sample.step(record, state.memory, reference, due=sent)

    if networked.buffered:
        stranded = lost & ~receding.can_follow(rules, memory)
    else:
        stranded = lost
        held = receding.without_plan(rules, memory)
        u = jnp.where(lost, receding.present_input(rules, held, Status.disconnected, reference), u)
    status = first_failure(record.status, require(~stranded, Status.disconnected), info.status)

    replaced = sent & receding.was_solved(info.status)
    new = state._replace(
        memory=memory,
        targets=jnp.where(replaced, targets, state.targets),
        pending=wanted & ~replaced,
    )
    return u, new, StepInfo(status, info.iterations, info.violation, {"sent": sent})


def _targets(reference: Reference, sizes: Sizes) -> Float[Array, "horizon columns"]:
    """Return the input references, the output references and the prices, side by side."""
    u, y = reference.rows(sizes, sizes.horizon)
    return jnp.hstack([u, y, reference.prices(sizes)])


def _wants_plan(
    networked: NetworkedMPC, state: NetworkedState, rules: Rules, targets: Array
) -> Bool[Array, ""]:
    """Whether to solve at this sample, if the network allows it."""
    memory = state.memory
    if networked.trigger is None:
        due = receding.is_due(rules, memory, networked.controller.steps_per_solve)
    else:
        due = networked.trigger.fires(memory) | ~receding.can_follow(rules, memory)
    made_for_this_sample = memory.age == 0
    return state.pending | _departs_from_plan(state, targets) | made_for_this_sample | due


def _departs_from_plan(state: NetworkedState, targets: Array) -> Bool[Array, ""]:
    """Whether the targets differ from the plan's, at a step that the plan still covers."""
    age = state.memory.age
    horizon = len(targets)
    planned_for = receding.rest_of(state.targets, age)
    covered = age + jnp.arange(horizon) < horizon
    return jnp.any((targets != planned_for) & covered[:, None])
