"""The steps by which `DualProximal` finds the multipliers. `dual_proximal.c` repeats them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import finite_part, nonzero
from djmpc.solvers.dual_step import DualStep
from djmpc.solvers.extrema import max_norm
from djmpc.solvers.nearest_point import Polyhedron, Support, nearest_point
from djmpc.solvers.one_norms import Scaled, proximal_weight
from djmpc.solvers.tolerances import COARSEST, rounding_error, tolerances
from djmpc.status import Status, first_failure, require

FIRST_STRIDE = 1 / 16
"""The share of the way from the last θ that the first step goes."""
LEAST_STRIDE = 1 / 128
"""So that a search arrives even if the active set never rests."""
CHANGES_A_STEP = 16
"""Later strides aim at this many changes of the active set."""
MOST_GROWTH = 8
"""Of a stride over the one before."""
PATIENCE = 32
"""Steps after which `Limits.leniency` applies."""
_COARSEST_RESIDUAL = 2e-6
"""For float32, where a plan magnifies a larger one beyond a thousandth of its spread."""


class Limits(NamedTuple):
    """The thresholds of a search, for signals of their usual size."""

    root: float
    """Of the proximal weight."""
    residual: float
    """A search ends when no constraint is missed by more than this share of its size."""
    leniency: float
    """Raises that share to the weight. For a θ between the two, steps zigzag and gain nothing."""
    far: float
    """A bound this many sizes away is only checked, since it would take the digits of the rest."""
    endless: float
    """Multipliers that grow beyond this show that no point is feasible."""

    @classmethod
    def of(cls, dtype: DTypeLike) -> "Limits":
        """Return those for float64 or float32."""
        weight = proximal_weight(dtype)
        eps = float(jnp.finfo(dtype).eps)
        far = eps ** (-1 / 6)
        residual = min(eps ** (2 / 3), _COARSEST_RESIDUAL)
        return cls(
            root=weight**0.5,
            residual=residual,
            leniency=min(weight, tolerances(dtype).consistency) / residual,
            far=far,
            endless=far / weight**0.5,
        )


class Start(NamedTuple):
    """Where a search begins, or where the last one ended."""

    theta: Float[Array, " t"]
    r: Float[Array, " r"]
    high: Bool[Array, " inequalities"]
    """Whether a row was nearer to its upper bound."""
    support: Support

    @classmethod
    def cold(cls, step: DualStep, inequalities: int) -> "Start":
        """Return the start at θ = 0, where no multiplier is needed."""
        return cls(
            theta=jnp.zeros_like(step.origin[0]),
            r=jnp.zeros_like(step.origin[:, 0]),
            high=jnp.zeros(inequalities, bool),
            support=Support.none(step.region.rows),
        )


class Sample(NamedTuple):
    """What the steps of one solve share. Rows are divided by the root of the weight."""

    step: DualStep
    theta: Float[Array, " t"]
    D: Float[Array, "constraints t"]
    lower: Float[Array, " inequalities"]
    """Infinite if it is far away."""
    upper: Float[Array, " inequalities"]
    weights: Float[Array, " absolute"]
    allowed: Float[Array, " constraints"]
    """How far a last step may move each multiplier, beside rounding."""
    reach: Float[Array, ""]
    """The size of θ, in usual sizes and at least one."""

    @classmethod
    def of(cls, whitened: Scaled, step: DualStep, theta: Array) -> "Sample":
        """Collect them. No argument may have a derivative."""
        problem = whitened.problem
        limits = Limits.of(theta.dtype)
        m = len(whitened.row_scale)
        reach = jnp.maximum(max_norm(whitened.per_theta * theta), 1)
        size = reach * whitened.row_size / limits.root
        D = problem.D / limits.root
        lower = problem.lower[:m] / limits.root
        upper = problem.upper[:m] / limits.root
        lower = jnp.where(lower > -limits.far * size[:m], lower, -jnp.inf)
        upper = jnp.where(upper < limits.far * size[:m], upper, jnp.inf)
        return cls(step, theta, D, lower, upper, problem.weights, limits.residual * size, reach)


class Orthant(NamedTuple):
    """The bound that each inequality keeps in a step, which sets the sign of its multiplier.

    A row changes to its other bound only while that multiplier is zero. So the dual objective still
    rises with every step, at half the size that both bounds would take.
    """

    sign: Float[Array, " inequalities"]
    """Of the slack: +1 for the lower bound, -1 for the upper."""
    bound: Float[Array, " inequalities"]
    region: Polyhedron

    @classmethod
    def of(cls, sample: Sample, theta: Array, high: Array) -> "Orthant":
        """Keep the upper bounds where `high` is true, as far as a row has both."""
        high = jnp.isfinite(sample.upper) & (high | jnp.isinf(sample.lower))
        # Without any bound a slack may have either sign, and so no slope.
        low = ~high & jnp.isfinite(sample.lower)
        lower = jnp.concatenate([-sample.weights, jnp.where(high, -jnp.inf, 0)])
        upper = jnp.concatenate([sample.weights, jnp.where(low, jnp.inf, 0)])
        step = sample.step
        offsets = step.offsets @ theta
        return cls(
            sign=jnp.where(high, -1, 1).astype(theta.dtype),
            bound=finite_part(jnp.where(high, sample.upper, sample.lower)),
            region=step.region._replace(
                lower=lower / step.scale - offsets, upper=upper / step.scale - offsets
            ),
        )

    def turned(self, support: Support) -> Support:
        """Return the support with its slacks on this orthant's sides."""
        working = support.working
        absolute = len(working.slot) - len(self.sign)
        of_slacks = working.by_slot(jnp.pad(self.sign, (absolute, 0)))
        side = jnp.where(of_slacks != 0, of_slacks, working.side)
        return support._replace(working=working._replace(side=side))


