"""A record in standard units, in which float has the same range and digits for any plant.

Units are powers of two, so the conversion itself rounds nothing.
"""

import dataclasses
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from djmpc.controllers.filtering import Filter
from djmpc.controllers.record import Record
from djmpc.controllers.rules import Rules
from djmpc.controllers.sensors import largest_reading
from djmpc.predictors.interface import Sizes
from djmpc.problem.units import Frame
from djmpc.solvers.reduction import Consistency

T = TypeVar("T")


class Conversion(NamedTuple):
    """A standard value is (value - centre) / unit. Both have an entry for each one of θ."""

    centre: np.ndarray
    unit: np.ndarray
    sizes: Sizes

    @classmethod
    def of(cls, frame: Frame, sizes: Sizes, *, centred: bool) -> Self:
        """Take the operating point for the centre, or else leave that to the record."""
        shift = np.asarray(frame.parameter_shift, float)
        unit = power_of_two(frame.spread[frame.variables :])
        return cls(shift if centred else np.zeros_like(shift), unit, sizes)

    @classmethod
    def none(cls, record: Record) -> Self:
        """Return the conversion for a record in the user's units."""
        return cls(np.zeros(len(record.shift)), np.ones(len(record.shift)), record.sizes)

    @property
    def u(self) -> Self:
        """The conversion of one sample of the inputs."""
        return self.take(1 + np.arange(self.sizes.inputs))

    @property
    def y(self) -> Self:
        """The conversion of one sample of the outputs."""
        return self.take(1 + self.sizes.lag * self.sizes.inputs + np.arange(self.sizes.outputs))

    @property
    def price(self) -> Self:
        """The conversion of one sample's prices, which end θ. Only for a cost that takes some."""
        return self.take(np.arange(-self.sizes.inputs, 0))

    def with_prices(self, usual_cost: float) -> Self:
        """Give each price the unit at which its input's usual move costs this much."""
        prices = np.tile(power_of_two(usual_cost) / self.u.unit, self.sizes.horizon)
        return self._replace(unit=np.append(self.unit[: -len(prices)], prices))

    @property
    def channels(self) -> Self:
        """The conversion of one sample of both."""
        centre = np.append(self.u.centre, self.y.centre)
        return self._replace(centre=centre, unit=np.append(self.u.unit, self.y.unit))

    def take(self, entries: np.ndarray) -> Self:
        """Return the conversion of these entries."""
        return self._replace(centre=self.centre[entries], unit=self.unit[entries])

    def standardised(self, values: Any) -> np.ndarray:
        """Convert from the user's units, along the last axis."""
        return (np.asarray(values, float) - self.centre) / self.unit

    def restored(self, values: Any) -> np.ndarray:
        """Convert back to the user's units."""
        return self.centre + self.unit * np.asarray(values, float)

    def planned(self, of_theta: Any) -> np.ndarray:
        """Convert a plan's inputs, given as rows on θ less its operating point."""
        inputs = self.u.take(np.arange(np.shape(of_theta)[-2]) % self.sizes.inputs)
        converted = np.asarray(of_theta, float) * self.unit
        converted[..., 0] -= inputs.centre
        return converted / inputs.unit[:, None]

    def conditions(self, conditions: Consistency) -> Consistency:
        """Convert conditions on θ less its operating point. They may be scaled at will."""
        size = np.asarray(conditions.size, float) * self.unit
        residual = np.asarray(conditions.residual, float) * self.unit
        scale = power_of_two(size.max())
        return Consistency(jnp.asarray(residual / scale), jnp.asarray(size / scale))


class StandardLaw(NamedTuple):
    """A record that works between standard signals."""

    record: Record
    start: Any
    """The solver's cold start."""
    conversion: Conversion


def power_of_two(size: Any) -> np.ndarray:
    """Return the nearest power of two, or one for zero."""
    size = np.asarray(size, float)
    return 2 ** np.round(np.log2(np.where(size > 0, size, 1)))


def in_precision(tree: T, dtype: DTypeLike) -> T:
    """Round all floating-point arrays. Those beyond the range become infinite."""

    def cast(leaf: Any) -> Any:
        return jnp.asarray(leaf).astype(dtype) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(cast, tree)


def standard_record(record: Record, conversion: Conversion, dtype: DTypeLike) -> Record:
    """Return the record in standard units, but for its solver. Readings must fit `dtype`."""
    return dataclasses.replace(
        record,
        filter=_standard_filter(record.filter, conversion),
        shift=jnp.asarray(conversion.standardised(record.shift)),
        window=conversion.conditions(record.window),
        rules=_standard_rules(record.rules, conversion, largest_reading(dtype)),
    )


def _standard_filter(filter: Filter, conversion: Conversion) -> Filter:
    m, p, lag, _ = conversion.sizes
    known = conversion.take(np.r_[: 1 + lag * (m + p), 1 : 1 + m])
    gain = np.asarray(filter.gain, float)
    converted = gain * known.unit
    converted[:, 0] += gain @ known.centre - conversion.y.centre
    return Filter(jnp.asarray(converted / conversion.y.unit[:, None]), filter.averaging)


def _standard_rules(rules: Rules, conversion: Conversion, largest: float) -> Rules:
    channels = conversion.channels
    centre, reach = np.asarray(rules.sensors.usual, float)
    sensors = dataclasses.replace(
        rules.sensors,
        possible=np.clip(channels.standardised(rules.sensors.possible), -largest, largest),
        usual=np.stack([channels.standardised(centre), reach / channels.unit]),
    )
    return dataclasses.replace(
        rules,
        input_range=conversion.u.standardised(rules.input_range),
        rate_range=np.asarray(rules.rate_range, float) / conversion.u.unit,
        travel=np.asarray(rules.travel, float) / conversion.u.unit,
        sensors=sensors,
    )
