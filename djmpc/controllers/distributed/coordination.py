"""How subsystems come to agree on the outputs that they share."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from djmpc.arrays import Values, any_in_batch, as_count, as_finite, is_concrete, per_channel, select
from djmpc.controllers import receding
from djmpc.controllers.distributed import stopping
from djmpc.controllers.distributed.acceleration import History, advance
from djmpc.controllers.distributed.interface import Agreement, Coordination, Settings
from djmpc.controllers.distributed.network import Memories, Network, Round, Table, with_starts
from djmpc.controllers.distributed.scales import Scales
from djmpc.predictors.weights import positive_weights
from djmpc.problem.parts import Product, Range, Signals, Terms
from djmpc.status import Status, first_failure

_RELAXATION = 1.6
"""ADMM's step, as a multiple of the disagreement."""
_PENALTY_RANGE = 30
"""A given penalty is kept within this factor of the default."""

_DERIVATIVE_ACCURACY = 0.6
"""The linear solve of ADMM's derivative ends at the machine precision to this power."""
_DERIVATIVE_PATIENCE = 10
"""That solve may take this many times `max_iterations`."""
_UNLIMITED = 1e6
"""The multiple of `max_change` that stands for no limit."""


class _Iterate(NamedTuple):
    """ADMM after some rounds. Its status is `iteration_limit` while the plans disagree."""

    memories: Memories
    point: Table
    """The agreed value plus each holder's scaled multiplier."""
    status: Status
    rounds: Int[Array, ""]
    progress: stopping.Progress
    history: History


class _LinearIterate(NamedTuple):
    """The solve of  linear(x) = b  after some rounds."""

    x: Table
    residual: Table
    rounds: Int[Array, ""] | int
    history: History


