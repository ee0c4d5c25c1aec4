"""The local problems side by side, and the exchange of plans between them.

Subsystems of one structure form a group, whose members are solved in a loop. So the compiled
program does not grow with their number.

A table has a row a step, and a column for each output that a subsystem has a plan for: its copies
of its neighbours' outputs, then its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from djmpc.controllers import receding, sample
from djmpc.controllers.record import Memory, Record
from djmpc.predictors.interface import Sizes
from djmpc.problem.reference import Reference
from djmpc.status import Status

Table = Float[Array, "horizon columns"]
Memories = tuple[Memory, ...]


class Wiring(eqx.Module):
    """Where a group's signals are among those of the whole plant."""

    members: Int[Array, " members"]
    inputs: Int[Array, "members m"]
    coupled: Int[Array, "members c"]
    outputs: Int[Array, "members p"]

    @property
    def columns(self) -> Int[Array, " columns"]:
        """The output of the plant that each of the group's columns of a table stands for."""
        return jnp.hstack([self.coupled, self.outputs]).ravel()

    def by_column(self, values: Float[Array, " outputs"]) -> Float[Array, "members columns"]:
        """Give each member's columns of a table the value of their output."""
        return values[self.columns].reshape(len(self.members), -1)

    def own(self, inputs: Array) -> Array:
        """Return the members' own inputs, from all that their predictors take."""
        return inputs[..., : self.inputs.shape[1]]

    def copies(self, inputs: Array) -> Array:
        """Return the rest of those, which stand for the neighbours' outputs."""
        return inputs[..., self.inputs.shape[1] :]

    def local(self, u: Array, y: Array) -> tuple[Array, Array]:
        """Return each member's inputs and outputs, members first, from those of the plant."""
        inputs = jnp.concatenate([u[..., self.inputs], y[..., self.coupled]], axis=-1)
        outputs = y[..., self.outputs]
        return jnp.moveaxis(inputs, -2, 0), jnp.moveaxis(outputs, -2, 0)

    def references(self, reference: Reference, sizes: Sizes, *, priced: bool) -> Reference:
        """Return the members' references, stacked."""
        u, y = reference.rows(sizes, sizes.horizon)
        return Reference(*self.local(u, y), price=self.prices(reference, sizes) if priced else None)

    def prices(self, reference: Reference, sizes: Sizes) -> Float[Array, "members horizon inputs"]:
        """Return the members' prices. Their copies of the neighbours' outputs have none."""
        prices = reference.prices(sizes)
        local, _ = self.local(prices, jnp.zeros((sizes.horizon, sizes.outputs), prices.dtype))
        return local


class Round(NamedTuple):
    """The result of every subsystem's solving once."""

    memories: Memories
    statuses: Status
    """In the order of the subsystems."""

    @property
    def status(self) -> Status:
        """The first failure, if there is one."""
        first = jnp.argmax(self.statuses != Status.solved)
        return jax.tree.map(lambda codes: codes[first], self.statuses)

    @property
    def violation(self) -> Float[Array, ""]:
        """The largest violation of a `Soft` constraint in any plan."""
        return jnp.concatenate([memory.violation for memory in self.memories]).max()


class Network(eqx.Module):
    """The groups, at one sample."""

    wirings: tuple[Wiring, ...]
    problems: tuple[Record, ...]
    references: tuple[Reference, ...]

    @property
    def columns(self) -> Int[Array, " columns"]:
        """The output of the plant that each column of a table stands for."""
        return jnp.concatenate([wiring.columns for wiring in self.wirings])

    def table(self, memories: Memories) -> Table:
        """Return what each subsystem has planned."""
        blocks = []
        for wiring, memory in zip(self.wirings, memories, strict=True):
            plans = jnp.concatenate([wiring.copies(memory.plan), memory.outputs], axis=-1)
            horizon = plans.shape[1]
            blocks.append(plans.swapaxes(0, 1).reshape(horizon, -1))
        return jnp.hstack(blocks)

    def announced(self, memories: Memories) -> Table:
        """Return in each column the rest of its owner's last plan."""
        rests = [jax.vmap(receding.rest_of)(memory.outputs, memory.age) for memory in memories]
        return self.plant_outputs(rests)[:, self.columns]

    def average(self, table: Table) -> Table:
        """Return in each column the mean of all that stand for its output."""
        columns = self.columns
        outputs = sum(wiring.outputs.size for wiring in self.wirings)
        holders = jnp.bincount(columns, length=outputs).astype(table.dtype)
        means = jax.ops.segment_sum(table.T, columns, outputs) / holders[:, None]
        return means.T[:, columns]

    def extras(self, table: Table, limit: Array) -> list[Array]:
        """Return for each member its columns of `table`, flattened, and then `limit`."""
        widths = [wiring.coupled.size + wiring.outputs.size for wiring in self.wirings]
        blocks = jnp.split(table, np.cumsum(widths)[:-1], axis=1)
        extras = []
        for wiring, block in zip(self.wirings, blocks, strict=True):
            members = len(wiring.members)
            rows = block.reshape(len(table), members, -1).swapaxes(0, 1).reshape(members, -1)
            extras.append(jnp.hstack([rows, jnp.full((members, 1), limit, table.dtype)]))
        return extras

    def solve(self, memories: Memories, table: Table, limit: Array) -> Round:
        """Let each subsystem solve its own problem, given the parameters of its `Coupling`."""
        extras = self.extras(table, limit)
        groups = zip(self.problems, memories, self.references, extras, strict=True)
        solved = [lax.map(_solve_member, group) for group in groups]
        new_memories, statuses = zip(*solved, strict=True)
        return Round(new_memories, jax.tree.map(self._by_subsystem, *statuses))

    def plant_inputs(self, inputs: Sequence[Array]) -> Array:
        """Return the plant's inputs, from all that each group's predictors take."""
        own = [wiring.own(local) for wiring, local in zip(self.wirings, inputs, strict=True)]
        return _assemble([wiring.inputs for wiring in self.wirings], own)

    def plant_outputs(self, outputs: Sequence[Array]) -> Array:
        """Return the plant's outputs, from each group's."""
        return _assemble([wiring.outputs for wiring in self.wirings], outputs)

    def _by_subsystem(self, *values: Array) -> Array:
        """Return each group's values, one a member, in the order of the subsystems."""
        places = [wiring.members[:, None] for wiring in self.wirings]
        return _assemble(places, [value[:, None] for value in values])


def with_starts(memories: Memories, others: Memories) -> Memories:
    """Return the memories with the solvers' warm starts of `others`."""
    pairs = zip(memories, others, strict=True)
    return tuple(memory._replace(warm_start=other.warm_start) for memory, other in pairs)


def _solve_member(arguments: tuple[Record, Memory, Reference, Array]) -> tuple[Memory, Status]:
    _, memory, info = sample.step(*arguments)
    # A lost sensor must not end the exchange. The controller reports it afterwards.
    return memory, Status.where(receding.was_solved(info.status), Status.solved, info.status)


def _assemble(places: Sequence[Array], values: Sequence[Array]) -> Array:
    """Return the plant's signal from each group's, which has members first and channels last."""
    flat = [jnp.moveaxis(value, 0, -2).reshape(*value.shape[1:-1], -1) for value in values]
    index = jnp.concatenate([place.ravel() for place in places])
    joined = jnp.concatenate(flat, -1)
    return jnp.zeros_like(joined).at[..., index].set(joined, unique_indices=True)
