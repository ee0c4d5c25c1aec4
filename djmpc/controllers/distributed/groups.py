"""Sorts subsystems into groups of one structure, and finds their places in the plant."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from djmpc.controllers.distributed.interface import Coordination, Coupling, Settings
from djmpc.controllers.distributed.network import Wiring
from djmpc.controllers.distributed.scales import Scales, Survey, survey
from djmpc.controllers.distributed.subsystem import OwnParts, Subsystem
from djmpc.predictors.coupled import with_neighbours
from djmpc.predictors.interface import Prediction, Predictor, Sizes
from djmpc.problem.condensing import Condensed, condense
from djmpc.problem.formulation import parts_of
from djmpc.problem.parts import Constraint
from djmpc.problem.reference import Reference


class Member(NamedTuple):
    """A subsystem on its own."""

    predictor: Predictor
    own: OwnParts


class LocalProblem(NamedTuple):
    """What one subsystem solves: its own parts, and those that tie it to its neighbours."""

    member: Member
    prediction: Prediction
    coupling: Coupling
    settings: Settings

    @property
    def constraints(self) -> list[Constraint]:
        """Those that `Rules` reads."""
        return self.member.own.for_rules(self.member.predictor.sizes)

    def condensed(self) -> Condensed:
        """Return the problem as a QP, with a reference for each step."""
        predictor, own = self.member
        _, doubt, leeway, delay = self.settings
        parts = dataclasses.replace(own, doubt=doubt, leeway=leeway, delay=delay), self.coupling
        logs = predictor.logged()
        return condense(self.prediction, predictor.sizes, parts, logs=logs, preview=True)


class Group(NamedTuple):
    """Subsystems whose problems differ only in their values."""

    members: list[int]
    """Their positions among the subsystems."""
    problems: list[Member]

    def stacked(self) -> Member:
        """Return the problems as one, with members first in every leaf."""
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.problems)

    def wiring(self, subsystems: Sequence[Subsystem]) -> Wiring:
        """Return where the members' signals are among those of all `subsystems`."""
        inputs = _consecutive(input_counts(subsystems))
        outputs = _consecutive(output_counts(subsystems))

        def coupled(member: int) -> list[int]:
            neighbours = subsystems[member].neighbours
            return [channel for neighbour in neighbours for channel in outputs[neighbour]]

        return Wiring(
            members=_indices(self.members),
            inputs=_indices([inputs[member] for member in self.members]),
            coupled=_indices([coupled(member) for member in self.members]),
            outputs=_indices([outputs[member] for member in self.members]),
        )


class LocalProblems(NamedTuple):
    """All that the subsystems solve, with an entry a group."""

    wirings: tuple[Wiring, ...]
    problems: tuple[LocalProblem, ...]
    """With members first in every leaf."""
    scales: Scales | None


def local_problems(
    subsystems: Sequence[Subsystem], coordination: Coordination, sizes: Sizes, reference: Reference
) -> LocalProblems:
    """Tie the subsystems of a plant of these sizes together. Only the reference's price is read."""
    groups = grouped(subsystems)
    wirings = tuple(group.wiring(subsystems) for group in groups)
    members = [group.stacked() for group in groups]
    predictions = [lax.map(_prediction, each.predictor) for each in members]
    scales = None
    if coordination.needs_scales:
        prices = [wiring.prices(reference, sizes) for wiring in wirings]
        fixed = lax.stop_gradient(list(zip(members, predictions, prices, strict=True)))
        logged = [bool(group.problems[0].predictor.logged()) for group in groups]
        scales = Scales.of(wirings, [lax.map(_survey, group) for group in fixed], logged)

    settings = coordination.settings(scales, sizes.outputs)
    problems = []
    for wiring, member, prediction in zip(wirings, members, predictions, strict=True):
        local = jax.tree.map(wiring.by_column, settings)
        coupling = Coupling(local.weights, type(coordination), member.own.inputs)
        problems.append(LocalProblem(member, prediction, coupling, local))
    return LocalProblems(wirings, tuple(problems), scales)


def _prediction(predictor: Predictor) -> Prediction:
    return predictor.prediction()


def _survey(arguments: tuple[Member, Prediction, Array]) -> Survey:
    (predictor, own), prediction, price = arguments
    return survey(predictor, prediction, own, price)


def grouped(subsystems: Sequence[Subsystem]) -> list[Group]:
    """Return the subsystems, with like ones together."""
    groups = {}
    for number, inputs in enumerate(input_counts(subsystems)):
        subsystem = subsystems[number]
        predictor = with_neighbours(subsystem.predictor, inputs, len(subsystem.neighbours))
        problem = Member(predictor, OwnParts(parts_of(subsystem), inputs))
        leaves, structure = jax.tree.flatten(problem)
        shapes = tuple(jnp.shape(leaf) for leaf in leaves)
        group = groups.setdefault((structure, shapes), Group([], []))
        group.members.append(number)
        group.problems.append(problem)
    return list(groups.values())


def output_counts(subsystems: Sequence[Subsystem]) -> list[int]:
    """Return how many outputs each subsystem has."""
    return [subsystem.predictor.sizes.outputs for subsystem in subsystems]


def input_counts(subsystems: Sequence[Subsystem]) -> list[int]:
    """Return how many inputs of its own each subsystem has, or raise if one has none."""
    outputs = output_counts(subsystems)
    counts = []
    for number, subsystem in enumerate(subsystems):
        inputs = subsystem.predictor.sizes.inputs
        coupled = sum(outputs[neighbour] for neighbour in subsystem.neighbours)
        if inputs <= coupled:
            raise ValueError(
                f"The predictor of subsystem {number} has {inputs} inputs, and its neighbours "
                f"{coupled} outputs. Log its own inputs, and then those outputs."
            )
        counts.append(inputs - coupled)
    return counts


def _consecutive(counts: Sequence[int]) -> list[np.ndarray]:
    """Return the indices of blocks of these lengths that follow one another."""
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])


def _indices(table: ArrayLike) -> Array:
    return jnp.asarray(np.array(table, np.int32))