class ADMM(Coordination):
    """Repeats local solves and exchanges until the plans agree, which is the centralised plan.

    Each subsystem plans copies of its neighbours' outputs too. The exchange ends when the primal
    and the dual residual are small beside each output's size: its spread in the log, or without a
    log the size of its plan. If that takes too long the status is `iteration_limit`, and if
    rounding prevents it `low_precision`; all then follow their last agreed plans. The test needs
    maxima and a sum over the whole network. The derivative is the implicit one.

    Parameters
    ----------
    penalty
        The weight on a disagreement: one number, or one for each output of the plant. By default
        it is what moving that output costs the subsystems. It changes only the speed, and is kept
        within a factor of 30 of the default, beyond which the exchange would hardly move.
    tolerance
        The largest residual that is accepted, in the outputs' units: one number, or one for each.
        No more than 1e-3 of an output's size is. By default 1e-8 of that size, and in float32
        1e-5 or what rounding allows.
    max_iterations
        The most exchanges in a sample.
    """

    penalty: Array | None
    tolerance: float | tuple[float, ...] | None = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    needs_scales: ClassVar[bool] = True

    def __init__(
        self,
        penalty: Values | None = None,
        *,
        tolerance: Values | None = None,
        max_iterations: int = 2000,
    ) -> None:
        self.penalty = None if penalty is None else _for_each_output(penalty, "penalty")
        self.tolerance = None if tolerance is None else _as_tolerance(tolerance)
        self.max_iterations = as_count(max_iterations, "max_iterations")

    def check(self, outputs: int) -> None:
        for name, value in {"penalty": self.penalty, "tolerance": self.tolerance}.items():
            if value is not None:
                per_channel(jnp.asarray(value), outputs, name)

    def settings(self, scales: Scales | None, outputs: int) -> Settings:
        assert scales is not None
        leeway = stopping.usual_error(scales.scaling, self._tolerances(scales))
        return Settings(self._penalties(scales), leeway=leeway, delay=scales.delay)

    def _tolerances(self, scales: Scales) -> Array | None:
        if self.tolerance is None:
            return None
        given = jnp.asarray(self.tolerance, scales.stiffness.dtype)
        return jnp.broadcast_to(given, scales.stiffness.shape)

    def _penalties(self, scales: Scales) -> Float[Array, " outputs"]:
        """An invalid one is NaN, which `terms` reports."""
        default = scales.stiffness
        if self.penalty is None:
            return default
        given = per_channel(lax.stop_gradient(self.penalty), len(default), "penalty")
        given = given.astype(default.dtype)
        highest = jnp.minimum(stopping.highest_excess(scales.scaling), _PENALTY_RANGE)
        kept = jnp.clip(given, default / _PENALTY_RANGE, default * highest)
        return jnp.where(jnp.isfinite(given) & (given > 0), kept, jnp.nan)

    @staticmethod
    def terms(difference: Array, weights: Array, limit: Array, signals: Signals) -> Terms:
        (penalty,), status = positive_weights(difference, weights)
        return Terms([Product(difference, penalty[None, :, None] * difference)], status=status)

    def start(self, held: Table) -> Table:
        """The carry is the agreed value plus each holder's scaled multiplier."""
        return held

    def agree(
        self, network: Network, scales: Scales | None, memories: Memories, carry: Table
    ) -> Agreement:
        assert scales is not None
        end = self._iterate(*lax.stop_gradient((network, scales, memories, carry)))
        agreed = end.status == Status.solved
        warmed = with_starts(memories, end.memories)

        def residual(point: Table) -> Table:
            _, gap = _exchange(network, warmed, point)
            return jnp.where(agreed, gap, point)

        # The loop has no derivative. Its end gets that of a root, and one more round passes it on.
        metric = jnp.sqrt(scales.stiffness)[network.columns][None]
        solve_linear = functools.partial(self._solve_linear, metric)
        point = lax.custom_root(residual, end.point, lambda _, root: root, solve_linear)
        given = _reflected(point, network.average(point))
        last = network.solve(warmed, *given)
        last = last._replace(memories=select(agreed, last.memories, warmed))

        usable = agreed | (end.status == Status.iteration_limit)
        carry = jnp.where(usable, receding.rest_of(point, 1), network.announced(last.memories))
        return Agreement(
            last=last,
            status=end.status,
            rounds=end.rounds,
            carry=lax.stop_gradient(carry),
            given=given,
        )

    def _iterate(
        self, network: Network, scales: Scales, memories: Memories, point: Table
    ) -> _Iterate:
        """Exchange plans until they agree or stall, a local solve fails, or the rounds run out."""
        columns = network.columns
        penalty = self._penalties(scales)
        excess = jnp.maximum(penalty / scales.stiffness, 1)[columns]
        metric = jnp.sqrt(penalty)[columns][None]
        given = self._tolerances(scales)
        tolerance = None if given is None else given[columns]

        def unfinished(last: _Iterate) -> Array:
            return (last.status == Status.iteration_limit) & (last.rounds < self.max_iterations)

        def improve(last: _Iterate) -> _Iterate:
            solved, gap = _exchange(network, last.memories, last.point)
            progress = last.progress.after(jnp.sum((metric * gap) ** 2))
            residuals = stopping.Residuals.of(network, gap, last.point)
            size = scales.sizes(network, solved.memories)[columns]
            verdict = stopping.judge(residuals, size, excess, tolerance, stalled=progress.stalled)
            status = first_failure(solved.status, verdict)
            moved, history = advance(last.history, last.point, -_RELAXATION * gap, metric)
            return _Iterate(
                memories=solved.memories,
                point=jnp.where(status == Status.iteration_limit, moved, last.point),
                status=status,
                rounds=last.rounds + 1,
                progress=progress,
                history=history,
            )

        rounds = jnp.zeros((), jnp.int32)
        progress = stopping.Progress.start(point.dtype)
        history = History.start(point)
        first = _Iterate(memories, point, Status.iteration_limit, rounds, progress, history)
        return lax.while_loop(unfinished, improve, first)

    def _solve_linear(self, metric: Array, linear: Callable[[Table], Table], b: Table) -> Table:
        """Solve  linear(x) = b  in a way that reverse mode can transpose.

        Times `metric`, all entries have one unit: the root of the cost's.
        """

        def scaled(x: Table) -> Table:
            return metric * linear(x / metric)

        solution = lax.custom_linear_solve(scaled, metric * b, self._richardson, self._richardson)
        return solution / metric

    def _richardson(self, linear: Callable[[Table], Table], b: Table) -> Table:
        """The iteration itself, linearised: it converges as that does."""
        tolerance = jnp.finfo(b.dtype).eps ** _DERIVATIVE_ACCURACY * jnp.abs(b).max()
        max_rounds = _DERIVATIVE_PATIENCE * self.max_iterations

        def unfinished(last: _LinearIterate) -> Array:
            return (jnp.abs(last.residual).max() > tolerance) & (last.rounds < max_rounds)

        def improve(last: _LinearIterate) -> _LinearIterate:
            x, history = advance(
                last.history, last.x, _RELAXATION * last.residual, jnp.ones((), b.dtype)
            )
            return _LinearIterate(x, b - linear(x), last.rounds + 1, history)

        zero = jnp.zeros_like(b)
        first = _LinearIterate(zero, b, 0, History.start(zero))
        return lax.while_loop(unfinished, improve, first).x


