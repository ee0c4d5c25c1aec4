"""Checks of lower and upper bounds."""

from typing import TypeVar

import numpy as np
from jaxtyping import Array

from djmpc.arrays import is_concrete

Bounds = TypeVar("Bounds", Array, np.ndarray)


def ordered(lower: Bounds, upper: Bounds) -> Bounds:
    """Where a finite value lies between the bounds; false at NaN."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def check_ordered(lower: Array, upper: Array, name: str) -> None:
    """Raise if concrete bounds leave no value between them."""
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"{name}: lower has shape {lower.shape} and upper {upper.shape}. Give both one shape."
        ) from None
    if not is_concrete((lower, upper)):
        return
    low, high = np.broadcast_arrays(np.asarray(lower), np.asarray(upper))
    wrong = np.argwhere(~ordered(low, high))
    if len(wrong):
        index = tuple(wrong[0].tolist())
        place = f" at index {list(index)}" if index else ""
        raise ValueError(
            f"{name}: no value lies between lower = {low[index]:g} and upper = {high[index]:g}"
            f"{place}. Give lower ≤ upper, with ±inf for a missing side."
        )
