"""What a tuned controller's loop must be like in the long run."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.analysis.closed_loop import ClosedLoop, require_linear, unchecked_loop
from djmpc.analysis.modes import circle_width
from djmpc.arrays import as_positive
from djmpc.controllers.mpc import MPC
from djmpc.plants.linear import LinearPlant

Build = Callable[[Any], MPC | Sequence[MPC]]

_LEAST_ROOM = 1e-3
"""A radius is measured in the distance of its limit from one, or in this if that is less."""


class Requirements(eqx.Module):
    """Limits for `tune` on the figures of `closed_loop`, which must hold on every plant.

    The loop must be stable in any case.

    Parameters
    ----------
    plants
        A `LinearPlant` or several, of any orders. From a log, `surrogates` makes some.
    controller
        Builds the `MPC` from the parameters. It is not needed if they are one. It may return a list
        of like controllers, such as one for each of several logs.
    max_radius
        The largest spectral radius. With 1 - 1 / n, every mode falls to 37% within n samples.
    max_sensitivity
        The largest peak sensitivity. 2 is a usual choice: for one output, it means a gain margin
        of at least 2 and a phase margin of at least 29°.
    scaled
        Limit `scaled_peak_sensitivity` instead, as suits outputs in different units.
    """

    plants: LinearPlant
    """Stacked."""
    controller: Build | None
    max_radius: float = eqx.field(static=True)
    max_sensitivity: float | None = eqx.field(static=True)
    scaled: bool = eqx.field(static=True)

    def __init__(
        self,
        plants: LinearPlant | Sequence[LinearPlant],
        controller: Build | None = None,
        *,
        max_radius: float = 1.0,
        max_sensitivity: float | None = None,
        scaled: bool = False,
    ) -> None:
        if controller is not None and not callable(controller):
            raise ValueError("controller must be a function that builds an MPC from the params.")
        self.plants = _stacked(plants)
        self.controller = controller
        self.max_radius = float(as_positive(max_radius, "max_radius"))
        if self.max_radius > 1:
            raise ValueError(f"max_radius = {max_radius} allows an unstable loop. Give at most 1.")
        if max_sensitivity is not None:
            max_sensitivity = float(as_positive(max_sensitivity, "max_sensitivity"))
            if max_sensitivity <= 1:
                raise ValueError("Feedback makes the peak sensitivity exceed 1. Allow more.")
        self.max_sensitivity = max_sensitivity
        self.scaled = bool(scaled)

    def loops(self, params: Any) -> ClosedLoop:
        """Return the batch of loops that these parameters make with the plants."""
        if self.controller is None and not isinstance(params, MPC):
            raise ValueError(
                "The params are no MPC, so say how to build one: Requirements(plants, build)."
            )
        built = params if self.controller is None else self.controller(params)
        controllers = built if isinstance(built, Sequence) else [built]
        for controller in controllers:
            require_linear(controller, self.plants)
        on_each_plant = jax.vmap(unchecked_loop, in_axes=(None, 0))
        if len(controllers) == 1:
            return on_each_plant(controllers[0], self.plants)
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *controllers)
        return jax.vmap(on_each_plant, in_axes=(0, None))(stacked, self.plants)

    def excess(self, params: Any) -> tuple[Float[Array, ""], dict[str, Array]]:
        """Return how far the worst figure is beyond its limit, as a share, and the worst figures.

        An unstable loop has no peak, so there the radius shows the way back.
        """
        loops = self.loops(params)
        radius = loops.spectral_radius.max()
        limit = min(self.max_radius, 1 - 2 * circle_width(radius.dtype))
        excess = (radius - limit) / max(1 - limit, _LEAST_ROOM)
        if self.max_sensitivity is None:
            return excess, {"radius": radius}
        peak = (loops.scaled_peak_sensitivity if self.scaled else loops.peak_sensitivity).max()
        of_peak = 1 - self.max_sensitivity / peak
        excess = jnp.where(jnp.isfinite(peak), jnp.maximum(excess, of_peak), 1 + excess)
        return excess, {"radius": radius, "peak sensitivity": peak}


def _stacked(plants: Any) -> LinearPlant:
    """Give all plants one order, by states that do nothing, and stack them."""
    if isinstance(plants, LinearPlant) and plants.A.ndim == 3:
        return plants
    plants = list(plants) if isinstance(plants, Sequence) else [plants]
    if not plants or not all(isinstance(plant, LinearPlant) for plant in plants):
        raise ValueError(
            "plants must be a LinearPlant or a list of them, such as surrogates(data, key=key)."
        )
    if len({(plant.inputs, plant.outputs) for plant in plants}) > 1:
        raise ValueError("The plants differ in their numbers of inputs or outputs.")
    order = max(plant.states for plant in plants)

    def padded(plant: LinearPlant) -> LinearPlant:
        more = (0, order - plant.states)
        B = np.pad(plant.B, (more, (0, 0)))
        return LinearPlant(np.pad(plant.A, more), B, np.pad(plant.C, ((0, 0), more)), plant.D)

    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(padded, plants))
