"""Move a lower and an upper bound so that they stay in order."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from djmpc.arrays import Values, as_floats, finite_part, nonzero
from djmpc.problem.constraints import RateBounds
from djmpc.studies.domains import Domain


class Side(Domain):
    """One of two bounds. Its coordinate stands in its place until `with_moved_bounds`."""

    def __init__(self, value: Values) -> None:
        self.value = as_floats(value, "A bound")

    def raw(self) -> np.ndarray:
        return np.zeros(self.value.shape, self.value.dtype)

    def constrain(self, raw: Array) -> Array:
        return raw

    def scatter(self, offset: float) -> np.ndarray:
        return self.raw()

    def reach(self, factor: float) -> np.ndarray:
        return super().reach(factor**0.5)  # Both sides may scale the same gap.


def has_side(node: Any) -> bool:
    """Whether this is a part with a bound that moves."""
    return any(isinstance(getattr(node, name, None), Side) for name in ("lower", "upper"))


def with_moved_bounds(start: Any, part: Any) -> Any:
    """Return the valid part for one that holds a coordinate wherever `start` holds a `Side`."""
    around_zero = isinstance(part, RateBounds)  # Else no input could ever rest.
    lower = part.lower
    upper = start.upper.value if isinstance(start.upper, Side) else part.upper
    if isinstance(start.lower, Side):
        lower = -_moved_upper(-start.lower.value, -upper, -part.lower, around_zero)
    if isinstance(start.upper, Side):
        upper = _moved_upper(upper, lower, part.upper, around_zero)
    return eqx.tree_at(lambda part: (part.lower, part.upper), part, (lower, upper))


def _moved_upper(upper: Array, lower: Array, raw: Array, around_zero: bool) -> Array:
    """Scale the gap to `lower` by exp(raw). With none below it, a bound moves by its own size."""
    floor = _highest(lower, upper.shape).astype(upper.dtype)
    if around_zero:
        floor = jnp.where(upper >= 0, jnp.maximum(floor, 0), floor)
    gap = upper - floor
    by_gap = finite_part(gap) * jnp.expm1(raw)
    by_size = nonzero(jnp.abs(finite_part(upper))) * jnp.sinh(raw)
    moved = upper + jnp.where(jnp.isfinite(gap), by_gap, by_size)
    return jnp.where(jnp.isfinite(upper), jnp.maximum(moved, floor), upper)


def _highest(lower: Array, shape: tuple[int, ...]) -> Array:
    """Return the highest lower bound that each entry of an upper bound of this shape meets."""
    common = np.broadcast_shapes(np.shape(lower), shape)
    padded = (1,) * (len(common) - len(shape)) + shape
    shared_axes = tuple(axis for axis, length in enumerate(padded) if length == 1)
    return jnp.broadcast_to(lower, common).max(shared_axes).reshape(shape)
