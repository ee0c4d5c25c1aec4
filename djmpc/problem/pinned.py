"""Notice a cost that is singular only along what equal bounds rule out."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from djmpc.arrays import is_concrete, precise
from djmpc.predictors.interface import Prediction, Predictor, Sizes, unchecked_prediction
from djmpc.problem.condensing import condense
from djmpc.problem.constraints import Bounds, FirstStepSet
from djmpc.problem.parts import Part
from djmpc.problem.terminal import TerminalSet
from djmpc.solvers.reduction import reduce
from djmpc.status import Status


def needs_equal_bounds(predictor: Predictor, parts: Sequence[Part]) -> bool:
    """Whether some bounds are equal, and the cost is singular without them.

    `ActiveSet` cannot rely on those, since bounds may change after it has factorised the cost.
    Traced weights count as positive, and a traced predictor as one that adds no curvature.
    """
    if not any(map(_has_equal_bounds, parts)):
        return False
    with jax.ensure_compile_time_eval():
        known = jax.tree.map(_known, tuple(parts))
        prediction = Prediction.blank(predictor.sizes)
        if is_concrete(predictor):
            prediction = unchecked_prediction(predictor)
        return bool(_is_singular(prediction, predictor.sizes, known))


def _has_equal_bounds(part: Part) -> bool:
    if not isinstance(part, Bounds | FirstStepSet | TerminalSet):
        return False
    limits = part.lower, part.upper
    return is_concrete(limits) and bool(np.any(np.asarray(part.lower) == np.asarray(part.upper)))


def _known(leaf: Array) -> Array:
    return leaf if is_concrete(leaf) else jnp.ones(leaf.shape, leaf.dtype)


@eqx.filter_jit
@precise
def _is_singular(prediction: Prediction, sizes: Sizes, parts: Sequence[Part]) -> Bool[Array, ""]:
    problem = condense(prediction, sizes, parts, steer=True)
    return reduce(problem.qp(problem.signals.u_future[0], 0)).status == Status.not_convex