class Iterate(NamedTuple):
    """The state of a search."""

    start: Start
    """Of the next step."""
    aim: Float[Array, " constraints"]
    """Of the last one."""
    direction: Float[Array, " r"]
    """Of the last jump; zero unless the active rows have stayed the same since."""
    left: Float[Array, ""]
    """The share of the way from the last sample's θ that is still to go."""
    stride: Float[Array, ""]
    status: Status
    steps: Int[Array, ""]

    def variables(self, sample: Sample) -> Float[Array, " n"]:
        """Return the solution of the last step."""
        step = sample.step
        kinks = self.start.support.multipliers / step.scale
        smooth = step.smooth_of_kinks @ kinks + step.smooth_of_aim @ self.aim
        absolute = kinks[: len(sample.weights)]
        return jnp.concatenate([smooth + step.smooth_of_theta @ sample.theta, absolute])

    def resolves_weights(self, sample: Sample) -> Bool[Array, ""]:
        """False if rounding has let a slope pass its weight: the rest of the cost drowns it."""
        step = sample.step
        slopes = step.region.rows @ (self.start.r @ step.subspace) + step.offsets @ sample.theta
        slopes = (slopes * step.scale)[: len(sample.weights)]
        return jnp.all(jnp.abs(slopes) <= (1 + COARSEST) * sample.weights)


def find_multipliers(sample: Sample, start: Start, limit: int) -> Iterate:
    """Move θ to the sample's in strides, and take steps until the multipliers rest.

    In one leap the active set would lose most of its rows, and change tens of times as often.
    """

    def unfinished(last: Iterate) -> Bool[Array, ""]:
        return (last.status == Status.iteration_limit) & (last.steps < limit)

    first = Iterate(
        start=start,
        aim=jnp.zeros_like(sample.allowed),
        direction=jnp.zeros_like(start.r),
        left=jnp.ones_like(sample.reach),
        stride=jnp.full_like(sample.reach, FIRST_STRIDE),
        status=first_failure(sample.step.status, Status.iteration_limit),
        steps=jnp.zeros((), jnp.int32),
    )
    way_back = start.theta - sample.theta
    return lax.while_loop(unfinished, lambda last: _advance(sample, way_back, last), first)


