"""The subsystems of a plant as one controller."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from djmpc.arrays import Values, precise
from djmpc.controllers import receding, sample
from djmpc.controllers.distributed.coordination import Agreement, Coordination, Coupling
from djmpc.controllers.distributed.network import Memories, Network, Wiring, assemble
from djmpc.controllers.distributed.subsystem import OwnParts, Subsystem
from djmpc.controllers.interface import Controller, StepInfo, as_sample
from djmpc.controllers.mpc import suitable_solver
from djmpc.controllers.plan import Plan
from djmpc.controllers.record import Memory, Record, Sample, Window, factorise, remember
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Predictor, Sizes, last_window
from djmpc.problem.condensing import Condensed, condense
from djmpc.problem.formulation import check_shapes, checked, expect, parts_of
from djmpc.problem.parts import Signals
from djmpc.problem.reference import Reference
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.interface import Solver
from djmpc.status import Status


class DistributedState(NamedTuple):
    """The state of a `DistributedMPC`, with an entry a group of like subsystems."""

    wirings: tuple[Wiring, ...]
    problems: tuple[Record, ...]
    memories: Memories
    carry: Any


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
        for number, subsystem in enumerate(self.subsystems or [None]):
            expect(subsystem, Subsystem, "Each subsystem", "Subsystem(predictor, cost)")
            assert subsystem is not None
            others, predictor = subsystem.neighbours, subsystem.predictor
            if len(set(others) & set(range(len(self.subsystems))) - {number}) < len(others):
                raise ValueError(
                    f"Subsystem {number} has the neighbours {others}. Name each once, by its "
                    f"position among the {len(self.subsystems)}, and not the subsystem itself."
                )
            if predictor.sizes[2:] != self.subsystems[0].predictor.sizes[2:]:
                raise ValueError(f"Give subsystem {number} the lag and the horizon of the first.")
            solver = suitable_solver(solver, predictor, subsystem.cost)
        self.solver = solver
        for members in _groups(self):
            first = next(iter(members.values()))
            check_shapes((first.own, first.coupling), first.predictor.sizes)

    @property
    def sizes(self) -> Sizes:
        outputs = sum(subsystem.predictor.sizes.outputs for subsystem in self.subsystems)
        return Sizes(sum(_own_inputs(self)), outputs, *self.subsystems[0].predictor.sizes[2:])

    def plan(self, past: Trajectory, reference: Reference) -> Plan:
        """Agree once, from the last `lag` rows of `past`. The cost is the subsystems' sum."""
        return _plan(self, self.init(past), _checked(self, reference))

    def init(self, past: Trajectory, reference: Reference | None = None) -> DistributedState:
        return _init(self, last_window(past, self.sizes))

    def step(
        self, state: DistributedState, reference: Reference
    ) -> tuple[Array, DistributedState, StepInfo]:
        u, memories, carry, info = _step(
            self.coordination, self.sizes, state, _checked(self, reference)
        )
        return u, state._replace(memories=memories, carry=carry), info

    def observe(self, state: DistributedState, u: Values, y: Values) -> DistributedState:
        return state._replace(memories=_observe(state, as_sample(u, y, self.sizes)))


class _Local(NamedTuple):
    predictor: Predictor
    own: OwnParts
    coupling: Coupling

    def condensed(self) -> Condensed:
        parts = self.own, self.coupling
        return condense(self.predictor.prediction(), self.predictor.sizes, parts, preview=True)


def _checked(controller: DistributedMPC, reference: Reference) -> Reference:
    for subsystem in controller.subsystems:
        checked(reference, subsystem.terminal)
    if reference.price is not None and not any(s.cost.economic for s in controller.subsystems):
        raise ValueError("No cost has a use for Reference.price. Add an EconomicCost.")
    return reference


def _own_inputs(controller: DistributedMPC) -> list[int]:
    sizes, found = [subsystem.predictor.sizes for subsystem in controller.subsystems], []
    for number, subsystem in enumerate(controller.subsystems):
        coupled = sum(sizes[other].outputs for other in subsystem.neighbours)
        if sizes[number].inputs <= coupled:
            raise ValueError(
                f"The predictor of subsystem {number} has {sizes[number].inputs} inputs, and its "
                f"neighbours {coupled} outputs. Log its own inputs, and then those outputs."
            )
        found.append(sizes[number].inputs - coupled)
    return found


def _groups(controller: DistributedMPC) -> list[dict[int, _Local]]:
    """Return the local problems by their subsystems' positions, with like ones together."""
    groups, coordination = {}, controller.coordination
    for number, inputs in enumerate(_own_inputs(controller)):
        subsystem = controller.subsystems[number]
        own = OwnParts(parts_of(subsystem), coordination.doubt, inputs)
        local = _Local(subsystem.predictor, own, Coupling(coordination, inputs))
        leaves, structure = jax.tree.flatten(local)
        groups.setdefault((structure, *map(jnp.shape, leaves)), {})[number] = local
    return list(groups.values())


