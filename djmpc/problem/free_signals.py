"""Signals that no predictor ties together, on which a part's terms can be read off."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.predictors.interface import Sizes
from djmpc.problem.parts import Part, Product, Signals, as_rows


def free_signals(part: Part, sizes: Sizes) -> tuple[Signals, Float[Array, "variables s"]]:
    """Return signals and the part's own variables, with a coefficient for each of their entries.

    The inputs have the first coefficients, flattened by time, and the outputs the next.
    """
    m, p, _, horizon = sizes
    shapes = [
        (sizes.depth, m),
        (sizes.depth, p),
        (horizon, m),
        (horizon, p),
        (horizon if part.economic else 0, m),
        (len(part.parameters(sizes)),),
        (part.variables(sizes),),
        (),
    ]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    blocks = np.split(np.eye(ends[-1]), ends[:-1])
    u, y, u_reference, y_reference, price, extra, own, one = (
        jnp.asarray(block.reshape(*shape, ends[-1]))
        for block, shape in zip(blocks, shapes, strict=True)
    )
    signals = Signals(
        sizes=sizes,
        one=one,
        u=u,
        y=y,
        u_target=u_reference,
        y_target=y_reference,
        u_reference=u_reference,
        y_reference=y_reference,
        price=price if part.economic else None,
        extra=extra,
    )
    return signals, own


def quadratic_form(costs: Sequence[Product], columns: np.ndarray) -> np.ndarray:
    """Return the symmetric matrix of concrete costs on these coefficients."""
    form = np.zeros((len(columns), len(columns)))
    for cost in costs:
        left, right = (np.asarray(as_rows(side), float)[:, columns] for side in cost)
        form += left.T @ right
    return (form + form.T) / 2
