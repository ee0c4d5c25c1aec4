"""A reduced problem as the kernel reads it: the structs of `active_set.h`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from djmpc.solvers.reduction import Reduced
from djmpc.solvers.tolerances import tolerances
from djmpc.status import Status


class Counts(NamedTuple):
    """The sizes of a problem."""

    parameters: int
    variables: int
    rows: int
    outputs: int
    equalities: int
    iteration_limit: int
    triangular: bool

    @classmethod
    def of(cls, factors: Reduced, iteration_limit: int) -> "Counts":
        """Read the sizes off a problem."""
        rows, variables = factors.rows.of_x.shape
        outputs, parameters = factors.outputs.of_theta.shape
        return cls(
            parameters=parameters,
            variables=variables,
            rows=rows,
            outputs=outputs,
            equalities=len(factors.equalities.residual),
            iteration_limit=min(iteration_limit, 2**30),  # Two attempts must fit an int32.
            triangular=factors.triangular,
        )

    def workspace(self, members: int) -> int:
        """The entries that the kernel needs to work on this many parameters at once."""
        each = self.parameters + self.rows + self.outputs + self.equalities
        return members * each + 7 * self.rows + 6 * self.variables + self.parameters + self.outputs


class Tables(NamedTuple):
    """The arrays of a problem, in the kernel's order."""

    counts: Int[np.ndarray, " 7"]
    tolerances: Float[np.ndarray, " 5"]
    status: Status
    shortcuts: Int[Array, " 2"]
    scale: Float[Array, " m"]
    of_theta: Float[Array, "t affine"]
    rows: Float[Array, "m n"]
    columns: Float[Array, "n m"]
    outputs: Float[Array, "n outputs"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    sizes: Float[Array, "t m"]
    movable: Float[Array, " m"]
    extent: Float[Array, ""]
    equality_size: Float[Array, " t"]

    @classmethod
    def of(cls, factors: Reduced, counts: Counts) -> "Tables":
        """Collect the arrays. Nothing is computed, so a loop may call this every sample."""
        dtype = factors.lower.dtype
        transposed = factors.transposed
        return cls(
            counts=np.array(counts, np.int32),
            tolerances=np.array(tolerances(dtype), dtype),
            status=factors.status,
            shortcuts=transposed.shortcuts,
            scale=transposed.scale,
            of_theta=transposed.of_theta,
            rows=factors.rows.of_x,
            columns=transposed.rows,
            outputs=transposed.outputs,
            lower=factors.lower,
            upper=factors.upper,
            sizes=transposed.sizes,
            movable=transposed.movable,
            extent=factors.extent,
            equality_size=factors.equalities.size,
        )
