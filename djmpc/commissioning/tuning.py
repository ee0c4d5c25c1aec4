"""Choose a draft's settings by their closed-loop cost on surrogates of the plant."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from djmpc.commissioning.draft import Draft, Settings
from djmpc.commissioning.loops import (
    FREQUENCIES,
    Forecast,
    Law,
    Loop,
    Margins,
    loop_radius,
    over_frequency,
)
from djmpc.predictors.interface import checked_prediction

GAIN_MARGIN = 1.25
"""Every surrogate's loop must stay stable with its gain multiplied and divided by this."""
_NOISE_MODELS = [(load, 0.0) for load in (0.002, 0.008, 0.016, 0.03, 0.06)] + [(0.0, 3.0)]
"""The candidates' `load` and `drift`: from nearly levels to nearly increments."""
_QUIET_MODELS = _NOISE_MODELS[:3]
_DEAR_MARGIN = 1.03
"""If the margin raises the cost by more than this, those are tried with a long memory too."""
_MOVE_FACTORS = 1, 2, 5, 15, 50, 300
_LOAD = 0.8
"""The step of a load, in an input's spreads. A setpoint steps by one spread."""
_SAMPLES = 500
"""For each step of the setpoint and of the load, there is noise for this long."""
_UNSEEN_DECAYS = 8
"""A mode that changes by no more than this many factors of e over the whole log may be drift."""
_FADE_IN_HORIZON = 0.6
"""The most that fading may take from a response over the horizon, as a logarithm."""


@dataclass(frozen=True)
class Tuning:
    """The chosen settings, and their loop while no bound is active."""

    settings: Settings
    rate: float
    """The share of a new prediction error that the noise model takes over at once."""
    robust: bool
    """Whether every surrogate's loop has the margin. If not, no candidate's had."""
    regret: float
    """The surrogates' mean cost over the least that the model would allow if it were exact."""
    margins: Margins | None
    """On the model, if its loop is stable. So is the radius."""
    spectral_radius: float


class _Plant(NamedTuple):
    """A surrogate for the steered inputs."""

    coefficients: np.ndarray
    response: np.ndarray

    @classmethod
    def of(cls, coefficients: np.ndarray) -> Self:
        return cls(coefficients, over_frequency(coefficients))


class _Surrogate(NamedTuple):
    """A plant, and the same with all its poles and zeros moved slightly inwards.

    Drift in a log leaves a pole and a zero near one that almost cancel. The log cannot tell on
    which side of one that zero is, and outside it no loop with integral action is stable.
    """

    drawn: _Plant
    faded: _Plant

    @classmethod
    def of(cls, coefficients: np.ndarray, draft: Draft) -> Self:
        samples = sum(map(len, draft.model.data))
        rate = min(_UNSEEN_DECAYS / samples, _FADE_IN_HORIZON / draft.horizon)
        fading = np.exp(-rate * np.arange(len(coefficients)))
        return cls(_Plant.of(coefficients), _Plant.of(coefficients * fading[:, None, None]))

    def under(self, law: np.ndarray) -> _Plant:
        """Return the plant on which a law with this response is judged."""
        return self.faded if Loop(law, self.drawn.response).runs_away else self.drawn


@dataclass(frozen=True)
class _Candidate:
    settings: Settings
    law: Law
    loops: list[Loop]
    costs: np.ndarray
    """Infinite where the loop is unstable."""

    @cached_property
    def robust(self) -> bool:
        factors = GAIN_MARGIN, 1 / GAIN_MARGIN
        changed = (loop.with_gain(factor) for loop in self.loops for factor in factors)
        return bool(np.isfinite(self.costs).all()) and all(loop.stable for loop in changed)


