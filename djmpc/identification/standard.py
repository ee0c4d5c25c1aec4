"""A `Scaling` for the work that runs offline, in NumPy and float64."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from djmpc.data.scaling import Scaling
from djmpc.data.trajectory import Trajectory
from djmpc.identification.arx import regression_rows
from djmpc.identification.one_step import OneStep, stage_channels

USE_FLOAT64 = 'Use float64, by jax.config.update("jax_enable_x64", True).'
_SUSPECT = 1e-4
"""From this share of a noise bound on, rounding may be why data contradict it."""


class Standard(NamedTuple):
    """The standard signals (signal - centre) / spread, which are the same in any units."""

    centre: np.ndarray
    """Of the inputs and then the outputs. Zero for a linear model, whose origin must stay."""
    spread: np.ndarray
    inputs: int
    rounding: float
    """The largest share of a spread that was lost in storing a signal."""
    single: bool
    """Whether the signals are in float32."""

    @classmethod
    def of(cls, scaling: Scaling, inputs: int, *, centred: bool) -> Self:
        """Take the scaling of the inputs and then the outputs."""
        centre = np.asarray(scaling.centre, float)
        dtype = scaling.centre.dtype
        return cls(
            centre=centre if centred else np.zeros_like(centre),
            spread=np.asarray(scaling.spread, float),
            inputs=inputs,
            rounding=float(scaling.resolution) + float(np.finfo(dtype).eps),
            single=dtype == np.float32,
        )

    @classmethod
    def of_logs(cls, logs: Sequence[Trajectory], *, centred: bool) -> Self:
        """Take the scaling of these experiments."""
        dtype = np.result_type(*{signal.dtype for signal in jax.tree.leaves(logs)})
        return cls.of(Scaling.of_logs(logs, dtype), logs[0].u.shape[1], centred=centred)

    @property
    def y_spread(self) -> np.ndarray:
        """The unit of an output's noise or error."""
        return self.spread[self.inputs :]

    @property
    def outputs(self) -> Self:
        """The standard of the outputs alone."""
        return self.take(slice(self.inputs, None))

    def take(self, channels: Any) -> Self:
        """Return the standard of a vector whose entries are values of these channels."""
        return self._replace(centre=self.centre[channels], spread=self.spread[channels])

    def stage(self, lag: int) -> Self:
        """Return the standard of a stage (ξ, u, y)."""
        return self.take(stage_channels(self.inputs, len(self.y_spread), lag))

    def window(self, lag: int) -> Self:
        """Return the standard of the extended state ξ."""
        return self.stage(lag).take(slice(lag * len(self.spread)))

    def standardised(self, values: Any) -> np.ndarray:
        """Convert from the user's units. The last axis runs over the channels."""
        return (np.asarray(values, float) - self.centre) / self.spread

    def restored(self, values: np.ndarray) -> np.ndarray:
        """Convert back to the user's units."""
        return self.centre + self.spread * values

    def regression_rows(
        self, logs: Sequence[Trajectory], lag: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard (ξ, u) and y of each sample that has a full window before it."""
        stages = self.stage(lag).standardised(np.hstack(regression_rows(logs, lag)))
        known, outputs = np.split(stages, [-len(self.y_spread)], axis=1)
        return known, outputs

    def model(self, model: OneStep) -> OneStep:
        """Return the same model between standard signals."""
        known = self.stage(model.sizes.lag).take(slice(-model.sizes.outputs))
        return OneStep(
            theta=model.theta * known.spread / self.y_spread[:, None],
            offset=self.outputs.standardised(model.theta @ known.centre + model.offset),
            sizes=model.sizes,
        )

    @contextmanager
    def checking(self, bound: np.ndarray) -> Iterator[None]:
        """Let a refusal of this bound on the outputs' noise say when rounding may be its cause."""
        share = np.max(self.rounding * self.y_spread / bound)
        try:
            yield
        except ValueError as error:
            if not self.single or share < _SUSPECT:
                raise
            doubt = f"Or rounding is the cause: in float32 it is {share:.2g} times the bound."
            raise ValueError(f"{error} {doubt} {USE_FLOAT64}") from None
