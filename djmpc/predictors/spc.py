"""Subspace predictive control."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, precise
from djmpc.data.trajectory import Data, Trajectory
from djmpc.predictors.explicit import explicit_price, slack_unknown
from djmpc.predictors.from_data import Coefficients, Planned
from djmpc.predictors.interface import ExplicitPrice, Prediction
from djmpc.predictors.regression import ExactPredictor
from djmpc.predictors.slack import Slack, as_norm, as_slack_weight, given_slacks


class SPC(ExactPredictor):
    """The least-squares multi-step predictor:  y_future = Y_f [U_p; U_f; Y_p]⁺ (u, y_past).

    It takes noisy data and has no weight to tune. If the data are noise-free and a window is not,
    the pseudo-inverse fits that window with each channel scaled by its size in the data. With no
    spare column it fits any noise, and warns.

    Parameters
    ----------
    data, lag, horizon
        As for `NominalHankel`.
    affine
        Fit a constant term too.
    lambda_sigma, sigma_norm, lambda_input, input_norm
        Predict from (u_past + ρ, y_past + σ), with these slacks priced as in `DeePC`.
    """

    lambda_sigma: Array | None
    lambda_input: Array | None
    sigma_norm: int = eqx.field(static=True)
    input_norm: int = eqx.field(static=True)

    def __init__(
        self,
        data: Data,
        *,
        lag: int,
        horizon: int,
        affine: bool = False,
        lambda_sigma: Values | None = None,
        lambda_input: Values | None = None,
        sigma_norm: int = 2,
        input_norm: int = 2,
    ) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)
        self.lambda_sigma = as_slack_weight(lambda_sigma, "lambda_sigma")
        self.lambda_input = as_slack_weight(lambda_input, "lambda_input")
        self.sigma_norm = as_norm(sigma_norm, "sigma_norm")
        self.input_norm = as_norm(input_norm, "input_norm")
        for slack in self._slacks():
            slack.check(self.sizes)

    @property
    def wrappable(self) -> bool:
        return self.strictly_convex

    @property
    def strictly_convex(self) -> bool:
        return all(slack.is_plain for slack in self._slacks())

    def prediction(self) -> Prediction:
        stated = self.as_stated()
        if not isinstance(stated.extra, ExplicitPrice) or not self.strictly_convex:
            return stated
        unit_price = stated.spread / jnp.diagonal(stated.extra.root)[None]
        return dataclasses.replace(stated, spread=unit_price, extra=None)

    def as_stated(self) -> Prediction:
        fit = self.fit()
        if not self._slacks():
            return fit.prediction()
        gain = fit.centred_gain
        with_outputs = jnp.pad(gain, ((0, 0), (0, self.future_rows)))
        unknowns = [slack_unknown(slack, self.sizes, with_outputs.T) for slack in self._slacks()]
        price, status = explicit_price(unknowns, of_r=gain[:0])
        spread = -with_outputs @ price.of_z
        price = dataclasses.replace(price, of_z=price.of_z[:0], curved=True)
        return fit.prediction(status, spread=spread, extra=price)

    @precise
    def coefficients(self, past: Trajectory, plan: Planned) -> Coefficients:
        """Return the shortest α that yields the plan. σ is zero."""
        if self._slacks():
            raise ValueError("A plan does not hold its slacks. ConvexMPC has them as variables.")
        return super().coefficients(past, plan)

    def _slacks(self) -> list[Slack]:
        return given_slacks(
            ("rho", "past inputs", self.lambda_input, self.input_norm, None),
            ("sigma", "past outputs", self.lambda_sigma, self.sigma_norm, None),
        )
