"""A predictor that works on standardised signals, seen in the plant's own units."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, all_finite, as_finite, per_channel
from djmpc.data.packing import by_sample
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.derived import Wrapper
from djmpc.predictors.interface import Prediction, Predictor
from djmpc.solvers.reduction import Consistency
from djmpc.status import Status, first_failure, require


class Rescaled(Wrapper):
    """Wraps a predictor of (signal - centre) / scale, whose weights then do not depend on units.

    `centre` and `scale` have an entry for each input, then for each output.
    """

    centre: Array
    scale: Array

    def __init__(self, predictor: Predictor, centre: Values, scale: Values) -> None:
        super().__init__(predictor)
        channels = predictor.sizes.inputs + predictor.sizes.outputs
        self.centre = per_channel(as_finite(centre, "centre"), channels, "centre")
        self.scale = per_channel(as_finite(scale, "scale"), channels, "scale")

    def logged(self) -> tuple[Trajectory, ...]:
        return by_sample(self._in_plant_units, self.predictor.logged())

    @property
    def has_offset(self) -> bool:
        return True

    @property
    def shortest_past(self) -> int:
        return self.predictor.shortest_past

    def prediction(self) -> Prediction:
        inner = self.predictor.prediction()
        dtype = inner.gain.dtype
        valid = all_finite((self.centre, self.scale)) & jnp.all(self.scale != 0)
        centre = jnp.where(valid, self.centre, 0).astype(dtype)
        scale = jnp.where(valid, self.scale, 1).astype(dtype)
        if inner.centre is not None:
            centre += scale * inner.centre
        per_unit = jnp.insert(1 / scale[self.sizes.regressor_channels], 0, 1)[None]
        y_scale = jnp.tile(scale[self.sizes.inputs :], self.horizon)[:, None]
        return Prediction.of(
            y_scale * inner.gain * per_unit,
            first_failure(require(valid, Status.not_finite), inner.status),
            spread=y_scale * inner.spread,
            penalty=inner.penalty * per_unit,
            window=Consistency(
                inner.window.residual * per_unit, inner.window.size * jnp.abs(per_unit[0])
            ),
            centre=centre,
        )

    def _in_plant_units(self, experiment: Trajectory) -> Trajectory:
        m = self.sizes.inputs
        u = self.centre[None, :m] + self.scale[None, :m] * experiment.u
        y = self.centre[None, m:] + self.scale[None, m:] * experiment.y
        return eqx.tree_at(lambda item: (item.u, item.y), experiment, (u, y))