def tune_draft(draft: Draft, surrogates: np.ndarray) -> Tuning:
    """Return the cheapest settings that have the margin on all surrogates."""
    task = draft.task
    plants = [_Surrogate.of(each, draft) for each in task.steerable(surrogates)]
    candidates = _candidates(draft, _NOISE_MODELS, draft.short_memory, plants)
    robust = _cheapest_robust(candidates)
    cheapest = min(candidates, key=_by_cost)
    if robust is None or robust.costs.mean() > _DEAR_MARGIN * cheapest.costs.mean():
        candidates += _candidates(draft, _QUIET_MODELS, draft.long_memory, plants)
        robust = _cheapest_robust(candidates)
    chosen = robust or cheapest
    ideal = min(candidate.costs[0] for candidate in candidates)
    on_model = chosen.loops[0]
    return Tuning(
        settings=chosen.settings,
        rate=_rate(draft, chosen.settings),
        robust=robust is not None,
        regret=np.inf if robust is None else float(robust.costs.mean() / ideal),
        margins=Margins.of(on_model, draft.horizon) if on_model.stable else None,
        spectral_radius=loop_radius(chosen.law, plants[0].under(on_model.law).coefficients),
    )


def _candidates(
    draft: Draft, noise_models: list[tuple[float, float]], memory: int, plants: list[_Surrogate]
) -> list[_Candidate]:
    candidates = []
    for load, drift in noise_models:
        candidates += _ever_calmer(draft, Settings(load, drift, memory, draft.task.effort), plants)
    return candidates


def _by_cost(candidate: _Candidate) -> tuple[int, float]:
    return int(np.isinf(candidate.costs).sum()), candidate.costs.mean()


def _cheapest_robust(candidates: list[_Candidate]) -> _Candidate | None:
    return next((each for each in sorted(candidates, key=_by_cost) if each.robust), None)


def _rate(draft: Draft, settings: Settings) -> float:
    p = len(draft.task.output_names)
    predictors = draft.one_step(settings), draft.model.predictor
    corrected, plain = (checked_prediction(each).gain[:, -p:] for each in predictors)
    return float(np.trace(corrected - plain) / p)


def _ever_calmer(draft: Draft, first: Settings, plants: list[_Surrogate]) -> list[_Candidate]:
    """Raise the move weight until the loops have the margin and the cost no longer falls."""
    forecast = Forecast.of(draft, first)
    candidates: list[_Candidate] = []
    for factor in _MOVE_FACTORS:
        settings = first._replace(move=factor * first.move)
        law = Law.of(draft, forecast, settings.move)
        response = over_frequency(law.coefficients)
        loops = [Loop(response, plant.under(response).response) for plant in plants]
        costs = np.array([expected_cost(draft, law, loop) for loop in loops])
        if candidates and costs.mean() > candidates[-1].costs.mean() and candidates[-1].robust:
            break
        candidates.append(_Candidate(settings, law, loops, costs))
    return candidates


def expected_cost(draft: Draft, law: Law, loop: Loop) -> float:
    """Return what a step of one setpoint, a step of one load and the noise cost, by Parseval.

    The cost is the user's: weighted squared errors, and `effort` times the squared moves.
    """
    if not loop.stable:
        return np.inf
    task = draft.task
    m = loop.inputs
    from_law, from_plant = np.split(np.linalg.inv(loop.equations), [m], axis=2)
    errors = from_law @ law.of_setpoint - np.eye(*from_plant.shape[1:], k=-m)
    of_setpoints = np.mean(np.abs(errors[..., task.tracked]) ** 2, axis=2)
    loads = _LOAD * draft.load_weights
    of_loads = np.mean(np.abs(from_plant @ loop.plant[..., :m] * loads) ** 2, axis=2)
    # The next sample's noise is beyond any controller, and would only dilute comparisons.
    noise = draft.model.noise / task.standard.y_spread
    of_noise = np.abs(from_plant - np.eye(*from_plant.shape[1:], k=-m)) ** 2 @ noise**2

    differencing = np.abs(1 - np.exp(-1j * FREQUENCIES))[:, None] ** 2
    step = 1 / (differencing + _SAMPLES**-2.0)  # It fades, so that an offset has a finite cost.
    power = (of_setpoints + of_loads) * step + _SAMPLES * of_noise
    of_moves = task.effort * np.sum(differencing * power[:, :m], axis=1)
    of_errors = power[:, m:] @ task.tracking_weights
    return float(np.trapezoid(of_moves + of_errors, FREQUENCIES) / np.pi)
