"""What the predictors that are built on another predictor have in common."""

import abc

import equinox as eqx

from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Predictor, Sizes


class Derived(Predictor):
    """A predictor with the channels and the data of an inner one, and its own lag and horizon."""

    @property
    @abc.abstractmethod
    def inner(self) -> Predictor:
        """The predictor that this one is built on."""

    @property
    def sizes(self) -> Sizes:
        return self.inner.sizes._replace(lag=self.lag, horizon=self.horizon)

    def logged(self) -> tuple[Trajectory, ...]:
        return self.inner.logged()

    @property
    def excitation_needed(self) -> int:
        return self.inner.excitation_needed

    @property
    def has_offset(self) -> bool:
        return self.inner.has_offset

    @property
    def rests_anywhere(self) -> bool:
        return self.inner.rests_anywhere


class Wrapper(Derived):
    """A predictor around one that the user gives."""

    predictor: Predictor
    lag: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)

    def __init__(self, predictor: Predictor) -> None:
        if not isinstance(predictor, Predictor) or not predictor.wrappable:
            raise ValueError(
                f"{type(self).__name__} needs a predictor with a fixed quadratic regulariser, "
                f"such as SPC or RobustHankel, but got {type(predictor).__name__}."
            )
        self.predictor = predictor
        self.lag = predictor.lag
        self.horizon = predictor.horizon

    @property
    def inner(self) -> Predictor:
        return self.predictor
