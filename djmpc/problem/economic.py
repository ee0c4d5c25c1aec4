"""A stage cost that is money or energy, rather than the distance to a setpoint."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import (
    Values,
    all_finite,
    as_finite,
    as_positive,
    finite_part,
    is_concrete,
    per_channel,
    precise,
)
from djmpc.data.excitation import excitation
from djmpc.data.scaling import Scaling
from djmpc.data.trajectory import Data, aligned, experiments
from djmpc.predictors.regression import regress
from djmpc.problem.parts import Cost, Product, Signals, Terms
from djmpc.solvers.tolerances import COARSEST
from djmpc.status import Status, require


class EconomicCost(Cost):
    """The cost  Σ ℓ(u, y),  with  ℓ = constant + (`u` + price)ᵀ u + `y`ᵀ y + (u, y)ᵀ H (u, y).

    The price is `Reference.price`, and may change every sample. For the generalised terminal
    constraint, add `terminal=ArtificialEquilibrium(0.0)` and a large `terminal_weight`: plans
    then end at an equilibrium of their own choice, and pay for its cost.

    Parameters
    ----------
    u, y
        Linear coefficients: a scalar, or one a channel.
    H
        A matrix on the inputs, then the outputs, or its diagonal. It may be indefinite, if the
        sum is convex over the trajectories that the problem allows. If not, the status is
        `not_convex`. Without it the default solver is `Proximal`.
    terminal_weight
        The last step of the horizon counts this many times more.
    """

    u: Array
    y: Array
    H: Array | None
    constant: Array
    terminal_weight: Array

    def __init__(
        self,
        *,
        u: Values = 0.0,
        y: Values = 0.0,
        H: Values | None = None,
        constant: Values = 0.0,
        terminal_weight: Values = 0.0,
    ) -> None:
        self.u = as_finite(u, "EconomicCost: u")
        self.y = as_finite(y, "EconomicCost: y")
        self.H = None if H is None else as_finite(H, "H")
        self.constant = as_finite(constant, "constant")
        if self.constant.ndim:
            raise ValueError(f"constant must be one number, but has shape {self.constant.shape}.")
        self.terminal_weight = as_positive(terminal_weight, "terminal_weight", or_zero=True)

    @property
    def economic(self) -> bool:
        return True

    @property
    def strictly_convex(self) -> bool:
        return self.H is not None

    @precise
    def evaluate(self, u: Values, y: Values, price: Values = 0.0) -> Float[Array, "*batch"]:
        """Return ℓ at each row of `u` and `y`, such as those of a `Run`."""
        u = as_finite(u, "u")
        y = as_finite(y, "y")
        if u.ndim == 0 or y.ndim == 0 or u.shape[:-1] != y.shape[:-1]:
            raise ValueError(f"u and y have shapes {u.shape} and {y.shape}. Give a row a sample.")
        m = u.shape[-1]
        p = y.shape[-1]
        price = as_finite(price, "price")
        if price.ndim == 1 and m == 1:  # A price for each sample, not for each input.
            price = price[:, None]
        stages = jnp.concatenate([u, y], axis=-1)
        linear, H = self._coefficients(m, p, stages.dtype)
        paid = u * jnp.broadcast_to(price, u.shape)
        return self.constant + stages @ linear + jnp.sum(stages @ H * stages, -1) + paid.sum(-1)

    def terms(self, signals: Signals, own: Array) -> Terms:
        m, p, _, horizon = signals.sizes
        one = signals.one
        given = [*self._coefficients(m, p, one.dtype), self.constant, self.terminal_weight]
        finite = [finite_part(value.astype(one.dtype)) for value in given]
        linear, H, constant, terminal_weight = finite

        stages = jnp.concatenate([signals.u_future, signals.y_future], axis=1)
        weights = jnp.ones(horizon, one.dtype).at[-1].add(terminal_weight)
        weighted = weights[:, None, None] * stages
        unit_costs = jnp.einsum("ij,kjs->kis", H, stages) + jnp.outer(linear, one)[None]
        costs = [Product(weighted, unit_costs), Product(weights.sum() * constant * one, one)]
        if signals.price is not None:
            costs.append(Product(weighted[:, :m], signals.price))

        valid = all_finite(given) & (terminal_weight >= 0)
        return Terms(costs, status=require(valid, Status.invalid_weight))

    def _coefficients(self, m: int, p: int, dtype: DTypeLike) -> tuple[Array, Array]:
        """Return the linear coefficients and the full matrix H, both on (u, y)."""
        on_inputs = per_channel(self.u, m, "EconomicCost: u")
        on_outputs = per_channel(self.y, p, "EconomicCost: y")
        H = jnp.zeros(m + p) if self.H is None else jnp.asarray(self.H)
        if H.shape not in ((m + p,), (m + p, m + p)):
            raise ValueError(
                f"H has shape {H.shape}, but weighs {m} inputs and {p} outputs. "
                f"Give {m + p} diagonal entries, or a square matrix of that size."
            )
        if H.ndim == 1:
            H = jnp.diag(H)
        return jnp.concatenate([on_inputs, on_outputs]).astype(dtype), H.astype(dtype)


def learn_cost(
    data: Data, costs: Values | Sequence[Values], *, terminal_weight: Values = 0.0
) -> EconomicCost:
    """Return the linear `EconomicCost` that fits logged values of the cost by least squares.

    `costs` has a value a sample; for a list of experiments it is a list too. If the cost is linear
    in u and y and the log has no noise, the result is exact on every trajectory of the plant.

    Examples
    --------
    >>> data = djmpc.Trajectory([0, 1, 0, 2], [0, 0, 1, 1])
    >>> cost = djmpc.learn_cost(data, [1, 3, 0, 4])
    >>> print(cost.u.round(6), cost.y.round(6), cost.constant.round(6))
    [2.] [-1.] 1.0
    """
    logs = experiments(data)
    values = jnp.vstack(aligned(costs, data, "costs"))
    m = logs[0].u.shape[1]
    p = logs[0].y.shape[1]
    if values.shape[1] != 1 or len(values) <= m + p:
        raise ValueError(
            f"costs has shape {values.shape}. Give one value a sample, for more than {m + p}."
        )
    stages = jnp.vstack([jnp.hstack([log.u, log.y]) for log in logs])
    coefficients, resolution = _fit(stages, values)
    if is_concrete(resolution) and float(resolution) > COARSEST:
        raise ValueError(f"learn_cost: {Status[Status.low_precision]}")
    if is_concrete(logs):
        report = excitation(logs, 1, affine=True)
        if not report.ok:
            raise ValueError(str(report))
    constant, u, y = jnp.split(coefficients, [1, 1 + m])
    return EconomicCost(u=u, y=y, constant=constant[0], terminal_weight=terminal_weight)


@eqx.filter_jit
@precise
def _fit(stages: Array, values: Array) -> tuple[Array, Float[Array, ""]]:
    """Return the least-squares coefficients of (1, u, y), and the resolution of the samples."""
    samples = jnp.hstack([stages, values.astype(stages.dtype)])
    scaling = Scaling.of(samples)
    shift = scaling.shift
    deviations = (samples - shift[None]).T
    known = jnp.vstack([jnp.ones_like(deviations[0]), deviations[:-1]])
    (gain,), _, _ = regress(known, deviations[-1:], scaling.resolution)
    return gain.at[0].add(shift[-1] - gain[1:] @ shift[:-1]), scaling.resolution
