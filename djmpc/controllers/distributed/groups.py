"""Sorts subsystems into groups of one structure, and finds their places in the plant."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from djmpc.controllers.distributed.coordination import Coordination, Coupling
from djmpc.controllers.distributed.network import Wiring
from djmpc.controllers.distributed.subsystem import OwnParts, Subsystem
from djmpc.predictors.interface import Predictor
from djmpc.problem.condensing import Condensed, condense
from djmpc.problem.formulation import parts_of


class LocalProblem(NamedTuple):
    """What one subsystem solves: its own parts, and those that tie it to its neighbours."""

    predictor: Predictor
    own: OwnParts
    coupling: Coupling

    @property
    def parts(self) -> tuple[OwnParts, Coupling]:
        """All that is condensed with the prediction."""
        return self.own, self.coupling

    def condensed(self) -> Condensed:
        """Return the problem as a QP, with a reference for each step."""
        prediction = self.predictor.prediction()
        logs = self.predictor.logged()
        return condense(prediction, self.predictor.sizes, self.parts, logs=logs, preview=True)


class Group(NamedTuple):
    """Subsystems whose problems differ only in their values."""

    members: list[int]
    """Their positions among the subsystems."""
    problems: list[LocalProblem]

    def stacked(self) -> LocalProblem:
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


def grouped(subsystems: Sequence[Subsystem], coordination: Coordination) -> list[Group]:
    """Return the local problems, with like ones together."""
    groups = {}
    for number, inputs in enumerate(input_counts(subsystems)):
        subsystem = subsystems[number]
        own = OwnParts(parts_of(subsystem), coordination.doubt, inputs)
        problem = LocalProblem(subsystem.predictor, own, Coupling(coordination, inputs))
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
