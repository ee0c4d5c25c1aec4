"""What the stochastic schemes share: the disturbed model, delays, and quantiles from samples."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import linprog

from djmpc.controllers.mpc import MPC
from djmpc.design.stage import Limits
from djmpc.design.tube import error_effects, responses
from djmpc.identification.arx import regression_rows
from djmpc.identification.one_step import OneStep
from djmpc.predictors.stochastic import StochasticHankel


def stochastic_predictor(controller: MPC, name: str) -> StochasticHankel:
    """Return the controller's predictor if it is a `StochasticHankel`, or one on its data."""
    if not isinstance(controller, MPC) or controller.steps_per_solve != 1:
        raise ValueError(f"{name} needs an MPC with steps_per_solve=1.")
    predictor = controller.predictor
    if isinstance(predictor, StochasticHankel):
        return predictor
    if not predictor.logged() or predictor.averaging is not None:
        raise ValueError(f"{name} needs a predictor on data, such as StochasticHankel.")
    sizes = {"lag": predictor.lag, "horizon": predictor.horizon}
    return StochasticHankel(predictor.logged(), **sizes, affine=predictor.has_offset)


class Timing(NamedTuple):
    """When an input first acts on each constraint, which is when its chance is decided."""

    delays: np.ndarray
    effects: np.ndarray
    """Of the disturbances up to that step, newest first, `(steps, constraints, p)`."""
    leak: np.ndarray
    """The most that the inputs in between can add, since their effect is only nearly zero."""

    @classmethod
    def of(cls, model: OneStep, limits: Limits, widths: np.ndarray, size: np.ndarray) -> "Timing":
        """An input does not act yet if its whole range does less than a disturbance of `size`."""
        m, _, _, horizon = model.sizes
        K = np.zeros((m, model.states))
        reach = np.abs(responses(model, K, limits, model.stage[:, -m:], horizon - 1)) @ widths[:m]
        effects = error_effects(model, K, limits, horizon - 1)
        idle = (reach <= np.abs(effects) @ size) & (reach < 0.05 * reach.max(axis=0))
        delays, steps = np.argmin(idle, axis=0), np.arange(horizon)[:, None]
        kept = np.where((steps <= delays)[..., None], effects, 0)[: delays.max() + 1]
        return cls(delays, kept, np.sum(reach, axis=0, where=steps < delays))

    def early(self, steps: int) -> np.ndarray:
        """Whether each step of each constraint is past the planner's reach."""
        return np.arange(steps)[:, None] < self.delays


def upper_quantile(
    values: np.ndarray, risk: float, confidence: float, blur: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return a margin that `blur` ± `values` passes with probability at most `risk`, each sign.

    The first axis holds independent samples. It is the order statistic of an exact binomial test.
    """
    count = len(values)
    rank = int(np.sum(stats.binom.cdf(np.arange(count), count, risk) <= 1 - confidence))
    if rank == 0:
        needed = int(np.ceil(np.log(1 - confidence) / np.log(1 - risk)))
        raise ValueError(
            f"There are too few samples: {count} independent ones, but risk {risk} at confidence "
            f"{confidence} needs {needed}. Give more samples, or accept more risk."
        )
    return np.maximum(*(np.sort(blur + sign * values, axis=0)[-rank] for sign in (1, -1)))


def regressors(predictor: StochasticHankel) -> tuple[np.ndarray, np.ndarray]:
    """Return (ξ, u), with a one after them if the predictor is affine, and y, a row a sample."""
    known, outputs = regression_rows(predictor.logged(), predictor.lag)
    return np.c_[known, np.ones((len(known), int(predictor.affine)))], outputs


def least_disturbances(predictor: StochasticHankel, bound: np.ndarray) -> np.ndarray:
    """Return the disturbances of the log with the least peak, or raise if it is over `bound`."""
    w = np.array(predictor.logged_disturbances(), float) / bound
    if predictor.disturbances is None:
        basis, ones = np.linalg.qr(regressors(predictor)[0])[0], np.ones((len(w), 1))
        sides, peak = np.block([[basis, -ones], [-basis, -ones]]), np.eye(basis.shape[1] + 1)[-1]
        for column in w.T:
            column -= (
                basis @ linprog(peak, sides, np.r_[column, -column], bounds=(None, None)).x[:-1]
            )
    require_within(w * bound, bound, "The data")
    return w * bound


def require_within(disturbances: np.ndarray, bound: np.ndarray, what: str) -> None:
    """Refuse a bound that these disturbances pass."""
    if np.any((peak := np.abs(disturbances).max(axis=0)) > bound * (1 + 1e-9)):
        raise ValueError(
            f"{what} contradict the disturbance bound {bound}: they need at least {peak}. Raise "
            "the bound, or the lag."
        )
