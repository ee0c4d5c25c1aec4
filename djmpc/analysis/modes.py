"""The poles of a loop, and which of them any signal can excite and see."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Complex, Float

from djmpc.analysis.interconnection import Ports
from djmpc.analysis.minimal import System, faintest
from djmpc.arrays import finite_part, nonzero
from djmpc.operations import with_value
from djmpc.solvers.batching import one_at_a_time

_eigenvectors = one_at_a_time(lambda A: tuple(lax.linalg.eig(A)))
"""Return the eigenvalues, and the left and right eigenvectors as columns of length one."""


class Modes(NamedTuple):
    """The poles are those of the step from one solve to the next, and the radii per sample."""

    poles: Complex[Array, " n"]
    counted: Bool[Array, " n"]
    radius: Float[Array, ""]
    """Of the poles that count. It alone has a derivative."""
    output_radius: Float[Array, ""]
    """Of those that the outputs see. Redundant inputs may drift while the outputs settle."""

    @classmethod
    def of(cls, loop: System, ports: Ports, scale: Float[Array, " channels"]) -> "Modes":
        """Judge each mode by its residue, which does not depend on the state's coordinates."""
        A, B, C, _ = lax.stop_gradient(loop)
        poles, left, right = _eigenvectors(finite_part(A))
        overlap = jnp.sum(left.conj() * right, axis=0)

        def couples(outputs: Array, inputs: Array) -> Bool[Array, " n"]:
            seen = jnp.abs(outputs @ right).max(axis=0)
            excited = jnp.abs(left.conj().T @ inputs).max(axis=1)
            return seen * excited > faintest(A.dtype) * jnp.abs(overlap)

        references = B[:, 1 : 1 + len(scale)] * scale[None]
        outside = jnp.hstack([references, B[:, ports.load.ravel()], B[:, ports.noise.ravel()]])
        any_input = jnp.hstack([outside, B[:, ports.manual.ravel()]])
        # Rounding alone excites a mode that grows, and in time any signal shows it.
        grows = jnp.abs(poles) > 1 + circle_width(A.dtype)
        in_outputs = grows | couples(C[ports.y.ravel()], any_input)
        counted = in_outputs | couples(C[ports.u.ravel()], outside)

        moduli = jnp.abs(poles) ** (1 / ports.steps)
        slowest = jnp.argmax(jnp.where(counted, moduli, -1))
        radius = jnp.where(counted[slowest], moduli[slowest], 0)
        slope = _log_slope(poles[slowest], left[:, slowest], right[:, slowest])
        return cls(
            poles=poles,
            counted=counted,
            radius=with_value(radius, radius / ports.steps * jnp.sum(slope * loop.A)),
            output_radius=jnp.max(moduli, where=in_outputs, initial=0),
        )


def circle_width(dtype: DTypeLike) -> float:
    """How near the unit circle a pole is taken to lie on it."""
    return max(1e-7, 200 * float(jnp.finfo(dtype).eps))


def decays(radius: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether a radius is below one by more than rounding."""
    return radius < 1 - circle_width(radius.dtype)


def _log_slope(pole: Array, left: Array, right: Array) -> Float[Array, "n n"]:
    """Return the derivative of log |pole| in the matrix.

    Where poles merge, the eigenvectors turn orthogonal and the true derivative is infinite. A floor
    keeps its direction and makes it finite.
    """
    floor = jnp.finfo(pole.real.dtype).eps ** 0.75
    divisor = pole * jnp.vdot(left, right)
    size = jnp.abs(divisor)
    inverse = divisor.conj() / nonzero(size) / jnp.maximum(size, floor)
    return jnp.real(inverse * jnp.outer(left.conj(), right))
