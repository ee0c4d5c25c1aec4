"""A small MPC problem, solved in advance for every window and setpoint."""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_count, require_concrete
from djmpc.controllers import sample
from djmpc.controllers.explicit.regions import regions
from djmpc.controllers.interface import Blueprint, Designed, StepInfo
from djmpc.controllers.mpc import MPC, MPCState, require_tracking
from djmpc.controllers.record import remember
from djmpc.data.trajectory import Trajectory, default_names
from djmpc.predictors.interface import Sizes, last_window
from djmpc.problem.formulation import checked
from djmpc.problem.reference import Reference
from djmpc.solvers.active_set import ActiveSet
from djmpc.solvers.interface import Solution
from djmpc.solvers.reduction import Consistency
from djmpc.solvers.tolerances import tolerances
from djmpc.status import Status, first_failure, require


class PiecewiseAffine(eqx.Module):
    """Stands in for a solver: the outputs are `gains[i] @ θ` where `sides[i] @ θ ≤ 0`."""

    sides: Float[Array, "regions rows t"]
    gains: Float[Array, "regions outputs t"]
    equalities: Consistency

    def solve(self, factors: None, theta: Array, start: None) -> tuple[Solution, None]:
        """Take the region that θ is deepest in, so that rounding leaves no gap between two."""
        excess = (self.sides @ theta).max(axis=1, initial=-jnp.inf)
        best = jnp.argmin(excess)
        size = (jnp.abs(self.sides[best]) @ jnp.abs(theta)).max(initial=0)
        inside = excess[best] <= tolerances(theta.dtype).residual * size
        ok = inside & self.equalities.holds(theta)
        x = jnp.where(ok, self.gains[best] @ theta, 0)
        return Solution(x, require(ok, Status.infeasible), jnp.zeros((), jnp.int32)), None


class ExplicitMPC(Designed):
    """An `MPC` as a table of affine laws, each valid in a polyhedron of windows and setpoints.

    It gives the same inputs, statuses and fallback with no solver, in a fixed time. `export_c`
    writes it as C. It is constructed offline; its derivatives reach the window and the reference.
    It takes setpoints only, so give a time-varying reference with `preview=False`.

    Parameters
    ----------
    controller
        With a strictly convex tracking cost.
    max_regions
        Their number grows exponentially with the horizon and the constraints.
    """

    def __init__(self, controller: MPC, *, max_regions: int = 1000) -> None:
        require_concrete(controller, "ExplicitMPC")
        require_tracking(controller, "ExplicitMPC")
        limit, (m, p, lag, _) = as_count(max_regions, "max_regions"), controller.sizes
        rest = Trajectory(np.zeros((lag, m)), np.zeros((lag, p)), input_names=default_names("u", m))
        problem = controller.replace(solver=ActiveSet()).init(rest).record
        reduced = problem.factors
        if not (status := first_failure(problem.status, reduced.status)) == Status.solved:
            raise ValueError(f"ExplicitMPC: {Status[status]}")
        conditions = [_significant(c) for c in (problem.window, reduced.equalities)]
        found = list(itertools.islice(regions(reduced, np.vstack(conditions)), limit + 1))
        if len(found) > limit:
            raise ValueError(
                f"The explicit law has more than max_regions = {limit} regions. Shorten the "
                "horizon, drop constraints, raise max_regions, or use the MPC itself."
            )
        if not found:
            raise ValueError("No window has room for a plan. Widen the bounds.")
        sides, gains = (
            jnp.asarray(np.array(a), reduced.lower.dtype) for a in zip(*found, strict=True)
        )
        law = PiecewiseAffine(sides, gains, reduced.equalities)
        self.blueprint = Blueprint(
            {"controller": controller, "max_regions": limit},
            dataclasses.replace(problem, solver=law, factors=None),
        )

    @property
    def sizes(self) -> Sizes:
        return self.blueprint.result.sizes

    @property
    def regions(self) -> int:
        """The number of polyhedra."""
        return len(self.blueprint.result.solver.gains)

    def init(self, past: Trajectory, reference: Reference | None = None) -> MPCState:
        problem = self.blueprint.result
        return MPCState(problem, remember(problem.rules, None, last_window(past, self.sizes)))

    def step(self, state: MPCState, reference: Reference) -> tuple[Array, MPCState, StepInfo]:
        if checked(reference, self.blueprint.arguments["controller"].terminal).looks_ahead(
            self.sizes
        ):
            raise ValueError("ExplicitMPC takes setpoints only. Give the Reference preview=False.")
        u, memory, info = sample.step(*state, reference)
        return u, state._replace(memory=memory), info

    def observe(self, state: MPCState, u: Values, y: Values) -> MPCState:
        return self.blueprint.arguments["controller"].observe(state, u, y)


def _significant(conditions: Any) -> np.ndarray:
    """Return unit rows that span the conditions, without those that are only rounding."""
    residual, size = np.asarray(conditions.residual, float), np.asarray(conditions.size, float)
    if not len(residual):
        return residual
    size = np.where(size > 0, size, 1)
    _, values, rows = np.linalg.svd(residual / size, full_matrices=False)
    rows = rows[values > tolerances(conditions.size.dtype).consistency] * size
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
