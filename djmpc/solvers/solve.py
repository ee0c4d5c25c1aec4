"""One quadratic program, as a differentiable function."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from djmpc.arrays import Values, all_finite, as_finite, as_floats, is_concrete, precise
from djmpc.solvers.active_set import DEFAULT_SOLVER
from djmpc.solvers.bounds import check_ordered, ordered
from djmpc.solvers.interface import Solution, Solver
from djmpc.status import Status, first_failure, require


def solve_qp(
    P: Values,
    q: Values,
    G: Values,
    lower: Values,
    upper: Values,
    *,
    solver: Solver = DEFAULT_SOLVER,
) -> Solution:
    """Solve  min ½ xᵀ P x + qᵀ x  subject to  lower ≤ G x ≤ upper.

    The solution is differentiable in all five arrays, forward and reverse.

    Parameters
    ----------
    P, q
        Shapes `(n, n)` and `(n,)`. Only the symmetric part of P counts.
    G
        Shape `(m, n)`. Rows may be zero, repeated or dependent, and m may be 0.
    lower, upper
        Scalars or shape `(m,)`. Use ±inf for a missing side and equal values for an equality.

    Returns
    -------
    Solution
        With `.x`, `.status`, `.ok` and `.iterations`. After a failure `.x` is zero.

    Examples
    --------
    >>> solution = djmpc.solve_qp([[2.0]], [-4.0], [[1.0]], 0.0, 1.5)
    >>> print(solution.x, solution.ok)
    [1.5] True
    """
    P = as_finite(P, "P")
    q = as_finite(q, "q")
    G = as_finite(G, "G")
    _check_shapes(P, q, G)
    lower = as_floats(lower, "lower")
    upper = as_floats(upper, "upper")
    _check_bounds(lower, upper, rows=len(G))
    if is_concrete(P):
        _check_convex(np.asarray(P))
    return _solve(P, q, G, lower, upper, solver)


def _check_shapes(P: Array, q: Array, G: Array) -> None:
    n = q.size
    if n == 0 or q.shape != (n,) or P.shape != (n, n) or G.shape[1:] != (n,):
        raise ValueError(
            f"P, q and G have shapes {P.shape}, {q.shape} and {G.shape}, but must have "
            "(n, n), (n,) and (m, n). For no constraints, pass G with shape (0, n)."
        )


def _check_bounds(lower: Array, upper: Array, rows: int) -> None:
    allowed = [(), (rows,)]
    if lower.shape not in allowed or upper.shape not in allowed:
        raise ValueError(
            f"lower and upper have shapes {lower.shape} and {upper.shape}. "
            f"Give one number, or one for each of the {rows} rows of G."
        )
    check_ordered(lower, upper, "solve_qp")


def _check_convex(P: np.ndarray) -> None:
    eigenvalues = np.linalg.eigvalsh(P + P.T) / 2
    rounding = np.sqrt(np.finfo(P.dtype).eps) * np.abs(eigenvalues).max()
    if eigenvalues[0] < -rounding:
        raise ValueError(
            f"P has the negative eigenvalue {eigenvalues[0]:.3g}, so the problem is not convex. "
            "P must be positive semidefinite."
        )


@eqx.filter_jit
@precise
def _solve(P: Array, q: Array, G: Array, lower: Array, upper: Array, solver: Solver) -> Solution:
    dtype = P.dtype
    P = P.astype(dtype)  # Drops a weak type.
    q = q.astype(dtype)
    G = G.astype(dtype)
    lower = jnp.broadcast_to(lower.astype(dtype), len(G))
    upper = jnp.broadcast_to(upper.astype(dtype), len(G))
    if len(G) == 0:  # One row that never binds spares the solvers a special case.
        G = jnp.zeros((1, len(q)), dtype)
        upper = jnp.full(1, jnp.inf, dtype)
        lower = -upper

    status = first_failure(
        require(all_finite((P, q, G)), Status.not_finite),
        require(ordered(lower, upper).all(), Status.invalid_bounds),
    )
    valid = status == Status.solved
    solution = solver.solve_once(
        jnp.where(valid, (P + P.T) / 2, jnp.eye(len(q), dtype=dtype)),
        jnp.where(valid, q, 0),
        jnp.where(valid, G, 0),
        jnp.where(valid, lower, -jnp.inf),
        jnp.where(valid, upper, jnp.inf),
    )
    return Solution(solution.x, first_failure(status, solution.status), solution.iterations)
