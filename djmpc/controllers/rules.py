"""What every input keeps to, whether a solve has succeeded or not."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from djmpc.controllers.sensors import Sensors
from djmpc.data.scaling import Scaling
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Sizes
from djmpc.problem.constraints import Bounds, InputBounds, RateBounds
from djmpc.problem.limits import scheduled_limits
from djmpc.problem.parts import Constraint, given_inputs
from djmpc.problem.reference import Reference
from djmpc.solvers.bounds import ordered

_LEEWAY = 0.01
"""An actuator may round an input by this share of its range, or of its travel if that is less."""
_SPREADS_IN_TRAVEL = 4


class Rules(eqx.Module):
    """The hard bounds on the inputs, the measured disturbances, and the readings to believe."""

    input_range: Float[Array, "2 horizon m"]
    rate_range: Float[Array, "2 horizon m"]
    travel: Float[Array, " m"]
    """How far each input moved in the logs. Without logs it is zero, and a value's size counts."""
    sensors: Sensors
    sizes: Sizes = eqx.field(static=True)
    given_inputs: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(
        constraints: Sequence[Constraint],
        sizes: Sizes,
        dtype: DTypeLike,
        logs: Sequence[Trajectory] = (),
    ) -> "Rules":
        """Collect them from the constraints. The `logs` tell which readings are usual."""
        travel = jnp.zeros(sizes.inputs, dtype)
        if logs:
            travel = _SPREADS_IN_TRAVEL * Scaling.of_logs(logs, dtype).spread[: sizes.inputs]
        return Rules(
            input_range=_tightest(InputBounds, constraints, sizes, dtype),
            rate_range=_tightest(RateBounds, constraints, sizes, dtype),
            travel=travel,
            sensors=Sensors.of(constraints, logs, sizes, dtype),
            sizes=sizes,
            given_inputs=given_inputs(constraints),
        )

    @property
    def dtype(self) -> Any:
        """The controller's floating-point type."""
        return self.input_range.dtype

    @property
    def given(self) -> Bool[np.ndarray, " m"]:
        """Which inputs are measured disturbances."""
        return np.isin(np.arange(self.sizes.inputs), self.given_inputs)

    def with_bounds(self, constraints: Sequence[Constraint], reference: Reference) -> "Rules":
        """Return the rules under these constraints, narrowed by the reference's bounds."""
        input_range = _tightest(InputBounds, constraints, self.sizes, self.dtype)
        rate_range = _tightest(RateBounds, constraints, self.sizes, self.dtype)
        is_hard = any(isinstance(constraint, InputBounds) for constraint in constraints)
        if is_hard and "u" in reference.bounded():
            low, high = scheduled_limits(reference, "u", self.sizes, self.given_inputs, self.dtype)
            # Where the two contradict each other, the controller's own bounds win.
            narrowed = jnp.clip(jnp.stack([low, high]), input_range[:1], input_range[1:])
            input_range = jnp.where(jnp.isfinite(narrowed), narrowed, input_range)
        return dataclasses.replace(self, input_range=input_range, rate_range=rate_range)

    def admissible(self, u: Array, last: Array, row: Int[Array, ""] | int = 0) -> Array:
        """Return the input nearest to `u` that may follow `last`, at this row of the horizon.

        Where the rate bounds and the input bounds leave none, the input bounds win.
        """
        slowest, fastest = self.rate_range[:, row]
        return jnp.clip(jnp.clip(u, last + slowest, last + fastest), *self.input_range[:, row])

    def agree(self, planned: Array, actual: Array) -> Bool[Array, ""]:
        """Whether two inputs differ by no more than an actuator's rounding."""
        lower, upper = self.input_range[:, 0]
        travel = jnp.where(self.travel > 0, self.travel, jnp.abs(planned) + jnp.abs(actual))
        size = jnp.minimum(upper - lower, travel)
        return jnp.all(self.given | (jnp.abs(planned - actual) <= _LEEWAY * size))


def _tightest(
    kind: type[Bounds], constraints: Sequence[Constraint], sizes: Sizes, dtype: DTypeLike
) -> Float[Array, "2 horizon m"]:
    upper = jnp.full((sizes.horizon, sizes.inputs), jnp.inf, dtype)
    lower = -upper
    for constraint in constraints:
        if isinstance(constraint, kind):
            limits = constraint.binding(sizes, given_inputs(constraints))
            low, high = (limit.astype(dtype) for limit in limits)
            valid = ordered(low, high)
            lower = jnp.where(valid & (low > lower), low, lower)
            upper = jnp.where(valid & (high < upper), high, upper)
    return jnp.stack([lower, upper])
