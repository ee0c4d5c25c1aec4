"""Linear time-invariant plants."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_finite, precise
from djmpc.plants.interface import Plant
from djmpc.solvers.linalg import solve_square


class LinearPlant(Plant):
    """x⁺ = A x + B u,  y = C x + D u,  in discrete time. D is zero if it is left out."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"]

    def __init__(self, A: Values, B: Values, C: Values, D: Values | None = None) -> None:
        self.A = as_finite(A, "A")
        self.B = as_finite(B, "B")
        self.C = as_finite(C, "C")
        _check_shapes(self.A, self.B, self.C)

        shape = (self.outputs, self.inputs)
        if D is None:
            D = np.zeros(shape, self.A.dtype)
        self.D = as_finite(D, "D")
        if self.D.shape != shape:
            raise ValueError(
                f"D has shape {self.D.shape}, but must have (outputs, inputs) = {shape}."
            )

    @property
    def states(self) -> int:
        return self.A.shape[-1]

    @property
    def inputs(self) -> int:
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        return self.C.shape[-2]

    @precise
    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        system = jnp.block([[self.A, self.B], [self.C, self.D]])
        both = system @ jnp.concatenate([x, u])
        return both[: self.states], both[self.states :]

    @precise
    def steady_output(self, u: Values) -> Float[Array, " p"]:
        """Return the output at which the plant rests under the constant input `u`.

        The plant must have no integrator.
        """
        u = jnp.broadcast_to(as_finite(u, "u"), self.inputs).astype(self.A.dtype)
        x = solve_square(jnp.eye(self.states, dtype=self.A.dtype) - self.A, self.B @ u)
        _, y = self.step(x, u)
        return y


def _check_shapes(A: Array, B: Array, C: Array) -> None:
    all_matrices = A.ndim == B.ndim == C.ndim == 2
    if not (all_matrices and A.shape[0] == A.shape[1] == B.shape[0] == C.shape[1]):
        shapes = (A.shape, B.shape, C.shape)
        raise ValueError(f"A, B and C have shapes {shapes}, but must have (n, n), (n, m), (p, n).")
