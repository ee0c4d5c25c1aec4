"""How subsystems come to agree on the outputs that they share."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from djmpc.arrays import Values, any_in_batch, as_count, as_positive, select
from djmpc.controllers import receding
from djmpc.controllers.distributed.network import Memories, Network, Round, Table
from djmpc.predictors.interface import Sizes
from djmpc.predictors.robust import positive_weights
from djmpc.problem.parts import NO_CHANNEL, Part, Product, Range, Signals, Terms
from djmpc.status import Status, first_failure, require

_RELAXATION = 1.6
"""ADMM's step, as a multiple of the disagreement."""
_DERIVATIVE_ACCURACY = 0.6
"""The linear solve of ADMM's derivative ends at the machine precision to this power."""
_DERIVATIVE_PATIENCE = 10
"""That solve may take this many times `max_iterations`."""
_UNLIMITED = 1e6
"""A multiple of `max_change` that stands for no limit."""


class Agreement(NamedTuple):
    """The end of a sample's exchange."""

    last: Round
    status: Status
    rounds: Array
    carry: Any
    """For the next sample."""
    given: tuple[Table, Array]
    """The table and the limit that the last round was solved for."""


class Coordination(eqx.Module):
    """A way to exchange plans."""

    @property
    def doubt(self) -> Array | None:
        """How far a neighbour's output may be from the one that was planned with."""
        return None

    @abc.abstractmethod
    def terms(self, shared: Array, table: Array, limit: Array, signals: Signals) -> Terms:
        """Tie a subsystem's columns of its plan to the parameters that `Network.solve` gets."""

    @abc.abstractmethod
    def start(self, held: Table) -> Any:
        """Return the first carry, given the last measured outputs."""

    @abc.abstractmethod
    def agree(self, network: Network, memories: Memories, carry: Any) -> Agreement:
        """Exchange plans for one sample."""


class Coupling(Part):
    """A coordination's terms in the problem of a subsystem with this many inputs of its own."""

    coordination: Coordination
    inputs: int = eqx.field(static=True)

    def parameters(self, sizes: Sizes) -> Sequence[int]:
        """The subsystem's columns of the table, and then the limit."""
        columns = list(range(self.inputs, sizes.inputs + sizes.outputs))
        return [*sizes.horizon * columns, NO_CHANNEL]

    def terms(self, signals: Signals, own: Array) -> Terms:
        assert signals.extra is not None
        shared = jnp.concatenate([signals.u_future[:, self.inputs :], signals.y_future], axis=1)
        table = signals.extra[:-1].reshape(shared.shape)
        limit = signals.extra[-1]
        return self.coordination.terms(shared, table, limit, signals)


class _Iterate(NamedTuple):
    """ADMM after some rounds. Its status is `iteration_limit` while the plans disagree."""

    memories: Memories
    point: Table
    """The agreed value plus each holder's scaled multiplier."""
    status: Status
    rounds: Int[Array, ""]


class _LinearIterate(NamedTuple):
    """The solve of  linear(x) = b  after some rounds."""

    x: Table
    residual: Table
    rounds: Int[Array, ""] | int


