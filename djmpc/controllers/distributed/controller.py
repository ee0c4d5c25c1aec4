"""The subsystems of a plant as one controller."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from djmpc.arrays import Values, all_finite, precise
from djmpc.controllers import receding, sample
from djmpc.controllers.distributed.groups import (
    LocalProblem,
    LocalProblems,
    grouped,
    input_counts,
    local_problems,
    output_counts,
)
from djmpc.controllers.distributed.interface import Agreement, Coordination
from djmpc.controllers.distributed.logs import check_logs
from djmpc.controllers.distributed.network import Memories, Network, Wiring, with_starts
from djmpc.controllers.distributed.scales import Scales
from djmpc.controllers.distributed.subsystem import Subsystem
from djmpc.controllers.filtering import Sample, Window, blank_window
from djmpc.controllers.interface import Controller, StepInfo, as_sample
from djmpc.controllers.mpc import suitable_solver
from djmpc.controllers.origin import Origin, step_up_to_date
from djmpc.controllers.plan import Plan
from djmpc.controllers.record import Memory, Record, carried_over, factorise, remember
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Sizes, last_window
from djmpc.problem.formulation import check_shapes, checked, expect
from djmpc.problem.parts import Signals
from djmpc.problem.reference import Reference
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.interface import Solver
from djmpc.status import Status, first_failure, require


class DistributedState(NamedTuple):
    """The state of a `DistributedMPC`, with an entry a group of like subsystems."""

    wirings: tuple[Wiring, ...]
    problems: tuple[Record, ...]
    memories: Memories
    carry: Any
    origin: Origin
    scales: Scales | None


class DistributedMPC(Controller):
    """MPC of coupled subsystems, none of which sees more than its neighbours' outputs.

    The plant's inputs and outputs are those of the subsystems, in order. `iterations` counts a
    step's exchanges, and `details["subsystem_ok"]` has a flag for each local solve. Here they all
    run in one program; there is no transport between machines.

    Parameters
    ----------
    subsystems
        With one lag and one horizon.
    coordination
        `ADMM` or `NonIterative`.
    solver
        For the local problems.
    """

    subsystems: tuple[Subsystem, ...]
    coordination: Coordination
    solver: Solver
    lasting: ClassVar[tuple[str, ...]] = "wirings", "problems", "origin", "scales"

    def __init__(
        self,
        subsystems: Sequence[Subsystem],
        *,
        coordination: Coordination,
        solver: Solver = DEFAULT_SOLVER,
    ) -> None:
        self.subsystems = tuple(subsystems) if isinstance(subsystems, Sequence) else (subsystems,)
        self.coordination = coordination
        expect(self.coordination, Coordination, "coordination", "ADMM()")
        if not self.subsystems:
            _expect_subsystem(None)
        for number, subsystem in enumerate(self.subsystems):
            _expect_subsystem(subsystem)
            _check_fit(number, self.subsystems)
            solver = suitable_solver(solver, subsystem.predictor, subsystem.cost)
        self.solver = solver
        for group in grouped(self.subsystems):
            first = group.problems[0]
            check_shapes([first.own], first.predictor.sizes)
        self.coordination.check(self.sizes.outputs)
        check_logs(self.subsystems)

    @property
    def sizes(self) -> Sizes:
        return self.subsystems[0].predictor.sizes._replace(
            inputs=sum(input_counts(self.subsystems)),
            outputs=sum(output_counts(self.subsystems)),
        )

    def plan(self, past: Trajectory, reference: Reference) -> Plan:
        """Agree once, from the last `lag` rows of `past`. The cost is the subsystems' sum."""
        return _plan(self, last_window(past, self.sizes), _checked(self, reference))

    def init(self, past: Trajectory, reference: Reference | None = None) -> DistributedState:
        return _init(self, last_window(past, self.sizes))

    def step(
        self, state: DistributedState, reference: Reference
    ) -> tuple[Array, DistributedState, StepInfo]:
        reference = _checked(self, reference)

        def attempt(state: DistributedState) -> tuple[Array, DistributedState, StepInfo]:
            u, memories, carry, info = _step(self, state, reference)
            return u, state._replace(memories=memories, carry=carry), info

        return step_up_to_date(self, attempt, state)

    def update(self, state: DistributedState) -> DistributedState:
        """Any change, even of a bound, factorises the local problems again."""
        return state if state.origin.surely_is(self) else _rebuilt(self, state.memories)

    def missing(self, state: DistributedState) -> Array:
        pairs = zip(state.wirings, state.memories, strict=True)
        gaps = [memory.gaps[:, -wiring.outputs.shape[1] :] for wiring, memory in pairs]
        return Network(state.wirings, state.problems, references=()).plant_outputs(gaps) > 0

    def observe(self, state: DistributedState, u: Values, y: Values) -> DistributedState:
        return state._replace(memories=_observe(state, as_sample(u, y, self.sizes)))


