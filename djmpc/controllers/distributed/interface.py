"""What every coordination is, and how it enters a subsystem's problem."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.controllers.distributed.network import Memories, Network, Round, Table
from djmpc.controllers.distributed.scales import Scales
from djmpc.predictors.interface import Sizes
from djmpc.problem.parts import NO_CHANNEL, Part, Signals, Terms
from djmpc.status import Status


class Agreement(NamedTuple):
    """The end of a sample's exchange."""

    last: Round
    status: Status
    rounds: Array
    carry: Any
    """For the next sample."""
    given: tuple[Table, Array]
    """The table and the limit that the last round was solved for."""


class Settings(NamedTuple):
    """Numbers for each output of the plant, or for each of a subsystem's columns of a table."""

    weights: Array
    """For `Coordination.terms`."""
    doubt: Array | None = None
    """For `OwnParts`, as are the next two."""
    leeway: Array | None = None
    delay: Array | None = None


class Coordination(eqx.Module):
    """A way to exchange plans."""

    needs_scales: ClassVar[bool] = False
    """Whether its methods get `Scales`, rather than None."""

    @abc.abstractmethod
    def check(self, outputs: int) -> None:
        """Raise if a setting does not fit a plant with this many outputs."""

    @abc.abstractmethod
    def settings(self, scales: Scales | None, outputs: int) -> Settings:
        """Return what the local problems are built with."""

    @staticmethod
    @abc.abstractmethod
    def terms(difference: Array, weights: Array, limit: Array, signals: Signals) -> Terms:
        """Tie a subsystem's plan to the table, given the difference in each of its columns."""

    @abc.abstractmethod
    def start(self, held: Table) -> Any:
        """Return the first carry, given the last measured outputs."""

    @abc.abstractmethod
    def agree(
        self, network: Network, scales: Scales | None, memories: Memories, carry: Any
    ) -> Agreement:
        """Exchange plans for one sample."""


class Coupling(Part):
    """A coordination's terms in the problem of a subsystem with this many inputs of its own."""

    weights: Float[Array, " columns"]
    kind: type[Coordination] = eqx.field(static=True)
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
        return self.kind.terms(shared - table, self.weights, limit, signals)
