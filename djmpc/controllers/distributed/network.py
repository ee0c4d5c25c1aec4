"""The local problems side by side, and the exchange of plans between them.

Subsystems of one structure form a group, whose members are solved in a loop. So the compiled
program does not grow with their number.

A table has a row a step, and a column for each output that a subsystem has a plan for: its copies
of its neighbours' outputs, then its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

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

    def local(self, u: Array, y: Array) -> tuple[Array, Array]:
        """Return each member's inputs and outputs, members first, from those of the plant."""
        inputs = jnp.concatenate([u[..., self.inputs], y[..., self.coupled]], axis=-1)
        return jnp.moveaxis(inputs, -2, 0), jnp.moveaxis(y[..., self.outputs], -2, 0)

    def references(self, reference: Reference, sizes: Sizes, *, priced: bool) -> Reference:
        """Return the members' references, stacked."""
        u, y = reference.rows(sizes, sizes.horizon)
        price = self.local(reference.prices(sizes), jnp.zeros_like(y))[0] if priced else None
        return Reference(*self.local(u, y), price=price)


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


class Network(eqx.Module):
    """The groups, at one sample."""

    wirings: tuple[Wiring, ...]
    problems: tuple[Record, ...]
    references: tuple[Reference, ...]

    @property
    def columns(self) -> Int[Array, " columns"]:
        """The output of the plant that each column of a table stands for."""
        return jnp.concatenate([jnp.hstack([w.coupled, w.outputs]).ravel() for w in self.wirings])

    def table(self, memories: Memories) -> Table:
        """Return what each subsystem has planned."""
        plans = [
            jnp.concatenate([memory.plan[..., wiring.inputs.shape[1] :], memory.outputs], axis=-1)
            for wiring, memory in zip(self.wirings, memories, strict=True)
        ]
        return jnp.hstack([plan.swapaxes(0, 1).reshape(plan.shape[1], -1) for plan in plans])

    def announced(self, memories: Memories) -> Table:
        """Return in each column the rest of its owner's last plan."""
        rests = [jax.vmap(receding.rest_of)(memory.outputs, memory.age) for memory in memories]
        return assemble([wiring.outputs for wiring in self.wirings], rests)[:, self.columns]

    def average(self, table: Table) -> Table:
        """Return in each column the mean of all that stand for its output."""
        columns, count = self.columns, sum(wiring.outputs.size for wiring in self.wirings)
        holders = jnp.bincount(columns, length=count).astype(table.dtype)
        return (jax.ops.segment_sum(table.T, columns, count) / holders[:, None]).T[:, columns]

    def extras(self, table: Table, number: Array) -> list[Array]:
        """Return for each member its columns of `table`, flattened, and then `number`."""
        widths = [wiring.coupled.size + wiring.outputs.size for wiring in self.wirings]
        found = []
        for wiring, block in zip(
            self.wirings, jnp.split(table, np.cumsum(widths)[:-1], axis=1), strict=True
        ):
            count = len(wiring.members)
            rows = block.reshape(len(table), count, -1).swapaxes(0, 1).reshape(count, -1)
            found.append(jnp.hstack([rows, jnp.full((count, 1), number, table.dtype)]))
        return found

    def solve(self, memories: Memories, table: Table, number: Array) -> Round:
        """Let each subsystem solve its own problem."""

        def member(arguments: Any) -> tuple[Memory, Status]:
            _, memory, info = sample.step(*arguments)
            return memory, info.status

        groups = zip(
            self.problems, memories, self.references, self.extras(table, number), strict=True
        )
        solved = [lax.map(member, group) for group in groups]
        members = [wiring.members[:, None] for wiring in self.wirings]
        statuses = jax.tree.map(
            lambda *codes: assemble(members, [c[:, None] for c in codes]), *(s for _, s in solved)
        )
        return Round(tuple(memory for memory, _ in solved), statuses)


def assemble(places: Sequence[Array], values: Sequence[Array]) -> Array:
    """Return the plant's signal from each group's, which has members first and channels last."""
    flat = [jnp.moveaxis(value, 0, -2).reshape(*value.shape[1:-1], -1) for value in values]
    index, joined = jnp.concatenate([place.ravel() for place in places]), jnp.concatenate(flat, -1)
    return jnp.zeros_like(joined).at[..., index].set(joined, unique_indices=True)
