"""How `tune` turns the losses of many runs into one number.

An objective is any function from the stacked losses to a scalar.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_positive

__all__ = ["CVaR", "Mean", "ViolationPenalty"]


class Mean(eqx.Module):
    """The average loss."""

    def __call__(self, losses: Float[Array, " runs"]) -> Float[Array, ""]:
        return jnp.mean(_one_a_run(losses))


class CVaR(eqx.Module):
    """The average of the worst fraction `risk` of the runs, of which it needs 1 / risk."""

    risk: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not 0 < self.risk <= 1:
            raise ValueError(
                f"risk must lie in (0, 1], but is {self.risk}. Use 0.1 for the worst 10%."
            )

    def __call__(self, losses: Float[Array, " runs"]) -> Float[Array, ""]:
        worst_first = jnp.sort(_one_a_run(losses), descending=True)
        tail = self.risk * len(losses)
        shares = jnp.clip(tail - jnp.arange(len(losses), dtype=losses.dtype), 0, 1)
        return jnp.sum(shares * worst_first) / tail


class ViolationPenalty(eqx.Module):
    """For a loss that returns `(cost, violation)`: `base` of cost + weight · violation."""

    weight: Array
    base: Callable[[Array], Array]

    def __init__(self, weight: Values, base: Callable[[Array], Array] | None = None) -> None:
        self.weight = as_positive(weight, "weight")
        self.base = Mean() if base is None else base

    def __call__(self, losses: tuple[Array, Array]) -> Float[Array, ""]:
        if not isinstance(losses, tuple | list) or len(losses) != 2:
            raise ValueError("With ViolationPenalty the loss must return (cost, violation).")
        cost, violation = losses
        return self.base(cost + self.weight.astype(cost.dtype) * violation)


def _one_a_run(losses: Any) -> Array:
    if not eqx.is_inexact_array(losses) or losses.ndim != 1:
        raise ValueError("The loss must return one real number a run, such as run.cost(Q, R).")
    return losses
