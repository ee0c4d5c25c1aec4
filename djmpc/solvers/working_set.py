"""The active rows of a least-distance problem, and a factorisation that follows their changes."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class WorkingSet(NamedTuple):
    """Linearly independent active rows of M, each in one of n slots.

    `basis` has a vector for each slot. Those of the used slots are the pseudo-inverse of the
    active rows; those of the free slots are an orthonormal basis of their null space. Unlike a
    tableau of M Mᵀ this does not square the condition number, and its size does not depend on
    the number of rows.
    """

    basis: Float[Array, "n n"]
    row: Int[Array, " n"]
    """The row in each slot; for a free slot, arbitrary, or -1 if it has no vector."""
    side: Float[Array, " n"]
    """+1 at the lower bound, -1 at the upper, 0 for a free slot: the sign of the multiplier."""
    slot: Int[Array, " m"]
    """The slot of each row, or -1."""

    @classmethod
    def empty(cls, M: Float[Array, "m n"]) -> Self:
        """Return the set with no active row."""
        rows, slots = M.shape
        return cls(
            basis=jnp.eye(slots, dtype=M.dtype),
            row=jnp.zeros(slots, jnp.int32),
            side=jnp.zeros(slots, M.dtype),
            slot=jnp.full(rows, -1, jnp.int32),
        )

    @classmethod
    def unprepared(cls, M: Float[Array, "m n"]) -> Self:
        """Like `empty`, without the vectors, which are slow to write and not every solver needs."""
        empty = cls.empty(M)
        return empty._replace(basis=jnp.zeros_like(empty.basis), row=empty.row - 1)

    @property
    def complete(self) -> Bool[Array, ""]:
        """False if the free slots have no vectors, as in a set that the C kernel left."""
        return jnp.all(self.row >= 0)

    def by_slot(self, values: Float[Array, " m"]) -> Float[Array, " n"]:
        """Reorder from rows to slots, with zeros in the free slots."""
        return jnp.where(self.side != 0, values.at[self.row].get(mode="clip"), 0)

    def by_row(self, values: Float[Array, " n"]) -> Float[Array, " m"]:
        """Reorder from slots to rows, with zeros in the inactive rows."""
        return jnp.where(self.slot >= 0, values.at[self.slot].get(mode="clip"), 0)

    def nearest(self, targets: Float[Array, " n"]) -> tuple[Array, Array]:
        """Return the shortest v at which the active rows equal `targets`, and its multipliers."""
        v = targets @ self.basis
        return v, jnp.where(self.side != 0, self.basis @ v, 0)

    def removal(self, slot: Int[Array, ""]) -> tuple[Array, Array]:
        """Return vectors a and b such that `basis + outer(a, b)` frees `slot`."""
        vector = self.basis[slot]
        products = self.basis @ vector
        square = products[slot]
        others = jnp.where(self.side != 0, -products / square, 0)
        change = jnp.where(_only(slot, others), 1 / jnp.sqrt(square) - 1, others)
        return change, vector

    def insertion(
        self, slot: Int[Array, ""], coordinates: Array, square: Array
    ) -> tuple[Array, Array]:
        """Return a and b such that `basis + outer(a, basis[slot]) + outer(b, z)` adds a row.

        `coordinates` is `basis @ row`, z the row's part in the null space, and `square` is ‖z‖².
        A Householder reflection of the free vectors turns that of `slot` towards z.
        """
        free = self.side == 0
        pivot = coordinates[slot]
        norm = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(square)
        reflection = jnp.where(free, -coordinates / (square + norm * pivot), 0)
        here = _only(slot, coordinates)
        along_vector = jnp.where(here, -1, norm * reflection)
        others_along_z = jnp.where(free, reflection, -coordinates / square)
        along_z = jnp.where(here, 1 / square, others_along_z)
        return along_vector, along_z

    def assign(self, basis: Array, slot: Array, row: Array, side: Array) -> "WorkingSet":
        """Put `row` in `slot`, or free the slot if `side` is 0. A slot of -1 changes neither."""
        here = _only(slot, self.row)
        slots = jnp.where(self.slot == slot, -1, self.slot)
        return WorkingSet(
            basis=basis,
            row=jnp.where(here, row, self.row),
            side=jnp.where(here, side, self.side),
            slot=jnp.where(_only(row, slots) & (side != 0), slot, slots),
        )


def _only(index: Int[Array, ""], like: Array) -> Bool[Array, " n"]:
    """A mask as long as `like` that is true at `index` alone."""
    return jnp.arange(len(like), dtype=jnp.int32) == index
