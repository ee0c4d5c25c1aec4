"""The kernel's counterparts of the functions in `search.py`."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct
from jaxtyping import Array, Float

from djmpc.solvers import search as reference
from djmpc.solvers.kernel.primitive import COUNT, call_kernel
from djmpc.solvers.kernel.tables import Counts, Tables
from djmpc.solvers.linalg import solve_cholesky, triangular_factor
from djmpc.solvers.reduction import Reduced
from djmpc.solvers.search import Found
from djmpc.solvers.working_set import WorkingSet
from djmpc.status import Status


def search(
    factors: Reduced, theta: Float[Array, " t"], limit: int, start: WorkingSet
) -> tuple[WorkingSet, Found]:
    """Return the next warm start and the solution. No argument may have a derivative."""
    counts = Counts.of(factors, limit)
    dtype = factors.lower.dtype
    x = ShapeDtypeStruct((counts.outputs,), dtype)
    side = ShapeDtypeStruct((counts.rows,), np.int8)
    return call_kernel(
        "solve",
        inputs=(Tables.of(factors, counts), theta),
        state=start,
        results=Found._make((x, side, Status.solved, COUNT)),
        workspace=ShapeDtypeStruct((counts.workspace(members=1),), dtype),
        reference=eqx.Partial(reference.search, factors, theta, limit),
    )


def apply_inverse(counts: Counts, M: Float[Array, "m n"], side: Array, b: Array) -> Array:
    """Solve M Mᵀ z = b on the active rows, with a new factorisation of them."""
    rows, variables = M.shape
    _, (z, _) = call_kernel(
        "multipliers",
        inputs=(np.array(counts, np.int32), M, side, b),
        state=(),
        results=(b, COUNT),
        workspace=ShapeDtypeStruct((variables * (variables + 6) + rows,), M.dtype),
        reference=eqx.Partial(_apply_inverse_in_jax, M, side, b),
    )
    return z


def _apply_inverse_in_jax(
    M: Array, side: Array, b: Array, state: tuple[()]
) -> tuple[tuple[()], tuple[Array, Array]]:
    active = side != 0
    others = jnp.diag(~active).astype(M.dtype)
    L, _ = triangular_factor(jnp.hstack([jnp.where(active[:, None], M, 0), others]), 0.0)
    z = solve_cholesky(L, b)
    return state, (z, jnp.sum(active, dtype=jnp.int32))
