"""Remove the part of a plant that its inputs cannot reach, or its outputs cannot see.

Shapes stay as they are: the hidden part is projected to zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import nonzero
from djmpc.solvers.linalg import row_norms


class System(NamedTuple):
    """x⁺ = A x + B w,  z = C x + D w."""

    A: Float[Array, "n n"]
    B: Float[Array, "n inputs"]
    C: Float[Array, "outputs n"]
    D: Float[Array, "outputs inputs"]

    def part(self, outputs: Array | np.ndarray, inputs: Array | np.ndarray) -> "System":
        """Return the system between the signals with these indices."""
        outputs = outputs.ravel()
        inputs = inputs.ravel()
        return System(self.A, self.B[:, inputs], self.C[outputs], self.D[outputs][:, inputs])

    def scaled(
        self, outputs: Float[Array, " outputs"], inputs: Float[Array, " inputs"]
    ) -> "System":
        """Return the system that multiplies its inputs, and then its outputs, by these."""
        D = jnp.outer(outputs, inputs) * self.D
        return System(self.A, self.B * inputs[None], outputs[:, None] * self.C, D)


def faintest(dtype: DTypeLike) -> float:
    """The coupling between signals of size one below which it is taken for rounding."""
    return 1e-9 if np.dtype(dtype) == np.float64 else 1e-6


def minimal(plant: System) -> System:
    """Return a plant with the same transfer function, in balanced states, whose other poles are 0.

    Its inputs and outputs should have sizes near one.
    """
    if len(plant.A) == 0:
        return plant
    plant = _balanced(plant)
    fixed = lax.stop_gradient(plant)
    reached = _onto_reach(fixed.A, fixed.B)
    kept = _onto_reach((reached @ fixed.A @ reached).T, (fixed.C @ reached).T)
    return System(kept @ plant.A @ kept, kept @ plant.B, plant.C @ kept, plant.D)


def _balanced(plant: System) -> System:
    """Scale each state so that it is as easy to move as to see. One that is not both is cut off."""
    A, B, C, _ = lax.stop_gradient(plant)
    reach = _largest_response(A, B)
    sight = _largest_response(A.T, C.T)
    matters = (reach > 0) & (sight > 0)
    size = jnp.sqrt(nonzero(reach)) / jnp.sqrt(nonzero(sight))
    to_new = jnp.where(matters, 1 / size, 0)[:, None]
    to_old = jnp.where(matters, size, 0)[None]
    return System(to_new * plant.A * to_old, to_new * plant.B, plant.C * to_old, plant.D)


def _largest_response(A: Array, B: Array) -> Float[Array, " n"]:
    """Return how far an impulse moves each state, short of an overflow."""

    def advance(response: Array, _: None) -> tuple[Array, Array]:
        following = A @ response
        growth = jnp.abs(following).max() / nonzero(jnp.abs(B).max())
        overflow = jnp.finfo(A.dtype).max ** 0.5
        return following / jnp.maximum(growth / overflow, 1), jnp.abs(response).max(axis=1)

    _, sizes = lax.scan(advance, B, length=len(A))
    return sizes.max(axis=0)


def _onto_reach(A: Float[Array, "n n"], B: Float[Array, "n m"]) -> Float[Array, "n n"]:
    """Return the projector onto the span of B, A B, A² B and so on, by Gram and Schmidt."""
    n, m = B.shape

    def take(i: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, candidates, count = found
        rest = candidates[i]
        for _ in range(2):  # The second pass restores the digits that the first one cancels.
            rest -= (basis @ rest) @ basis
        length = jnp.linalg.norm(rest)
        is_new = (length > faintest(A.dtype)) & (count < n)
        direction = jnp.where(is_new, rest / nonzero(length), 0)
        basis = basis.at[count].add(direction, mode="drop")
        candidates = candidates.at[m + count].add(A @ direction, mode="drop")
        return basis, candidates, count + is_new

    first = B.T / nonzero(row_norms(B.T))[:, None]
    start = jnp.zeros_like(A), jnp.vstack([first, jnp.zeros_like(A)]), jnp.zeros((), jnp.int32)
    basis, _, count = lax.fori_loop(0, n + m, take, start)
    return jnp.where(count == n, jnp.eye(n, dtype=A.dtype), basis.T @ basis)
