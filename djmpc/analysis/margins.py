"""Gain and delay margins at one input of the plant, while the other loops stay closed.

All take the response M from a load on that input to the controller's answer on it. With the loop
gain L it is -L / (1 + L), and a factor 1 + δ on the input puts a pole on the circle where δ M = 1.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.analysis.frequency import best_crossing, peak_gain, transfer
from djmpc.analysis.minimal import System
from djmpc.arrays import nonzero


def gain_margin(system: System, grid: Float[Array, " f"]) -> Float[Array, " 2"]:
    """Return the factors, below and above one, between which the loop stays stable."""
    if len(system.D) > 1:
        return _safe_gains(system, grid)
    ends = jnp.stack([transfer(system, end)[0, 0].real for end in (grid[0], grid[-1])])

    def furthest(sign: int) -> Array:
        within, found = best_crossing(system, grid, jnp.imag, lambda M, _: sign * M.real)
        return jnp.maximum(jnp.where(found, within, 0), jnp.max(sign * ends))

    lower = 1 - 1 / jnp.maximum(furthest(-1), 1)
    return jnp.stack([lower, 1 + _inverse(furthest(1))])


def delay_margin(system: System, grid: Float[Array, " f"]) -> Float[Array, ""]:
    """Return the least added delay, in samples, that makes the loop unstable."""
    if len(system.D) > 1:
        return _safe_delay(system, grid)

    def level(M: Array) -> Array:
        return M.real + 0.5  # Zero where |L| = 1.

    def urgency(M: Array, frequency: Array) -> Array:
        phase_margin = jnp.angle(M / (1 + M)) % (2 * np.pi)
        return frequency / nonzero(phase_margin)

    most_urgent, found = best_crossing(system, grid, level, urgency)
    # If |L| is above one at the highest frequency, one sample of delay changes its sign there.
    flips = level(transfer(system, grid[-1])[0, 0]) < 0
    return _inverse(jnp.maximum(jnp.where(found, most_urgent, 0), flips))


def _safe_gains(system: System, grid: Array) -> Float[Array, " 2"]:
    """A loop with several steps a solve varies in time. The small-gain theorem still holds."""
    centred = system._replace(D=system.D + jnp.eye(len(system.D), dtype=system.D.dtype) / 2)
    peak = peak_gain(centred, grid)
    lower = jnp.maximum(2 * peak - 1, 0) / (2 * peak + 1)
    return jnp.stack([lower, _inverse(lower)])


def _safe_delay(system: System, grid: Array) -> Float[Array, ""]:
    """A delay of τ changes a signal by at most τ π / 2 times its moves."""
    A, B, C, D = system
    steps = len(D)
    moves = jnp.eye(steps, dtype=A.dtype) - jnp.eye(steps, k=-1, dtype=A.dtype)
    # One more state holds the last sample before the solve.
    of_moves = System(
        A=jnp.pad(jnp.vstack([A, C[-1:]]), ((0, 0), (0, 1))),
        B=jnp.vstack([B, D[-1:]]),
        C=jnp.hstack([moves @ C, -np.eye(steps, 1, dtype=A.dtype)]),
        D=moves @ D,
    )
    return _inverse(np.pi / 2 * peak_gain(of_moves, grid))


def _inverse(value: Array) -> Array:
    """Return 1 / value, or inf with a zero derivative unless that is positive beyond rounding."""
    positive = value > jnp.finfo(value.dtype).eps
    return jnp.where(positive, 1 / jnp.where(positive, value, 1), jnp.inf)
