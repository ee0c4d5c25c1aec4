"""The Fundamental Lemma for a plant with a random disturbance in its equation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.arrays import Values, all_finite, as_finite, precise
from djmpc.data.trajectory import Data, Trajectory, as_signal
from djmpc.predictors.from_data import DataPredictor
from djmpc.predictors.interface import Prediction
from djmpc.predictors.regression import SPAN_TOLERANCE, overdetermined, regress
from djmpc.predictors.segmented import chain
from djmpc.status import Status, first_failure, require


class StochasticHankel(DataPredictor):
    """The mean output of  y[t] = Θ (window, u[t]) + w[t],  where w is white noise.

    With w logged as a further input the data are exact, and each coefficient of a random
    trajectory is a combination of their columns (Pan, Ou and Faulwasser, 2023). Those combinations
    are eliminated one step at a time. `tighten_by_chance`, `tighten_by_sampling` and
    `PolynomialChaosMPC` build on this predictor.

    Parameters
    ----------
    data, lag, horizon, affine
        As for `NominalHankel`.
    disturbances
        The w of the log, a row for each sample that has a full window before it; for one
        experiment, a row for every sample will do. By default `estimate_disturbances`.
    """

    disturbances: Float[Array, "columns p"] | None

    def __init__(
        self,
        data: Data,
        *,
        lag: int,
        horizon: int,
        disturbances: Values | None = None,
        affine: bool = False,
    ) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)
        if disturbances is None:
            self.disturbances = None
            return
        w = as_signal(as_finite(disturbances, "disturbances"), "disturbances")
        p = self.sizes.outputs
        for_every_sample = isinstance(data, Trajectory) and w.shape == (len(data), p)
        if w.shape != (self.columns, p) and not for_every_sample:
            raise ValueError(
                f"disturbances has shape {w.shape}. Give {(self.columns, p)}: "
                "a row for each sample after the first `lag` of an experiment, "
                "and a column an output."
            )
        self.disturbances = w

    @property
    def hankel_depth(self) -> int:
        return self.lag + 1

    @property
    def excitation_needed(self) -> int:
        return self.lag + 1

    def prediction(self, spread: Float[Array, "p k"] | None = None) -> Prediction:
        """With `spread`, each step's disturbance is that matrix times its share of z."""
        gain, _, status = _fit(self)
        step = Prediction.of(gain, status, spread=spread, centre=self.centre())
        return chain(step, self.sizes._replace(horizon=1), self.horizon)

    def logged_disturbances(self) -> Float[Array, "columns p"]:
        """The disturbances that were given, or else their estimate."""
        _, disturbances, _ = _fit(self)
        return disturbances


def estimate_disturbances(data: Data, *, lag: int, affine: bool = False) -> Float[Array, "rows p"]:
    """Return the least disturbances that make the log an exact trajectory of a linear plant.

    There is a row for each sample after the first `lag` of an experiment. For white disturbances
    the error falls as 1/√N. The arguments are those of `StochasticHankel`.
    """
    return StochasticHankel(data, lag=lag, horizon=1, affine=affine).logged_disturbances()


@eqx.filter_jit
@precise
def _fit(predictor: StochasticHankel) -> tuple[Array, Array, Status]:
    """Return the one-step gain Θ of the centred log, the log's disturbances, and the status."""
    m, p, _, _ = predictor.sizes
    H = predictor.centred(predictor.hankel_matrix())
    columns = H.shape[1]
    given = predictor.disturbances
    w = jnp.zeros_like(H[-p:]) if given is None else given[-columns:].T.astype(H.dtype)
    finite = all_finite((H, w))
    undisturbed = jnp.where(finite, H.at[-p:].add(-w), 0)
    known, wanted = predictor.split_future(undisturbed)
    gain, residual, inverse = regress(known, wanted, predictor.blur())

    spanned_share = jnp.sum(known * inverse.T, axis=1)
    present_input = slice(predictor.input_rows - m, predictor.input_rows)
    input_free = spanned_share[present_input].min() > 1 - SPAN_TOLERANCE
    rich = input_free & overdetermined(spanned_share.sum(), columns)
    status = first_failure(require(finite, Status.invalid_data), require(rich, Status.not_exciting))
    disturbances = residual if given is None else w
    return predictor.with_constant(gain), disturbances.T, status
