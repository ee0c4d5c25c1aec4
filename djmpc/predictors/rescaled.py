"""A predictor that works on standardised signals, seen in the plant's own units."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, as_finite, per_channel
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.derived import Wrapper
from djmpc.predictors.interface import Prediction, Predictor, Sizes
from djmpc.solvers.reduction import Consistency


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
        return tuple(self._in_plant_units(item) for item in self.predictor.logged())

    @property
    def has_offset(self) -> bool:
        return True

    def prediction(self) -> Prediction:
        inner = self.predictor.prediction()
        dtype = inner.gain.dtype
        r_centre, y_centre = _tiled(self.centre.astype(dtype), self.sizes)
        r_scale, y_scale = _tiled(self.scale.astype(dtype), self.sizes)
        # The constant in r carries the shift, so that standardising is linear in r.
        per_unit = jnp.insert(1 / r_scale, 0, 1)
        standardise = jnp.diag(per_unit).at[1:, 0].set(-r_centre / r_scale)
        centred_gain = y_scale[:, None] * (inner.gain @ standardise)
        return Prediction.of(
            centred_gain.at[:, 0].add(y_centre),
            inner.status,
            spread=y_scale[:, None] * inner.spread,
            penalty=inner.penalty @ standardise,
            window=Consistency(
                inner.window.residual @ standardise, inner.window.size * jnp.abs(per_unit)
            ),
        )

    def _in_plant_units(self, experiment: Trajectory) -> Trajectory:
        m = self.sizes.inputs
        u = self.centre[None, :m] + self.scale[None, :m] * experiment.u
        y = self.centre[None, m:] + self.scale[None, m:] * experiment.y
        return eqx.tree_at(lambda item: (item.u, item.y), experiment, (u, y))


def _tiled(values: Array, sizes: Sizes) -> tuple[Array, Array]:
    """Repeat a value a channel along r, without its constant, and along the future outputs."""
    return values[sizes.regressor_channels], jnp.tile(values[sizes.inputs :], sizes.horizon)