def _expect_subsystem(value: Any) -> None:
    expect(value, Subsystem, "Each subsystem", "Subsystem(predictor, cost)")


def _check_fit(number: int, subsystems: Sequence[Subsystem]) -> None:
    """Raise if the subsystem at this position does not fit among the others."""
    neighbours = subsystems[number].neighbours
    others = set(range(len(subsystems))) - {number}
    if len(others.intersection(neighbours)) < len(neighbours):
        raise ValueError(
            f"Subsystem {number} has the neighbours {neighbours}. Name each once, by its "
            f"position among the {len(subsystems)}, and not the subsystem itself."
        )
    sizes = subsystems[number].predictor.sizes
    first = subsystems[0].predictor.sizes
    if sizes.lag != first.lag or sizes.horizon != first.horizon:
        raise ValueError(f"Give subsystem {number} the lag and the horizon of the first.")


def _checked(controller: DistributedMPC, reference: Reference) -> Reference:
    """Return `reference`, or raise if it does not suit the subsystems."""
    for subsystem in controller.subsystems:
        checked(reference, subsystem.terminal)
    priced = any(subsystem.cost.economic for subsystem in controller.subsystems)
    if reference.price is not None and not priced:
        raise ValueError("No cost has a use for Reference.price. Add an EconomicCost.")
    return reference


@eqx.filter_jit
@precise
def _init(controller: DistributedMPC, window: Window) -> DistributedState:
    return _started(controller, _local_problems(controller, Reference()), window)


def _local_problems(controller: DistributedMPC, reference: Reference) -> LocalProblems:
    subsystems = controller.subsystems
    return local_problems(subsystems, controller.coordination, controller.sizes, reference)


def _started(controller: DistributedMPC, local: LocalProblems, window: Window) -> DistributedState:
    """Factorise the local problems, and return the first state."""
    init_member = functools.partial(_init_member, controller.solver)
    wirings = local.wirings
    pairs = zip(wirings, local.problems, strict=True)
    started = [lax.map(init_member, (problem, wiring.local(*window))) for wiring, problem in pairs]
    problems, memories = zip(*started, strict=True)
    held = Network(wirings, problems, references=()).announced(memories)
    carry = controller.coordination.start(held)
    origin = Origin.of(controller, held.dtype)
    return DistributedState(wirings, problems, memories, carry, origin, local.scales)


@eqx.filter_jit
def _rebuilt(controller: DistributedMPC, old: Memories) -> DistributedState:
    new = _init(controller, blank_window(controller.sizes))
    if [len(memory.age) for memory in old] != [len(memory.age) for memory in new.memories]:
        raise ValueError("The subsystems no longer form the same groups of like ones. Call init.")
    carry_over = jax.vmap(functools.partial(carried_over, whole_plans=True))
    memories = tuple(
        carry_over(problem.rules, cold.warm_start, memory)
        for problem, cold, memory in zip(new.problems, new.memories, old, strict=True)
    )
    held = Network(new.wirings, new.problems, references=()).announced(memories)
    return new._replace(memories=memories, carry=controller.coordination.start(held))


def _init_member(solver: Solver, member: tuple[LocalProblem, Window]) -> tuple[Record, Memory]:
    local, window = member
    record, start = factorise(
        local.condensed(),
        local.constraints,
        solver,
        steps_per_solve=1,
        predictor=local.member.predictor,
        whole_plans=True,
    )
    return record, remember(record.rules, start, window, whole_plans=True)


def _agree(
    coordination: Coordination, sizes: Sizes, state: DistributedState, reference: Reference
) -> tuple[Network, Agreement]:
    """Give each subsystem its share of the reference, and let them exchange plans."""
    references = []
    for wiring, problem, memory in zip(state.wirings, state.problems, state.memories, strict=True):
        shares = wiring.references(reference, sizes, priced=problem.layout.priced)
        if reference.u is None and problem.rules.given_inputs:
            last = memory.window[0][:, -1:]
            held = jnp.where(problem.rules.given[None, None], last, jnp.asarray(shares.u))
            shares = shares.changed(u=held)
        references.append(shares)
    network = Network(state.wirings, state.problems, tuple(references))
    return network, coordination.agree(network, state.scales, state.memories, state.carry)


