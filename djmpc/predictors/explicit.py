"""The Fundamental Lemma as it is stated: α and the slacks stay in the problem."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from djmpc.arrays import all_finite, finite_part
from djmpc.predictors.from_data import DataPredictor
from djmpc.predictors.interface import ExplicitPrice, Prediction, Sizes
from djmpc.predictors.regression import regress, square_spread
from djmpc.predictors.slack import Slack
from djmpc.predictors.triangular import regularised_factor
from djmpc.predictors.weights import positive_weights
from djmpc.status import Status, first_failure, require


class AlphaPrice(NamedTuple):
    """The weights of the terms on α. None leaves a term out."""

    squared: Array | None = None
    absolute: Array | None = None
    projected: Array | None = None
    """Of ‖(I - Π) α‖², where Π projects onto the rows of the regressors."""


class Unknown(NamedTuple):
    """Entries of z that stand for α, or for a slack."""

    name: str
    columns: Float[Array, "rows n"]
    """What each entry adds to the trajectory."""
    root: Float[Array, "k n"]
    """They cost ‖root z‖², and `weights` times their absolute values."""
    weights: Float[Array, " n"] | None
    bounds: Float[Array, " n"] | None
    status: Status


def explicit_prediction(
    predictor: DataPredictor, price: AlphaPrice, slacks: Sequence[Slack], *, whole: bool = False
) -> Prediction:
    """Return the prediction  trajectory + slacks = H α.

    Unless α has a 1-norm or is wanted `whole`, a square factor of H stands in for H.
    """
    if whole or price.absolute is not None:
        matrix = predictor.hankel_matrix().astype(predictor.dtype)
        finite = require(all_finite(matrix), Status.invalid_data)
        H = predictor.centred(finite_part(matrix))
    else:
        factor, finite = predictor.factor()
        H = square_spread(factor)
    _, exciting = regularised_factor(predictor, H[: predictor.input_rows])
    known, wanted = predictor.split_future(H)
    fit = regress(known, wanted, predictor.blur())
    gain = predictor.with_constant(fit.gain)

    # With outputs of their own, α enters no cost or constraint but through the equalities.
    lift = jnp.eye(len(H), len(wanted), k=-len(known), dtype=H.dtype)
    unknowns = [
        Unknown("departure", -lift, lift[:0], None, None, Status.solved),
        _alpha(H, price, fit.inverse, known),
        *(slack_unknown(slack, predictor.sizes, H) for slack in slacks),
    ]
    of_r = jnp.vstack([predictor.with_constant(jnp.eye(len(known), dtype=H.dtype)), gain])
    extra, status = explicit_price(unknowns, of_r=-of_r)
    return Prediction.of(
        gain,
        first_failure(finite, status, exciting),
        spread=jnp.eye(len(wanted), extra.of_z.shape[1], dtype=H.dtype),
        extra=extra,
        centre=predictor.centre(),
    )


def slack_unknown(slack: Slack, sizes: Sizes, like: Array) -> Unknown:
    """Return a slack's entries, for a matrix `like` that has the rows of H."""
    weights, status = slack.weights(sizes, like)
    root = jnp.diag(jnp.sqrt(weights))
    return Unknown(
        name=slack.name,
        columns=-slack.columns(sizes, like),
        root=root if slack.norm == 2 else root[:0],
        weights=weights if slack.norm == 1 else None,
        bounds=None if slack.bound is None else slack.bounds(sizes).astype(like.dtype),
        status=status,
    )


def explicit_price(
    unknowns: Sequence[Unknown], of_r: Float[Array, "rows r"]
) -> tuple[ExplicitPrice, Status]:
    """Return the price of these unknowns, one after the other, where of_r r + columns z = 0."""
    of_z = jnp.hstack([unknown.columns for unknown in unknowns])
    nothing = jnp.zeros(0, of_z.dtype)
    names = tuple(unknown.name for unknown in unknowns for _ in range(unknown.columns.shape[1]))

    def joined(field: str) -> tuple[Array, tuple[int, ...]]:
        having = {item.name: getattr(item, field) for item in unknowns}
        values = [value for value in having.values() if value is not None]
        entries = tuple(i for i, name in enumerate(names) if having[name] is not None)
        return jnp.concatenate([nothing, *values]), entries

    weights, absolute = joined("weights")
    bounds, bounded = joined("bounds")
    price = ExplicitPrice(
        root=block_diag(*(unknown.root for unknown in unknowns)),
        weights=weights,
        bounds=bounds,
        of_r=of_r,
        of_z=of_z,
        names=names,
        absolute=absolute,
        bounded=bounded,
        curved=any(item.weights is not None and len(item.root) for item in unknowns),
    )
    return price, first_failure(*(unknown.status for unknown in unknowns))


def _alpha(H: Array, price: AlphaPrice, inverse: Array, known: Array) -> Unknown:
    """`inverse` is the pseudo-inverse of the rows `known`."""
    weights, status = positive_weights(H, *(1 if weight is None else weight for weight in price))
    squared, absolute, projected = weights
    identity = jnp.eye(H.shape[1], dtype=H.dtype)
    roots = []
    if price.squared is not None:
        roots.append(jnp.sqrt(squared) * identity)
    if price.projected is not None:
        roots.append(jnp.sqrt(projected) * (identity - inverse @ known))
    return Unknown(
        name="alpha",
        columns=H,
        root=jnp.vstack([identity[:0], *roots]),
        weights=None if price.absolute is None else jnp.full(len(identity), absolute),
        bounds=None,
        status=status,
    )