class ADMM(Coordination):
    """Repeats local solves and exchanges until the plans agree, which is the centralised plan.

    Each subsystem plans copies of its neighbours' outputs too. If they do not agree in time, the
    status is `iteration_limit`, and all follow their last agreed plans. The test for the end needs
    one maximum over the whole network. The derivative is the implicit one.

    Parameters
    ----------
    penalty
        The weight on a disagreement. It changes only the speed: start near the outputs' weight.
    tolerance
        The largest disagreement that is accepted, in the outputs' units.
    max_iterations
        The most exchanges in a sample.
    """

    penalty: Array
    tolerance: float = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)

    def __init__(
        self, penalty: Values = 1.0, *, tolerance: float = 1e-6, max_iterations: int = 2000
    ) -> None:
        self.penalty = as_positive(penalty, "penalty")
        self.tolerance = float(as_positive(tolerance, "tolerance"))
        self.max_iterations = as_count(max_iterations, "max_iterations")

    def terms(self, shared: Array, table: Array, limit: Array, signals: Signals) -> Terms:
        (penalty,), status = positive_weights(shared, self.penalty)
        disagreement = shared - table
        return Terms([Product(disagreement, penalty * disagreement)], status=status)

    def start(self, held: Table) -> Table:
        """The carry is the agreed value plus each holder's scaled multiplier."""
        return held

    def agree(self, network: Network, memories: Memories, carry: Table) -> Agreement:
        end = self._iterate(*lax.stop_gradient((network, memories, carry)))
        agreed = end.status == Status.solved
        warmed = tuple(
            memory._replace(warm_start=latest.warm_start)
            for memory, latest in zip(memories, end.memories, strict=True)
        )

        def residual(point: Table) -> Table:
            _, gap = _exchange(network, warmed, point)
            return jnp.where(agreed, gap, point)

        # The loop has no derivative. Its end gets that of a root, and one more round passes it on.
        point = lax.custom_root(residual, end.point, lambda _, root: root, self._solve_linear)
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

    def _iterate(self, network: Network, memories: Memories, point: Table) -> _Iterate:
        """Exchange plans until they agree, a local solve fails, or the rounds are used up."""

        def unfinished(last: _Iterate) -> Array:
            return (last.status == Status.iteration_limit) & (last.rounds < self.max_iterations)

        def improve(last: _Iterate) -> _Iterate:
            solved, gap = _exchange(network, last.memories, last.point)
            close = jnp.abs(gap).max() <= self.tolerance
            status = first_failure(solved.status, require(close, Status.iteration_limit))
            moved = last.point - _RELAXATION * gap
            point = jnp.where(status == Status.iteration_limit, moved, last.point)
            return _Iterate(solved.memories, point, status, rounds=last.rounds + 1)

        first = _Iterate(memories, point, Status.iteration_limit, rounds=jnp.zeros((), jnp.int32))
        return lax.while_loop(unfinished, improve, first)

    def _solve_linear(self, linear: Callable[[Table], Table], b: Table) -> Table:
        """Solve  linear(x) = b  in a way that reverse mode can transpose."""
        return lax.custom_linear_solve(linear, b, self._richardson, self._richardson)

    def _richardson(self, linear: Callable[[Table], Table], b: Table) -> Table:
        """The iteration itself, linearised: it converges as that does."""
        tolerance = jnp.finfo(b.dtype).eps ** _DERIVATIVE_ACCURACY * jnp.abs(b).max()
        max_rounds = _DERIVATIVE_PATIENCE * self.max_iterations

        def unfinished(last: _LinearIterate) -> Array:
            return (jnp.abs(last.residual).max() > tolerance) & (last.rounds < max_rounds)

        def improve(last: _LinearIterate) -> _LinearIterate:
            x = last.x + _RELAXATION * last.residual
            return _LinearIterate(x, b - linear(x), last.rounds + 1)

        first = _LinearIterate(jnp.zeros_like(b), b, 0)
        return lax.while_loop(unfinished, improve, first).x


def _reflected(point: Table, average: Table) -> tuple[Table, Array]:
    """Return the table that ADMM draws the plans to, and a limit that its terms do not read."""
    return 2 * average - point, jnp.zeros((), point.dtype)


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
        In the outputs' units.
    first_rounds
        Exchanges without that limit, at the first sample and after a failure, which find plans
        that fit together.
    """

    max_change: Array
    first_rounds: int = eqx.field(static=True)

    def __init__(self, max_change: Values, *, first_rounds: int = 10) -> None:
        self.max_change = as_positive(max_change, "max_change")
        self.first_rounds = as_count(first_rounds, "first_rounds")

    @property
    def doubt(self) -> Array:
        return self.max_change

    def terms(self, shared: Array, table: Array, limit: Array, signals: Signals) -> Terms:
        copies = shared.shape[1] - signals.sizes.outputs
        copy_error, change = jnp.split(shared - table, [copies], axis=1)
        excess = jnp.stack([change - limit[None, None], -change - limit[None, None]])
        upper = jnp.zeros(excess.shape[:-1])
        lower = upper - jnp.inf
        _, status = positive_weights(shared, self.max_change)
        return Terms(ranges=[Range(excess, lower, upper)], zeros=[copy_error], status=status)

    def start(self, held: Table) -> Array:
        """The carry says whether the plans have yet to be fitted together."""
        return jnp.array(True)

    def agree(self, network: Network, memories: Memories, carry: Array) -> Agreement:
        limit: Float[Array, ""] = self.max_change.astype(memories[0].plan.dtype)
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
