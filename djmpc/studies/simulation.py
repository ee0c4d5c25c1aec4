"""Run a plant: open loop to record data, and in closed loop."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from djmpc.arrays import Values, as_count, as_finite, is_concrete
from djmpc.compilation import is_tracing, nested_jit
from djmpc.controllers.interface import Controller, StepInfo
from djmpc.controllers.mpc import MPC
from djmpc.controllers.strictness import nan_if_mostly_failed
from djmpc.data.trajectory import Trajectory, as_signal, default_names
from djmpc.operations import varying_alike
from djmpc.plants.interface import Plant
from djmpc.plants.noise import Draws, Noise, as_noise, disturbed_step, draw
from djmpc.problem.reference import Reference
from djmpc.studies.mistakes import require_loop, require_plant
from djmpc.studies.present import (
    has_foreign_class,
    present_controller,
    present_jit,
    present_plant,
    trusted_if_own,
)
from djmpc.studies.run import Run


def record(
    plant: Plant,
    u: Values,
    *,
    x0: Values | None = None,
    noise: Noise | Values | None = None,
    key: PRNGKeyArray | None = None,
) -> Trajectory:
    """Apply the inputs `u`, `(N, m)`, to `plant` and return them with the measured outputs.

    The other arguments are as for `simulate`.
    """
    require_plant(plant, following=[u], usage="record(plant, u)")
    u = as_signal(as_finite(u, "u"), "u")
    if u.shape[1] != plant.inputs:
        raise ValueError(
            f"u has shape {u.shape}, but the plant has {plant.inputs} inputs. "
            "Time is the first axis."
        )
    x0 = None if x0 is None else as_finite(x0, "x0")
    plant, x0 = present_plant(plant, x0, u.dtype)
    return Trajectory(u, _record(_given_noise(noise), plant, x0, u, key))


def _given_noise(noise: Noise | Values | None) -> Noise | Array | None:
    """Convert the argument `noise`. A masked entry becomes NaN: that measurement is lost."""
    if isinstance(noise, np.ma.MaskedArray):
        noise = np.where(np.ma.getmaskarray(noise), np.nan, noise.data)
    return as_noise(noise)


@present_jit
def _record(
    noise: Any, plant: Plant, x0: Array | None, u: Array, key: PRNGKeyArray | None
) -> Array:
    x = plant.initial_state(x0).astype(u.dtype)
    draws = draw(noise, plant, len(u), key)
    _, measured = _open_loop(plant, x, u, draws)
    return measured


def simulate(
    plant: Plant,
    controller: Controller,
    reference: Reference,
    *,
    steps: int,
    x0: Values | None = None,
    past: Trajectory | None = None,
    noise: Noise | Values | None = None,
    key: PRNGKeyArray | None = None,
) -> Run:
    """Close the loop for `steps` samples, as one `scan` that `jit`, `vmap` and `grad` accept.

    Parameters
    ----------
    reference
        A setpoint, or time-varying from the first controlled sample on.
    x0
        The plant's state, zero by default.
    past
        The controller's first window. With it, `x0` is the state at the first controlled sample.
        Without, the plant first runs from `x0` with zero input until the window is full.
    noise
        A noise model, which needs `key`, or a `(steps, p)` array added to the measurements. NaN in
        it makes a reading missing.
        A masked entry counts as NaN.
    """
    require_loop(plant, controller, reference)
    steps = as_count(steps, "steps")
    _require_compatible(plant, controller)
    x0 = None if x0 is None else as_finite(x0, "x0")
    noise = _given_noise(noise)
    dtype = _precision(plant, controller)
    plant, x0 = present_plant(plant, x0, dtype)
    controller = present_controller(controller)
    in_one_piece = is_tracing() and type(controller) is MPC
    if in_one_piece and not has_foreign_class((controller, noise)):
        return _simulate_inline(plant, controller, reference, x0, past, noise, key, steps, dtype)
    return _simulate(plant, controller, reference, x0, past, noise, key, steps, dtype)


def _simulate(
    plant: Plant,
    controller: Controller,
    reference: Reference,
    x0: Array | None,
    past: Trajectory | None,
    noise: Noise | Array | None,
    key: PRNGKeyArray | None,
    steps: int,
    dtype: Any,
) -> Run:
    filling = controller.sizes.lag if past is None else 0
    x, window, draws = _start(noise, plant, x0, key, filling, steps, dtype)
    state = controller.init(window if past is None else past, reference)
    return _closed_loop(controller, plant, state, reference, x, draws, steps)


# A repeated study traces one call with few arrays much faster than four with a whole state.
# Inlined, they stay apart for hoisting. Other controllers may need concrete values in `init`.
_simulate_inline = nested_jit(_simulate, inline=True)


def _require_compatible(plant: Plant, controller: Controller) -> None:
    sizes = controller.sizes
    if (plant.inputs, plant.outputs) != (sizes.inputs, sizes.outputs):
        raise ValueError(
            f"The plant has {plant.inputs} inputs and {plant.outputs} outputs, "
            f"but the controller has {sizes.inputs} and {sizes.outputs}. "
            "Build it from this plant's data."
        )
    feedthrough = getattr(plant, "D", 0)
    if controller.senses and is_concrete(feedthrough) and np.any(np.asarray(feedthrough)):
        raise ValueError(
            f"{type(controller).__name__} reads the output before it acts, so D must be zero."
        )


@present_jit
def _start(
    noise: Any,
    plant: Plant,
    x0: Array | None,
    key: PRNGKeyArray | None,
    filling: int,
    steps: int,
    dtype: Any,
) -> tuple[Array, Any, Draws]:
    """Draw the noise, and run the plant at rest for `filling` samples."""
    x = plant.initial_state(x0).astype(dtype)
    if not filling:
        return x, None, draw(noise, plant, steps, key)
    draws, filling_draws = _draw_with_filling(noise, plant, steps, filling, key)
    at_rest = jnp.zeros((filling, plant.inputs), dtype)
    x, measured = _open_loop(plant, x, at_rest, filling_draws)
    window = Trajectory(at_rest, measured, input_names=default_names("u", plant.inputs))
    return x, window, draws


def _draw_with_filling(
    noise: Any, plant: Plant, steps: int, filling: int, key: PRNGKeyArray | None
) -> tuple[Draws, Draws]:
    """Return the noise of the run, and that of the samples that fill the window before it."""
    if not isinstance(noise, Noise):
        return draw(noise, plant, steps, key), (None, None)
    draws = draw(noise, plant, steps + filling, key)
    # The filling's noise is drawn last, so that a given `past` leaves the run's noise alone.
    of_filling = jax.tree.map(lambda values: values[steps:], draws)
    of_run = jax.tree.map(lambda values: values[:steps], draws)
    return of_run, of_filling


def _precision(plant: Plant, controller: Controller) -> Any:
    """The plant's own floating-point type, or the controller's if it holds no array."""
    for source in (plant, controller):
        for leaf in jax.tree.leaves(source):
            if eqx.is_inexact_array(leaf):
                return leaf.dtype
    return float


def _open_loop(plant: Plant, x: Array, u: Array, draws: Draws) -> tuple[Array, Array]:
    """Apply the inputs `u`. Return the last state and the measured outputs."""

    def sample(x: Array, given: tuple[Array, Draws]) -> tuple[Array, Array]:
        x, _, measured = disturbed_step(plant, x, *given)
        return x, measured

    return lax.scan(sample, x, (u, draws))


_Carry = tuple[Array, Any]
"""The plant's state and the controller's."""


class _Sample(NamedTuple):
    """What one step of a closed loop leaves on record."""

    u: Array
    y: Array
    y_measured: Array
    info: StepInfo


@present_jit
def _closed_loop(
    controller: Controller,
    plant: Plant,
    state: Any,
    reference: Reference,
    x: Array,
    draws: Draws,
    steps: int,
) -> Run:
    sizes = controller.sizes

    def sample(carry: _Carry, given: tuple[Array, Draws]) -> tuple[_Carry, _Sample]:
        x, state = carry
        step, draws = given
        if controller.senses:
            _, _, present = disturbed_step(plant, x, jnp.zeros(sizes.inputs), draws)
            state = controller.sense(state, present)
        u, state, info = controller.step(state, reference.at(step, sizes))
        x, y, measured = disturbed_step(plant, x, u, draws)
        state = controller.observe(state, u, measured)
        measured = jnp.where(controller.missing(state), jnp.nan, measured)
        return (x, state), _Sample(u=u, y=y, y_measured=measured, info=info)

    times = jnp.arange(steps)
    state = trusted_if_own(controller, state)
    x, state, *_ = varying_alike((x, state, draws, reference, eqx.filter(plant, eqx.is_array)))
    _, samples = lax.scan(sample, (x, state), (times, draws))
    u_wanted, y_wanted = jax.vmap(lambda step: reference.at(step, sizes).rows(sizes, 1))(times)
    signals = samples.u, samples.y, samples.y_measured
    u, y, y_measured = nan_if_mostly_failed(signals, samples.info.status)
    return Run(
        u=u,
        y=y,
        y_measured=y_measured,
        status=samples.info.status,
        iterations=samples.info.iterations,
        violation=samples.info.violation,
        u_reference=u_wanted[:, 0].astype(samples.u.dtype),
        y_reference=y_wanted[:, 0].astype(samples.y.dtype),
        details=samples.info.details,
    )