def _as_tolerance(value: Values) -> float | tuple[float, ...]:
    _for_each_output(value, "tolerance")
    numbers = np.asarray(value, float).tolist()
    return tuple(numbers) if isinstance(numbers, list) else numbers


def _reflected(point: Table, average: Table) -> tuple[Table, Array]:
    """Return the table that ADMM draws the plans to, and a limit that its terms do not read."""
    return average + (average - point), jnp.zeros((), point.dtype)


def _exchange(network: Network, memories: Memories, point: Table) -> tuple[Round, Table]:
    """Return one round of ADMM from `point`, and the gap from its plans to the agreed value."""
    average = network.average(point)
    solved = network.solve(memories, *_reflected(point, average))
    return solved, average - network.table(solved.memories)


class NonIterative(Coordination):
    """One exchange a sample: each subsystem takes its neighbours' last plans for a forecast.

    In return its own outputs stay within `max_change` of its last plan (Köhler, Berberich, Köhler
    and Allgöwer, 2022), and its bounds are narrowed by what that much can do. The coupling must be
    weak. To change the setpoint during a run, use `ArtificialEquilibrium`.

    Parameters
    ----------
    max_change
        In the outputs' units: one number, or one for each output of the plant.
    first_rounds
        Exchanges without that limit, at the first sample and after a failure, which find plans
        that fit together.
    """

    max_change: Array
    first_rounds: int = eqx.field(static=True)

    def __init__(self, max_change: Values, *, first_rounds: int = 10) -> None:
        self.max_change = _for_each_output(max_change, "max_change")
        self.first_rounds = as_count(first_rounds, "first_rounds")

    def check(self, outputs: int) -> None:
        self.settings(None, outputs)

    def settings(self, scales: Scales | None, outputs: int) -> Settings:
        max_change = per_channel(self.max_change, outputs, "max_change")
        return Settings(max_change, doubt=max_change)

    @staticmethod
    def terms(difference: Array, weights: Array, limit: Array, signals: Signals) -> Terms:
        """`limit` is the multiple of `max_change` that is allowed."""
        copies = difference.shape[1] - signals.sizes.outputs
        copy_error, change = jnp.split(difference, [copies], axis=1)
        (max_change,), status = positive_weights(difference, weights)
        allowed = jnp.outer(max_change[copies:], limit)[None]
        excess = jnp.stack([change - allowed, -change - allowed])
        upper = jnp.zeros(excess.shape[:-1])
        lower = upper - jnp.inf
        return Terms(ranges=[Range(excess, lower, upper)], zeros=[copy_error], status=status)

    def start(self, held: Table) -> Array:
        """The carry says whether the plans have yet to be fitted together."""
        return jnp.array(True)

    def agree(
        self, network: Network, scales: Scales | None, memories: Memories, carry: Array
    ) -> Agreement:
        limit = jnp.ones((), memories[0].plan.dtype)
        memories = lax.cond(
            any_in_batch(carry),
            lambda: select(carry, self._fit_together(network, memories, limit), memories),
            lambda: memories,
        )
        given = network.announced(memories), limit
        last = network.solve(memories, *given)
        return Agreement(
            last=last,
            status=last.status,
            rounds=jnp.where(carry, 1 + self.first_rounds, 1).astype(jnp.int32),
            carry=last.status != Status.solved,
            given=given,
        )

    def _fit_together(self, network: Network, memories: Memories, limit: Array) -> Memories:
        """Return the plans after `first_rounds` exchanges in which they may change freely."""

        def exchange(memories: Memories, _: None) -> tuple[Memories, None]:
            solved = network.solve(memories, network.announced(memories), _UNLIMITED * limit)
            return solved.memories, None

        fitted, _ = lax.scan(exchange, memories, length=self.first_rounds)
        return fitted


def _for_each_output(value: Values, name: str) -> Array:
    """Convert a positive setting: one number, or one for each output of the plant."""
    array = as_finite(value, name)
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be one number, or one for each output, but has shape {array.shape}."
        )
    if is_concrete(array) and np.any(np.asarray(array) <= 0):
        raise ValueError(f"{name} must be positive, but is {array}.")
    return array
