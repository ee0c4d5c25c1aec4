"""Search a frequency response for its peak, or for where it crosses a line.

The search has no derivative. The frequency that it finds is evaluated again with one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import schur
from jaxtyping import Array, Bool, Complex, Float

from djmpc.analysis.minimal import System
from djmpc.analysis.modes import Modes, circle_width
from djmpc.arrays import nonzero
from djmpc.operations import with_value
from djmpc.solvers.batching import one_at_a_time
from djmpc.solvers.linalg import svd

_GEOMETRIC_POINTS = 80
_EVEN_POINTS = 48
"""And two more for each state, since a dead time turns the phase quickly."""
_PHASES = np.linspace(-1.2, 1.2, 5)
"""Around each pole the grid has the frequencies at which its phase is about these."""
_CANDIDATES = 4
"""The places on the grid that are looked at more closely."""
_ZOOM_POINTS = 13
_ZOOMS = 8
_BISECTIONS = 30
_SQUARINGS = 10

_schur = one_at_a_time(lambda A: tuple(schur(A, output="complex")))
_solve = one_at_a_time(jnp.linalg.solve)


class Response(NamedTuple):
    """A system with a triangular state matrix, which many frequencies can share."""

    triangular: System

    @classmethod
    def of(cls, system: System) -> "Response":
        """Take the Schur form."""
        A, B, C, D = lax.stop_gradient(system)
        T, Z = _schur(A)
        return cls(System(T, Z.conj().T @ B, C @ Z, D))

    def at(self, frequencies: Float[Array, " f"]) -> Complex[Array, "f outputs inputs"]:
        """Return the transfer matrix at each frequency, in radians a step."""
        T, B, C, D = self.triangular
        z = jnp.exp(1j * frequencies)[:, None]
        n, inputs = B.shape

        def substitute(done: Array, states: Array) -> Array:
            row = n - 1 - done
            drive = B[row][None] + jnp.tensordot(T[row], states, axes=1)
            return states.at[row].set(drive / (z - T[row, row]))

        states = lax.fori_loop(0, n, substitute, jnp.zeros((n, len(z), inputs), T.dtype))
        return jnp.einsum("on,nfi->foi", C, states) + D[None]

    def gains(self, frequencies: Float[Array, " f"]) -> Float[Array, " f"]:
        """Return the largest singular value at each frequency."""
        return _largest_singular_values(self.at(frequencies))


def frequency_grid(modes: Modes) -> Float[Array, " f"]:
    """Return rising frequencies up to π, close together wherever a pole is near the circle.

    The first stands for zero, where a mode that no output sees may have its pole.
    """
    poles = modes.poles
    dtype = poles.real.dtype
    slowest = jnp.maximum(1 - modes.output_radius, circle_width(dtype))
    lowest = jnp.finfo(dtype).eps ** (1 / 3) * slowest
    geometric = jnp.geomspace(slowest / 30, np.pi, _GEOMETRIC_POINTS, endpoint=False, dtype=dtype)
    even = np.linspace(0, np.pi, _EVEN_POINTS + 2 * len(poles), dtype=dtype)

    # Equal poles get different points, so that neighbours on the grid are apart.
    stagger = np.random.default_rng(0).uniform(-0.3, 0.3, (len(poles), 1))
    offsets = np.tan(_PHASES[None] + stagger).astype(dtype)
    near_poles = jnp.angle(poles)[:, None] + jnp.abs(1 - jnp.abs(poles))[:, None] * offsets
    folded = jnp.abs(jnp.angle(jnp.exp(1j * near_poles.ravel())))
    return jnp.sort(jnp.maximum(jnp.concatenate([geometric, even, folded]), lowest))


def transfer(system: System, frequency: Float[Array, ""]) -> Complex[Array, "outputs inputs"]:
    """Return the transfer matrix at one frequency, with its derivative."""
    A, B, C, D = system
    matrix = jnp.exp(1j * frequency) * jnp.eye(len(A), dtype=A.dtype) - A
    fixed = lax.stop_gradient(matrix)
    states = lax.custom_linear_solve(
        lambda x: matrix @ x,
        B.astype(matrix.dtype),
        solve=lambda _, b: _solve(fixed, b),
        transpose_solve=lambda _, b: _solve(fixed.T, b),
    )
    return C @ states + D


def peak_gain(system: System, grid: Float[Array, " f"]) -> Float[Array, ""]:
    """Return the largest singular value over frequency."""
    matrix = transfer(system, _peak_frequency(Response.of(system), grid))
    U, _, Vh = svd(lax.stop_gradient(matrix))
    return jnp.real(U[:, 0].conj() @ matrix @ Vh[0].conj())


def _peak_frequency(response: Response, grid: Array) -> Float[Array, ""]:
    """Close in on each of the highest local maxima on the grid, and return the best."""
    gains = response.gains(grid)
    beside = jnp.pad(gains, 1)
    is_summit = (gains >= beside[:-2]) & (gains >= beside[2:])
    _, places = lax.top_k(jnp.where(is_summit, gains, 0), _CANDIDATES)
    neighbour = functools.partial(jnp.take, grid, mode="clip")
    widths = jnp.maximum(neighbour(places + 2) - grid[places], grid[places] - neighbour(places - 2))
    offsets = jnp.linspace(-1, 1, _ZOOM_POINTS, dtype=grid.dtype)

    def zoom(centres: Array, width: Array) -> tuple[Array, Array]:
        tried = jnp.clip(centres[:, None] + jnp.outer(width, offsets), grid[0], grid[-1])
        found = response.gains(tried.ravel()).reshape(tried.shape)
        best = jnp.argmax(found, axis=1, keepdims=True)
        return jnp.take_along_axis(tried, best, axis=1)[:, 0], found.max(axis=1)

    narrowing = (offsets[1] - offsets[0]) ** jnp.arange(_ZOOMS, dtype=grid.dtype)
    centres, heights = lax.scan(zoom, grid[places], jnp.outer(narrowing, widths))
    return centres[jnp.argmax(heights[-1])]


def _largest_singular_values(matrices: Complex[Array, "f p q"]) -> Float[Array, " f"]:
    """Square the Gram matrices until their largest eigenvalue is all that is left.

    It needs no LAPACK call, of which a batch could deadlock.
    """
    if matrices.shape[1:] == (1, 1):
        return jnp.abs(matrices[:, 0, 0])
    size = nonzero(jnp.abs(matrices).max(axis=(1, 2), keepdims=True))
    gram = (matrices / size) @ (matrices / size).conj().mT

    def with_unit_trace(power: Array) -> Array:
        return power / nonzero(jnp.trace(power, axis1=1, axis2=2).real)[:, None, None]

    power = lax.fori_loop(
        0, _SQUARINGS, lambda _, power: with_unit_trace(power @ power), with_unit_trace(gram)
    )
    return size[:, 0, 0] * jnp.sqrt(jnp.sum(power * gram.conj(), axis=(1, 2)).real)


def best_crossing(
    system: System,
    grid: Float[Array, " f"],
    level: Callable[[Array], Array],
    score: Callable[[Array, Array], Array],
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """For one input and output, return the highest score among the zeros of `level`.

    `level` takes the response, and `score` that and the frequency. The flag says if there is one.
    """
    response = Response.of(system)

    def at(frequencies: Array) -> Array:
        return response.at(frequencies)[:, 0, 0]

    values = at(grid)
    above = level(values) > 0
    scores = score(values, grid)
    crosses = above[:-1] != above[1:]
    promise = jnp.where(crosses, jnp.maximum(scores[:-1], scores[1:]), -jnp.inf)
    _, places = lax.top_k(promise, _CANDIDATES)

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        as_at_low = (level(at(middle)) > 0) == above[places]
        return jnp.where(as_at_low, middle, low), jnp.where(as_at_low, high, middle)

    zeros, _ = lax.fori_loop(0, _BISECTIONS, bisect, (grid[places], grid[places + 1]))
    best = jnp.argmax(jnp.where(crosses[places], score(at(zeros), zeros), -jnp.inf))
    frequency = _following(system, zeros[best], level)
    return score(transfer(system, frequency)[0, 0], frequency), crosses.any()


def _following(system: System, zero: Array, level: Callable[[Array], Array]) -> Float[Array, ""]:
    """Give a zero of `level` the derivative with which it follows the system."""

    def level_at(frequency: Array) -> Array:
        return level(transfer(system, frequency)[0, 0])

    value, slope = jax.jvp(level_at, (zero,), (jnp.ones_like(zero),))
    slope = lax.stop_gradient(slope)
    return with_value(zero, -value / jnp.where(slope == 0, 1, slope))