def _advance(sample: Sample, way_back: Array, last: Iterate) -> Iterate:
    """Take a step, and if it leaves θ and the active rows as they were, a jump."""
    step = sample.step
    limits = Limits.of(way_back.dtype)
    constraints = len(sample.allowed)
    left = jnp.maximum(last.left - last.stride, 0)
    theta = sample.theta + left * way_back
    orthant = Orthant.of(sample, theta, last.start.high)
    bounds = jnp.pad(orthant.bound, (0, constraints - len(orthant.bound)))
    aim = sample.D @ theta - bounds + last.start.r[:constraints]
    before = orthant.turned(last.start.support)
    support, found = nearest_point(orthant.region, aim @ step.subspace[:constraints], before)
    r = step.subspace @ found.point + step.origin @ theta
    moved = r - last.start.r

    slacks = (support.multipliers / step.scale)[len(sample.weights) :]
    turns = _nears_other_bound(sample, orthant, slacks)
    settled = (last.left == 0) & ~turns.any() & jnp.all(support.side == last.start.support.side)
    rounding = rounding_error(max_norm(aim, support.multipliers))
    allowed = sample.allowed * jnp.where(last.steps < PATIENCE, 1, limits.leniency)
    done = settled & jnp.all(jnp.abs(moved[:constraints]) <= allowed + 10 * rounding)
    further, direction = lax.cond(
        settled & ~done,
        lambda: _jump(sample, orthant.region, support, found.point, moved, last.direction),
        lambda: (jnp.zeros_like(r), jnp.zeros_like(r)),
    )
    growth = CHANGES_A_STEP / jnp.maximum(found.changes, 1).astype(r.dtype)
    endless = max_norm(r) > limits.endless * sample.reach
    return Iterate(
        start=Start(theta, r + further, (orthant.sign < 0) ^ turns, support),
        aim=aim,
        direction=direction,
        left=left,
        stride=jnp.clip(last.stride * jnp.clip(growth, 1 / 2, MOST_GROWTH), LEAST_STRIDE, 1),
        status=first_failure(
            require(found.status != Status.infeasible, Status.not_convex),
            require(found.status == Status.solved, Status.inaccurate),
            require(~endless, Status.infeasible),
            require(done, Status.iteration_limit),
        ),
        steps=last.steps + 1,
    )


def _nears_other_bound(sample: Sample, orthant: Orthant, slacks: Array) -> Bool[Array, " m"]:
    """Whether each row has gone two thirds of the way, so that one in the middle never turns."""
    width = sample.upper - sample.lower
    return jnp.abs(slacks) > 2 / 3 * width + sample.allowed[: len(slacks)] / 3


def _jump(
    sample: Sample, region: Polyhedron, support: Support, point: Array, moved: Array, before: Array
) -> tuple[Array, Array]:
    """Return how far conjugate gradients go beyond a step that `moved`, and their direction.

    Steps alone crawl where the dual is nearly flat: under a stiff constraint, or for a tiny θ.
    """
    curved = slice(len(sample.allowed), None)
    overlap = moved[curved] @ before[curved] / nonzero(before[curved] @ before[curved])
    direction = moved - overlap * before
    slope = jnp.maximum(moved @ direction, 0)
    farthest = 2 * Limits.of(point.dtype).endless * sample.reach / nonzero(max_norm(direction))
    curvature = jnp.maximum(direction[curved] @ direction[curved], slope / farthest)
    further = slope / nonzero(curvature) * direction - moved

    values = region.rows @ point
    step = further @ sample.step.subspace
    change = region.rows @ step
    room = jnp.where(change > 0, region.upper - values, values - region.lower)
    room = jnp.maximum(room, 0) + rounding_error(max_norm(point))
    blocks = (support.side == 0) & (room < jnp.abs(change))
    share = jnp.min(room / nonzero(jnp.abs(change)), where=blocks, initial=1)
    # A step that only returned to the active rows shows no direction along them.
    strays = jnp.any((support.side != 0) & (jnp.abs(change) > COARSEST * max_norm(step)))
    share = jnp.where(strays, 0, share)
    return share * further, jnp.where(share < 1, 0, direction)
