"""The point of a polyhedron that is nearest to a far aim, as a correction to the last such point.

The multipliers are as large as the distance. Solving for their change keeps the digits of a
polyhedron that is small beside it. This is the reference for the kernel's `nearest_point.h`.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct, lax
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import select
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.dual_method import minimise
from djmpc.solvers.extrema import largest_absolute
from djmpc.solvers.kernel.library import backend
from djmpc.solvers.kernel.primitive import COUNT, call_kernel
from djmpc.solvers.least_distance import LeastDistance
from djmpc.solvers.tolerances import tolerances
from djmpc.solvers.working_set import WorkingSet
from djmpc.status import Status


class Polyhedron(NamedTuple):
    """lower ≤ rows v ≤ upper, for rows of length one or zero."""

    rows: Float[Array, "m n"]
    columns: Float[Array, "n m"]
    """Their transpose, which the kernel reads too."""
    movable: Float[Array, " m"]
    """The length of each row."""
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]

    @property
    def counts(self) -> Int[np.ndarray, " 3"]:
        """The rows, the variables, and the most changes of the active set."""
        return np.array([*self.rows.shape, DEFAULT_SOLVER.iteration_limit(self.rows)], np.int32)

    @property
    def workspace(self) -> int:
        """The entries that the kernel works in."""
        return 7 * len(self.rows) + 7 * len(self.columns)


class Support(NamedTuple):
    """The active rows and their multipliers."""

    working: WorkingSet
    multipliers: Float[Array, " m"]

    @classmethod
    def none(cls, rows: Float[Array, "m n"]) -> "Support":
        """Return the cold start."""
        return cls(WorkingSet.unprepared(rows), jnp.zeros_like(rows[:, 0]))

    @property
    def side(self) -> Float[Array, " m"]:
        """+1 for a row at its lower bound, -1 at its upper, else 0."""
        return self.working.by_row(self.working.side)


class Nearest(NamedTuple):
    """The result of a search. After a failure the point is zero, and no row is active."""

    point: Float[Array, " n"]
    status: Status
    changes: Int[Array, ""]


def nearest_point(region: Polyhedron, aim: Array, last: Support) -> tuple[Support, Nearest]:
    """Search in the kernel or in JAX, whichever is in use. No argument may have a derivative."""
    if backend() != "c":
        return _in_jax(region, aim, last)
    return call_kernel(
        "nearest_point",
        inputs=(region.counts, np.array(tolerances(aim.dtype), aim.dtype), region, aim),
        state=last,
        results=Nearest._make((aim, Status.solved, COUNT)),
        workspace=ShapeDtypeStruct((region.workspace,), aim.dtype),
        reference=eqx.Partial(_in_jax, region, aim),
    )


def _in_jax(region: Polyhedron, aim: Array, last: Support) -> tuple[Support, Nearest]:
    """A failure from a warm start is tried again from none."""
    empty = Support(WorkingSet.empty(region.rows), jnp.zeros_like(last.multipliers))
    limit = int(region.counts[-1])

    def attempt(state: tuple[Support, Nearest, Array]) -> tuple[Support, Nearest, Bool[Array, ""]]:
        (working, multipliers), before, _ = state
        centre = aim + multipliers @ region.rows
        values = region.rows @ centre
        problem = LeastDistance(
            rows=region.rows,
            lower=region.lower - values,
            upper=region.upper - values,
            size=jnp.full_like(values, largest_absolute(centre)),
            movable=region.movable != 0,
            exact=True,
        )
        found, status = minimise(problem, working, limit, working.by_slot(multipliers))
        ok = status == Status.solved
        support = Support(found.working, found.working.by_row(found.multipliers))
        nearest = Nearest(
            jnp.where(ok, centre + found.v, 0), status, before.changes + found.iterations
        )
        return select(ok, support, empty), nearest, ~ok & jnp.any(working.side != 0)

    nothing = Nearest(aim, Status.solved, jnp.zeros((), jnp.int32))
    first = select(last.working.complete, last, empty), nothing, jnp.array(True)
    support, nearest, _ = lax.while_loop(lambda state: state[2], attempt, first)
    return support, nearest
