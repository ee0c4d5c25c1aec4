"""The operating point around which a problem is solved, and the usual sizes of its quantities.

Parts write their terms in the user's units, on an s that holds deviations from the operating point.
The solver gets the usual sizes too, so that no tolerance depends on the level or the units.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import finite_part, nonzero
from djmpc.data.scaling import Scaling
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Prediction, Sizes
from djmpc.problem.coordinates import Coordinates
from djmpc.problem.parts import Constraint, Part
from djmpc.problem.steering import HARMLESS_GROWTH, growth
from djmpc.solvers.interface import Units
from djmpc.solvers.linalg import row_norms
from djmpc.solvers.tolerances import COARSEST
from djmpc.status import Status, require


class Frame(NamedTuple):
    """The operating point and the spread of each entry of s = (x, θ)."""

    shift: Float[Array, " s"]
    """What is subtracted from each entry to bring it near zero."""
    spread: Float[Array, " s"]
    """Zero for an entry that is no signal."""
    variables: int

    @classmethod
    def of(cls, scaling: Scaling, s: Coordinates) -> Self:
        """Give each entry the scaling of its channel."""
        return cls(
            shift=s.by_channel(scaling.shift),
            spread=s.by_channel(scaling.spread),
            variables=s.variables,
        )

    @property
    def parameter_shift(self) -> Float[Array, " t"]:
        """What is subtracted from θ."""
        return self.shift[self.variables :]

    def deviations(self, x: Float[Array, " n"], theta: Float[Array, " t"]) -> Float[Array, " s"]:
        """Return s for values in the user's terms."""
        return jnp.concatenate([x, theta]) - self.shift

    def values(self, count: int) -> Float[Array, "count s"]:
        """Return the leading variables in the user's terms, as quantities."""
        unit_rows = jnp.eye(count, len(self.shift), dtype=self.shift.dtype)
        return unit_rows.at[:, self.variables].set(self.shift[:count])

    def sizes(self, quantities: Float[Array, "rows s"]) -> Float[Array, " s"]:
        """Return the spreads, and for other variables the change that moves a quantity by its own.

        Those are slacks and the like, which enter `quantities` beside signals.
        """
        quantities = lax.stop_gradient(quantities)
        usual = row_norms(quantities * self.spread[None])
        shares = jnp.abs(quantities) / jnp.where(usual > 0, usual, jnp.inf)[:, None]
        effect = shares.max(axis=0, initial=0)
        is_other = (self.spread == 0) & (jnp.arange(len(self.shift)) < self.variables)
        return jnp.where(is_other, 1 / nonzero(effect), self.spread)

    def units(self, quantities: Float[Array, "rows s"], gradient: Float[Array, "n s"]) -> Units:
        """Return the usual sizes for a QP with these rows, and this gradient of its cost in x."""
        n = self.variables
        sizes = self.sizes(quantities)
        of_signals = jnp.outer(self.spread[:n], self.spread.at[n].set(1))
        cost = jnp.abs(lax.stop_gradient(gradient) * of_signals).max()
        return Units(x=sizes[:n], theta=sizes[n:], cost=nonzero(cost), level=self.parameter_shift)


def signal_scaling(
    prediction: Prediction, sizes: Sizes, parts: Sequence[Part], logs: Sequence[Trajectory]
) -> Scaling:
    """Return the scaling of the inputs and the outputs: the logs', or else that of a model.

    A model's signals range over their bounds, and its outputs no further than the inputs move them.
    """
    gain = lax.stop_gradient(prediction.gain)
    if logs:
        return Scaling.of_logs(logs, gain.dtype)
    u_lower, u_upper = _bounds_on("u", sizes.inputs, sizes, parts, gain)
    y_lower, y_upper = _bounds_on("y", sizes.outputs, sizes, parts, gain)
    u_spread = nonzero(finite_part(_least_size(u_lower, u_upper)))
    response = gain[-sizes.outputs :, sizes.future_inputs] * jnp.tile(u_spread, (1, sizes.horizon))
    nearest_zero = jnp.clip(0, jnp.append(u_lower, y_lower), jnp.append(u_upper, y_upper))
    # An unstable plant is held by feedback, so it stays far from where its inputs could take it.
    reached = row_norms(response)
    reached /= jnp.maximum(growth(gain, sizes, nonzero(reached)) / HARMLESS_GROWTH, 1)
    y_spread = nonzero(finite_part(_least_size(y_lower, y_upper, reached)))
    return Scaling(finite_part(nearest_zero), jnp.append(u_spread, y_spread))


def require_resolution(prediction: Prediction, sizes: Sizes, scaling: Scaling) -> Status:
    """Return `low_precision` if the rounding of the signals alone blurs the prediction."""
    of_regressor = scaling.take(sizes.regressor_channels)
    rounding = jnp.finfo(scaling.centre.dtype).eps * of_regressor.shift
    blur = row_norms(prediction.gain[:, 1:] * rounding[None])
    y_spread = jnp.tile(scaling.spread[sizes.inputs :], sizes.horizon)
    coarsest = jnp.maximum(scaling.resolution, jnp.max(blur / y_spread))
    return require(~(coarsest > COARSEST), Status.low_precision)


def _least_size(lower: Array, upper: Array, *others: Array) -> Array:
    """Return the smallest size that bounds suggest, since a large one may only stand for none."""
    sizes = jnp.abs(jnp.stack([lower, upper, (upper - lower) / 2, *others]))
    return jnp.min(sizes, axis=0, where=sizes > 0, initial=jnp.inf)


def _bounds_on(
    signal: str, channels: int, sizes: Sizes, parts: Sequence[Part], like: Array
) -> tuple[Array, Array]:
    """Return the tightest bounds on u or y at the end of the horizon."""
    upper = jnp.full(channels, jnp.inf, like.dtype)
    lower = -upper
    for part in parts:
        if isinstance(part, Constraint) and part.bounds and part.bounds.signal == signal:
            low, high = lax.stop_gradient(part.bounds.limits(sizes))
            lower = jnp.fmax(lower, low[-1].astype(like.dtype))
            upper = jnp.fmin(upper, high[-1].astype(like.dtype))
    return lower, upper
