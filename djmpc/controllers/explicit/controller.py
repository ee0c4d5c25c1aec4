"""A small MPC problem, solved in advance for every window and setpoint."""

import dataclasses
import itertools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_count, precise, require_concrete
from djmpc.controllers import sample
from djmpc.controllers.explicit.regions import regions
from djmpc.controllers.filtering import blank_past
from djmpc.controllers.interface import Blueprint, Designed, StepInfo, as_sample
from djmpc.controllers.mpc import MPC, condensed, require_tracking
from djmpc.controllers.record import Memory, Record, carried_over, remember
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Sizes, last_window
from djmpc.problem.formulation import checked
from djmpc.problem.reference import Reference
from djmpc.solvers.active_set import ActiveSet
from djmpc.solvers.interface import ParametricQP, Solution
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


class ExplicitState(NamedTuple):
    """The state of an `ExplicitMPC`. It holds nothing of the law, which can thus not be stale."""

    memory: Memory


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
        max_regions = as_count(max_regions, "max_regions")
        record = _record(controller)
        law = _tabulate(_problem(controller), record, max_regions)
        self.blueprint = Blueprint(
            arguments={"controller": controller, "max_regions": max_regions},
            result=dataclasses.replace(record, solver=law, factors=None),
        )

    @property
    def sizes(self) -> Sizes:
        return self.blueprint.result.sizes

    @property
    def regions(self) -> int:
        """The number of polyhedra."""
        return len(self.blueprint.result.solver.gains)

    def init(self, past: Trajectory, reference: Reference | None = None) -> ExplicitState:
        rules = self.blueprint.result.rules
        return ExplicitState(remember(rules, None, last_window(past, self.sizes)))

    def step(
        self, state: ExplicitState, reference: Reference
    ) -> tuple[Array, ExplicitState, StepInfo]:
        if checked(reference, self._controller.terminal).looks_ahead(self.sizes):
            raise ValueError("ExplicitMPC takes setpoints only. Give the Reference preview=False.")
        u, memory, info = sample.step(self.blueprint.result, state.memory, reference)
        return u, ExplicitState(memory), info

    def observe(self, state: ExplicitState, u: Values, y: Values) -> ExplicitState:
        reading = as_sample(u, y, self.sizes)
        return ExplicitState(sample.observe(self.blueprint.result, state.memory, reading))

    def update(self, state: ExplicitState) -> ExplicitState:
        return ExplicitState(carried_over(self.blueprint.result.rules, None, state.memory))

    @property
    def _controller(self) -> MPC:
        return self.blueprint.arguments["controller"]


def _record(controller: MPC) -> Record:
    """Return the controller's record, with its problem in least-distance form."""
    rest = blank_past(controller.sizes)
    record = controller.replace(solver=ActiveSet()).init(rest).record
    status = first_failure(record.status, record.factors.status)
    if status != Status.solved:
        raise ValueError(f"ExplicitMPC: {Status[status]}")
    return record


@eqx.filter_jit
@precise
def _problem(controller: MPC) -> ParametricQP:
    problem = condensed(controller)
    return problem.qp(problem.signals.u_future[0], differentiated=0)


def _tabulate(qp: ParametricQP, record: Record, max_regions: int) -> PiecewiseAffine:
    """Return the record's solution as a table, with a law for each region."""
    reduced = record.factors
    found = list(itertools.islice(regions(qp, reduced, record.window), max_regions + 1))
    if len(found) > max_regions:
        raise ValueError(
            f"The explicit law has more than max_regions = {max_regions} regions. "
            "Shorten the horizon, drop constraints, raise max_regions, or use the MPC itself."
        )
    if not found:
        raise ValueError("No window has room for a plan. Widen the bounds.")
    dtype = reduced.lower.dtype
    return PiecewiseAffine(
        sides=jnp.asarray(np.array([region.sides for region in found]), dtype),
        gains=jnp.asarray(np.array([region.gain for region in found]), dtype),
        equalities=reduced.equalities,
    )
