"""Linear time-invariant plants."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_finite, as_floats, precise
from djmpc.plants.interface import Plant
from djmpc.solvers.linalg import solve_square


class LinearPlant(Plant):
    """x⁺ = A x + B u,  y = C x + D u,  in discrete time. D is zero if it is left out."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"]

    def __init__(self, A: Values, B: Values, C: Values, D: Values | None = None) -> None:
        self.A, self.B, self.C = as_finite(A, "A"), as_finite(B, "B"), as_finite(C, "C")
        shapes = self.A.shape, self.B.shape, self.C.shape
        if {len(shape) for shape in shapes} != {2} or not (
            shapes[0][0] == shapes[0][1] == shapes[1][0] == shapes[2][1]
        ):
            raise ValueError(
                f"A, B and C have shapes {shapes}, but must have (n, n), (n, m), (p, n)."
            )
        shape = self.outputs, self.inputs
        self.D = as_floats(np.zeros(shape, self.A.dtype), "D") if D is None else as_finite(D, "D")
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
        both = jnp.block([[self.A, self.B], [self.C, self.D]]) @ jnp.concatenate([x, u])
        return both[: self.states], both[self.states :]

    @precise
    def steady_output(self, u: Values) -> Float[Array, " p"]:
        """Return the output at which the plant rests under the constant input `u`.

        The plant must have no integrator.
        """
        u = jnp.broadcast_to(as_finite(u, "u"), self.inputs).astype(self.A.dtype)
        x = solve_square(jnp.eye(self.states, dtype=self.A.dtype) - self.A, self.B @ u)
        return self.step(x, u)[1]
