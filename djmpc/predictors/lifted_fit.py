"""The regression of a lifted predictor: it conditions the features, and counts their digits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from djmpc.arrays import nonzero
from djmpc.data.excitation import rank_tolerance
from djmpc.data.scaling import Scaling
from djmpc.operations import with_value
from djmpc.predictors.liftings import OperatingPoint
from djmpc.predictors.regression import Regression, overdetermined, regress
from djmpc.solvers.linalg import row_norms
from djmpc.solvers.tolerances import COARSEST
from djmpc.status import Status, first_failure, require

_ONLY_ROUNDING = 0.25
"""A feature is taken for a constant if this share of its movement is rounding."""
_TERM_RATIO = 10
"""Each order of a basis' series is smaller than the last by up to this, times the level."""


class LiftedData(NamedTuple):
    """A row for each sample that has a full window before it."""

    features: Float[Array, "samples features"]
    outputs: Float[Array, "samples q"]
    implicit: Bool[Array, " features"] | None
    """Which features use the present output, if any may."""


class Conditioning(NamedTuple):
    """Takes the level and the units out of features."""

    origin: Float[Array, " features"]
    slope: Float[Array, "features q"] | None
    """The part of implicit features that is linear in the present output, and is left out."""
    weight: Float[Array, " features"]

    def __call__(self, features: Array, output: Array) -> Array:
        """Condition one sample's features, or rows of them. `output` is less its origin."""
        deviation = features - jnp.broadcast_to(self.origin, features.shape)
        if self.slope is not None:
            deviation -= output @ self.slope.T
        return deviation * jnp.broadcast_to(self.weight, features.shape)


class Model(NamedTuple):
    """The one-step map from features to the outputs and their observables."""

    point: OperatingPoint
    conditioning: Conditioning
    gain: Float[Array, "q features_plus_1"]
    """From the conditioned features and a one, to the outputs less their origin."""
    spread: Float[Array, " q"]
    blur: Float[Array, ""]
    """The share of a spread by which rounding moves a signal, or a prediction of one step."""

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the fit."""
        return self.gain.dtype

    def output(self, features: Float[Array, " features"], present: Array) -> Float[Array, " q"]:
        """Return the output for these features, which were computed with the output `present`."""
        origin = self.point.origin(self.point.y)
        conditioned = self.conditioning(features, present - origin)
        return origin + self.gain @ jnp.append(conditioned, 1)


def mean_of(rows: Float[Array, "samples channels"]) -> Float[Array, " channels"]:
    """Return the centre with its derivative, since a ridge makes the fit depend on it."""
    return with_value(Scaling.of(rows).centre, rows.mean(axis=0))


def fit_model(
    data: LiftedData, point: OperatingPoint, resolution: Array, ridge: Array, horizon: int
) -> tuple[Model, Status]:
    """Regress the outputs on the features. `resolution` is that of the log's `Scaling`."""
    outputs = data.outputs - point.origin(point.y)[None]
    conditioning, rounding = _conditioning(data, outputs, point, resolution)
    features = conditioning(data.features, outputs)
    size = nonzero(_largest(outputs))
    known = jnp.vstack([features.T, jnp.ones_like(features[:, 0])])
    known, wanted = _with_ridge(known, outputs.T / size[:, None], ridge)
    regression = regress(known, wanted, resolution)

    gain = size[:, None] * regression.gain
    spread = size * Scaling.of(data.outputs / size[None]).spread
    blurs = row_norms(gain[:, :-1] / spread[:, None] * rounding[None])
    blur = jnp.maximum(blurs.max(), resolution + jnp.finfo(gain.dtype).eps)

    rank = jnp.sum(known * regression.inverse.T)
    misfit = jnp.max(row_norms(regression.residual) / nonzero(row_norms(wanted)))
    # Over the horizon a misfit adds up, and rounding like a random walk.
    lost = (misfit * horizon > COARSEST) & _may_hide_a_term(known, regression, rank, resolution)
    blurred = (resolution > COARSEST) | (blurs.max() * horizon**0.5 > COARSEST)
    status = first_failure(
        require((ridge != 0) | overdetermined(rank, len(features)), Status.not_exciting),
        require(~(point.away & (lost | blurred)), Status.low_precision),
    )
    return Model(point, conditioning, gain, spread, blur), status


def _conditioning(
    data: LiftedData, outputs: Array, point: OperatingPoint, resolution: Array
) -> tuple[Conditioning, Float[Array, " features"]]:
    """Return the conditioning, and the rounding error of each conditioned feature."""
    origin = point.origin(mean_of(data.features))
    slope = None
    if data.implicit is not None:
        slope = _linear_part(data.features - origin[None], outputs, resolution)
        slope = point.origin(jnp.where(data.implicit[:, None], slope, 0))
    unscaled = Conditioning(origin, slope, weight=jnp.ones_like(origin))
    size = _largest(unscaled(data.features, outputs))
    rounding = jnp.finfo(size.dtype).eps * _largest(data.features)
    weight = jnp.where(_ONLY_ROUNDING * size > rounding, 1 / nonzero(size), 0)
    return unscaled._replace(weight=weight), weight * rounding


def _linear_part(features: Array, outputs: Array, resolution: Array) -> Float[Array, "features q"]:
    """Regress the features on the present outputs, both less their means.

    Far from zero y² is nearly linear in y, so that y would fit itself and ignore the plant. Without
    its linear part a feature cannot do that, and the model's class is the same.
    """
    size = nonzero(_largest(features))
    return size[:, None] * regress(outputs.T, features.T / size[:, None], resolution).gain


def _largest(rows: Float[Array, "samples channels"]) -> Float[Array, " channels"]:
    """Return each channel's size without squaring it, which a cube may not survive in float32."""
    return jnp.abs(lax.stop_gradient(rows)).max(axis=0)


def _with_ridge(known: Array, wanted: Array, ridge: Array) -> tuple[Array, Array]:
    """Append a column for each feature, which pulls its gain to zero in proportion to its size."""
    unused = ridge == 0
    # The inner `where` keeps the root's derivative finite at zero.
    root = jnp.where(unused, 0, jnp.sqrt(jnp.where(unused, 1, ridge))).astype(known.dtype)
    squares = jnp.sum(known**2, axis=1)
    size = jnp.where(squares > 0, jnp.sqrt(nonzero(squares)), 0)
    return jnp.hstack([known, jnp.diag(root * size)]), jnp.pad(wanted, ((0, 0), (0, len(known))))


def _may_hide_a_term(
    known: Array, regression: Regression, rank: Array, resolution: Array
) -> Bool[Array, ""]:
    """Whether a direction that was dropped may be a term of the basis that rounding has buried.

    At a level of L spreads, the powers of a signal span directions of sizes 1, 1/L, 1/L² and so on.
    Features that truly depend on each other leave a wider gap below the smallest one kept.
    """
    sizes = row_norms(known)
    dropped = rank < jnp.sum(sizes > 0) - 0.5
    smallest_kept = 1 / jnp.linalg.norm(lax.stop_gradient(regression.inverse) * sizes[None])
    level = resolution / jnp.finfo(known.dtype).eps
    tolerance = rank_tolerance(known.dtype) + resolution
    return dropped & (smallest_kept < _TERM_RATIO * level * tolerance)