@eqx.filter_jit
@precise
def _step(
    controller: DistributedMPC, state: DistributedState, reference: Reference
) -> tuple[Array, Memories, Any, StepInfo]:
    unchanged = state.origin.status(controller)
    given = state
    repriced = reference.price is not None and controller.coordination.needs_scales
    if repriced:
        state = _for_price(controller, state, reference)
    if not state.origin.trusted:
        unless = jax.vmap(Record.unless, in_axes=(0, None))
        state = state._replace(problems=tuple(unless(each, unchanged) for each in state.problems))
    network, agreement = _agree(controller.coordination, controller.sizes, state, reference)
    last = agreement.last
    groups = zip(network.wirings, network.problems, last.memories, network.references, strict=True)
    inputs = [_present_inputs(*group, agreement.status) for group in groups]
    pairs = zip(network.problems, last.memories, strict=True)
    present = [problem.rules.sensors.require_present(memory.gaps) for problem, memory in pairs]
    info = StepInfo(
        status=first_failure(agreement.status, *present),
        iterations=agreement.rounds,
        violation=last.violation,
        details={"subsystem_ok": last.statuses == Status.solved},
    )
    memories = with_starts(last.memories, given.memories) if repriced else last.memories
    return network.plant_inputs(inputs), memories, agreement.carry, info


def _for_price(
    controller: DistributedMPC, state: DistributedState, reference: Reference
) -> DistributedState:
    """Factorise again: a price sets the scale of the cost, and with it the penalty."""
    window = blank_window(controller.sizes)
    new = _started(controller, _local_problems(controller, reference), window)
    memories = with_starts(state.memories, new.memories)
    return state._replace(problems=new.problems, memories=memories, scales=new.scales)


def _present_inputs(
    wiring: Wiring, problem: Record, memory: Memory, references: Reference, status: Status
) -> Array:
    # A neighbour's output that differs from its copy is no operator's doing.
    copies = range(wiring.inputs.shape[1], problem.sizes.inputs)
    rules = dataclasses.replace(problem.rules, given_inputs=(*problem.rules.given_inputs, *copies))
    present_inputs = jax.vmap(receding.present_input, in_axes=(0, 0, None, 0))
    return present_inputs(rules, memory, status, references)


@eqx.filter_jit
def _observe(state: DistributedState, measured: Sample) -> Memories:
    """Each subsystem first mends its own outputs, and its neighbours then see those."""
    u, y = map(jnp.atleast_1d, measured)
    alone = _observed(state, u, y, shared=jnp.full_like(y, jnp.nan))
    network = Network(state.wirings, state.problems, references=())
    mended = network.plant_outputs([memory.window[1][:, -1] for memory in alone])
    return _observed(state, u.astype(mended.dtype), y, shared=mended)


def _observed(state: DistributedState, u: Array, y: Array, *, shared: Array) -> Memories:
    """Return the memories after a sample in which neighbours see `shared` for the outputs."""
    memories = []
    for wiring, problem, memory in zip(state.wirings, state.problems, state.memories, strict=True):
        inputs, _ = wiring.local(u, shared)
        _, outputs = wiring.local(u, y)
        memories.append(jax.vmap(sample.observe)(problem, memory, (inputs, outputs)))
    return tuple(memories)


@eqx.filter_jit
@precise
def _plan(controller: DistributedMPC, window: Window, reference: Reference) -> Plan:
    local = _local_problems(controller, reference)
    state = _started(controller, local, window)
    network, agreement = _agree(controller.coordination, controller.sizes, state, reference)
    memories = agreement.last.memories
    return Plan(
        u=network.plant_inputs([memory.plan for memory in memories]),
        y=network.plant_outputs([memory.outputs for memory in memories]),
        cost=_total_cost(controller.solver, local, network, agreement),
        status=first_failure(require(all_finite(window), Status.not_finite), agreement.status),
        iterations=agreement.rounds,
        violation=agreement.last.violation,
    )


def _total_cost(
    solver: Solver, local: LocalProblems, network: Network, agreement: Agreement
) -> Array:
    """Return the sum of the subsystems' own objectives in the last round."""
    windows = [memory.window for memory in agreement.last.memories]
    extras = network.extras(*agreement.given)
    by_group = zip(local.problems, windows, network.references, extras, strict=True)
    own_cost = functools.partial(_own_cost, solver)
    return jnp.asarray(sum(lax.map(own_cost, members).sum() for members in by_group))


def _own_cost(solver: Solver, member: tuple[LocalProblem, Window, Reference, Array]) -> Array:
    """Return the local objective, less what the coordination added to it."""
    local, window, reference, extra = member
    plan, _ = receding.plan(local.condensed(), local.constraints, solver, window, reference, extra)
    # With s = (1,), a signal's one coefficient is its value, and so the terms are numbers.
    u_past, y_past = window
    u = jnp.vstack([u_past, plan.u])[..., None]
    y = jnp.vstack([y_past, plan.y])[..., None]
    values = Signals(
        sizes=local.member.predictor.sizes,
        one=jnp.ones(1),
        u=u,
        y=y,
        u_target=u,
        y_target=y,
        u_reference=u,
        y_reference=y,
        extra=extra[:, None],
    )
    added = local.coupling.terms(values, u).costs
    return plan.cost - sum(jnp.vdot(left, right) for left, right in added)
