"""Min-max MPC over all systems that noisy state data allow."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_positive, finite_part, is_concrete, require_concrete
from djmpc.conic.host import on_host
from djmpc.conic.min_max_program import NAME, MinMaxProgram
from djmpc.controllers.interface import Blueprint, Designed, StepInfo, as_sample
from djmpc.controllers.record import Rules
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.matrices import block_diag, square_root
from djmpc.predictors.interface import Sizes
from djmpc.problem.constraints import Bounds, InputBounds, OutputBounds, Polytope
from djmpc.problem.costs import QuadraticCost
from djmpc.problem.parts import Signals
from djmpc.problem.reference import Reference
from djmpc.problem.weights import as_weight, weight_matrix
from djmpc.status import Status, first_failure, require


class MinMaxState(NamedTuple):
    """The state of a `MinMaxMPC`."""

    x: Float[Array, " n"]
    """NaN until `sense` has given this sample's."""
    gain: Float[Array, "m n"]
    """The last good one."""


class MinMaxMPC(Designed):
    """Minimises a bound on the infinite-horizon cost of the worst system that the log allows.

    The plant is  x⁺ = A x + B u + w  with its whole state measured, and is regulated to the origin,
    so the reference is `Reference()`. If the first problem is feasible and no disturbance acts in
    the loop, the constraints always hold, and the cost from each step on is at most that step's
    `details["cost_bound"]`. After a failed solve it applies its last gain, inside `InputBounds`.

    The input depends on the present state: in a loop of your own, call `sense` before `step`. Each
    step is a semidefinite program on the host, with the limits of `PolynomialChaosMPC`.

    Parameters
    ----------
    data
        With the states as outputs.
    cost
        A `QuadraticCost`.
    disturbance_bound
        On the 2-norm of w in the log.
    constraints
        `InputBounds`, `OutputBounds` or `Polytope`. Of each row the nearer bound counts, for both
        sides, since the invariant set is symmetric.
    ellipsoid
        A weight S, for the constraint  xᵀ S x ≤ 1.
    """

    senses: ClassVar[bool] = True

    def __init__(
        self,
        data: Data,
        cost: QuadraticCost,
        *,
        disturbance_bound: Values,
        constraints: Bounds | Sequence[Bounds] = (),
        ellipsoid: Values | None = None,
    ) -> None:
        require_concrete((data, cost, disturbance_bound, constraints, ellipsoid), NAME)
        if not isinstance(cost, QuadraticCost):
            raise ValueError(f"{NAME} needs a QuadraticCost, but got {type(cost).__name__}.")
        found, bound = experiments(data), float(as_positive(disturbance_bound, "disturbance_bound"))
        constraints = tuple(constraints) if isinstance(constraints, Sequence) else (constraints,)
        m, n, dtype = found[0].u.shape[1], found[0].y.shape[1], found[0].y.dtype
        limits = [row[None] for c in constraints for row in _unit_rows(c, Sizes(m, n, 0, 1))]
        if ellipsoid is not None:
            ellipsoid = as_weight(ellipsoid, "ellipsoid")
            root = square_root(weight_matrix(ellipsoid, n, "ellipsoid", dtype)[0])
            limits.append(np.pad(root, ((0, 0), (0, m))))
        Q, R = weight_matrix(cost.Q, n, "Q", dtype)[0], weight_matrix(cost.R, m, "R", dtype)[0]
        if np.linalg.eigvalsh(Q)[0] <= 0:
            raise ValueError(f"{NAME} needs a positive definite Q. Weigh every state.")
        known = np.vstack([np.c_[item.y, item.u][:-1] for item in found]).astype(float)
        following = np.vstack([np.asarray(item.y, float)[1:] for item in found])
        self.blueprint = Blueprint(
            {
                "data": found,
                "cost": cost,
                "disturbance_bound": bound,
                "constraints": constraints,
                "ellipsoid": ellipsoid,
            },
            MinMaxProgram(known, following, bound, block_diag(Q, R).astype(float), limits),
        )

    @property
    def sizes(self) -> Sizes:
        first = self.blueprint.arguments["data"][0]
        return Sizes(first.u.shape[1], first.y.shape[1], 0, 1)

    def init(
        self, past: Trajectory | None = None, reference: Reference | None = None
    ) -> MinMaxState:
        """No past is needed."""
        if is_concrete(reference) and any(np.any(leaf) for leaf in jax.tree.leaves(reference)):
            raise ValueError(
                f"{NAME} regulates to the origin. Pass Reference(), and log and measure the "
                "deviations from your equilibrium."
            )
        (m, n, _, _), dtype = self.sizes, self.blueprint.arguments["data"][0].y.dtype
        return MinMaxState(jnp.full(n, jnp.nan, dtype), jnp.zeros((m, n), dtype))

    def sense(self, state: MinMaxState, y: Values) -> MinMaxState:
        x = as_sample(state.gain[:, 0], y, self.sizes)[1]
        return state._replace(x=x.astype(state.x.dtype).ravel())

    def step(self, state: MinMaxState, reference: Reference) -> tuple[Array, MinMaxState, StepInfo]:
        return _step(self, state, reference)

    def observe(self, state: MinMaxState, u: Values, y: Values) -> MinMaxState:
        return state._replace(x=jnp.full_like(state.x, jnp.nan))


def _unit_rows(constraint: Bounds, sizes: Sizes) -> np.ndarray:
    """Return rows g on (x, u) such that |g (x, u)| ≤ 1 implies the constraint."""
    if not isinstance(constraint, InputBounds | OutputBounds | Polytope):
        raise ValueError(f"{NAME} cannot take {type(constraint).__name__}. Leave it out.")
    y, u = jnp.split(jnp.eye(sizes.outputs + sizes.inputs)[None], [sizes.outputs], axis=1)
    rows = np.asarray(constraint.value(Signals(sizes, y[0, 0], u, y, u, y, u, y)))[0]
    lower, upper = (np.asarray(limit)[0] for limit in constraint.limits(sizes))
    if np.any((nearer := np.minimum(-lower, upper)) <= 0):
        raise ValueError(f"{NAME} needs the origin strictly inside every bound. Widen them.")
    return (rows / nearer[:, None])[np.isfinite(nearer)]


@eqx.filter_jit
def _step(
    controller: MinMaxMPC, state: MinMaxState, reference: Reference
) -> tuple[Array, MinMaxState, StepInfo]:
    blueprint, sizes = controller.blueprint, controller.sizes
    status, (gain, bound) = on_host(NAME, blueprint.result.solve, (state.gain.shape, ()), state.x)
    at_origin = ~jnp.any(jnp.hstack(reference.rows(sizes, 1)) != 0)
    status = first_failure(require(at_origin, Status.infeasible), status)
    gain = jnp.where(status == Status.solved, gain, state.gain)
    lower, upper = Rules.of(blueprint.arguments["constraints"], sizes, gain.dtype).input_range
    u = jnp.clip(gain @ finite_part(state.x), lower[0], upper[0])
    details = {"cost_bound": jnp.where(status == Status.solved, bound, jnp.inf)}
    info = StepInfo(status, jnp.ones((), jnp.int32), jnp.zeros_like(bound), details)
    return u, state._replace(gain=gain), info