def _stacked(members: dict[int, _Local]) -> _Local:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *members.values())


def _wiring(controller: DistributedMPC, members: Sequence[int]) -> Wiring:
    inputs, outputs = (
        np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        for counts in (
            _own_inputs(controller),
            [subsystem.predictor.sizes.outputs for subsystem in controller.subsystems],
        )
    )
    coupled = [
        [k for j in controller.subsystems[i].neighbours for k in outputs[j]] for i in members
    ]
    tables = members, [inputs[i] for i in members], coupled, [outputs[i] for i in members]
    return Wiring(*(jnp.asarray(np.array(table, np.int32)) for table in tables))


@eqx.filter_jit
@precise
def _init(controller: DistributedMPC, window: Window) -> DistributedState:
    def member(arguments: tuple[_Local, Window]) -> tuple[Record, Memory]:
        local, window = arguments
        problem, start = factorise(
            local.condensed(),
            [local.own],
            controller.solver,
            1,
            averaging=local.predictor.averaging,
            whole_plans=True,
        )
        return problem, remember(problem.rules, start, window, whole_plans=True)

    found = []
    for members in _groups(controller):
        wiring = _wiring(controller, list(members))
        found.append((wiring, *lax.map(member, (_stacked(members), wiring.local(*window)))))
    wirings, problems, memories = zip(*found, strict=True)
    carry = controller.coordination.start(Network(wirings, problems, ()).announced(memories))
    return DistributedState(wirings, problems, memories, carry)


def _agree(
    coordination: Coordination, sizes: Sizes, state: DistributedState, reference: Reference
) -> tuple[Network, Agreement]:
    references = tuple(
        wiring.references(reference, sizes, priced=problem.layout.priced)
        for wiring, problem in zip(state.wirings, state.problems, strict=True)
    )
    network = Network(state.wirings, state.problems, references)
    return network, coordination.agree(network, state.memories, state.carry)


@eqx.filter_jit
@precise
def _step(
    coordination: Coordination, sizes: Sizes, state: DistributedState, reference: Reference
) -> tuple[Array, Memories, Any, StepInfo]:
    network, found = _agree(coordination, sizes, state, reference)
    memories, present = found.last.memories, jax.vmap(receding.present_input, (0, 0, None, 0))
    inputs = [
        present(problem.rules, memory, found.status, local)[:, : wiring.inputs.shape[1]]
        for wiring, problem, memory, local in zip(
            state.wirings, state.problems, memories, network.references, strict=True
        )
    ]
    violation = jnp.concatenate([memory.violation for memory in memories]).max()
    details = {"subsystem_ok": found.last.statuses == Status.solved}
    info = StepInfo(found.status, found.rounds, violation, details)
    return assemble([w.inputs for w in state.wirings], inputs), memories, found.carry, info


@eqx.filter_jit
def _observe(state: DistributedState, measured: Sample) -> Memories:
    u, y = map(jnp.atleast_1d, measured)
    return tuple(
        jax.vmap(sample.observe)(problem.filter, memory, wiring.local(u, y))
        for wiring, problem, memory in zip(
            state.wirings, state.problems, state.memories, strict=True
        )
    )


@eqx.filter_jit
@precise
def _plan(controller: DistributedMPC, state: DistributedState, reference: Reference) -> Plan:
    network, found = _agree(controller.coordination, controller.sizes, state, reference)

    def cost(arguments: tuple[_Local, Window, Reference, Array]) -> Array:
        """The local objective, less what the coordination added to it."""
        local, window, targets, extra = arguments
        plan, _ = receding.plan(
            local.condensed(), [local.own], controller.solver, window, targets, extra
        )
        u, y = (jnp.vstack(pair)[..., None] for pair in zip(window, (plan.u, plan.y), strict=True))
        values = Signals(local.predictor.sizes, jnp.ones(1), u, y, u, y, u, y, None, extra[:, None])
        return plan.cost - sum(jnp.vdot(*term) for term in local.coupling.terms(values, u).costs)

    wirings, memories = state.wirings, found.last.memories
    groups = map(_stacked, _groups(controller))
    given = [memory.window for memory in memories], network.references, network.extras(*found.given)
    total = sum(lax.map(cost, group).sum() for group in zip(groups, *given, strict=True))
    inputs = [m.plan[..., : w.inputs.shape[1]] for w, m in zip(wirings, memories, strict=True)]
    return Plan(
        assemble([wiring.inputs for wiring in wirings], inputs),
        assemble([wiring.outputs for wiring in wirings], [m.outputs for m in memories]),
        jnp.asarray(total),
        found.status,
        found.rounds,
        jnp.concatenate([memory.violation for memory in memories]).max(),
    )
