"""Factorisations that are safe to batch, with derivatives that stay finite.

Batched LAPACK calls can deadlock, as `batching.py` explains. Under `vmap` the functions here
therefore factorise one matrix at a time on a CPU. The library uses no other factorisation on
traced values.

For small matrices the C kernel does the two that take the most time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from djmpc.arrays import precise
from djmpc.solvers.batching import loop_over_batch, one_at_a_time
from djmpc.solvers.kernel import factorisations as in_c
from djmpc.solvers.tolerances import rounding_error

_NO_TANGENT = np.zeros((), jax.dtypes.float0)

_cholesky = one_at_a_time(lambda P: jnp.linalg.cholesky(P, symmetrize_input=False))
_qr = one_at_a_time(lambda matrix: tuple(jnp.linalg.qr(matrix)))
_upper_factor = one_at_a_time(lambda matrix: jnp.linalg.qr(matrix, mode="r"))

svd = one_at_a_time(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
"""Return U, the singular values and Vᵀ. For values without a derivative only."""


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Like `jnp.diagonal`, as a strided slice, which compiles faster than its gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def row_norms(matrix: Float[Array, "rows n"]) -> Float[Array, " rows"]:
    """Return Euclidean norms, without a derivative: for scalings that results do not depend on."""
    return jnp.linalg.norm(lax.stop_gradient(matrix), axis=1)


def _substitution(*, transpose: bool) -> Callable[[Array, Array], Array]:
    """Return JAX's substitution, for which a batch that shares L is one call with more columns."""
    plain = functools.partial(solve_triangular, lower=True, trans=int(transpose))
    wrapped = custom_vmap(lambda L, b: plain(L, b))

    @wrapped.def_vmap
    def over_batch(size: int, batched: Sequence[bool], L: Array, b: Array) -> tuple[Array, bool]:
        L_is_batched, _ = batched
        if L_is_batched:
            return loop_over_batch(wrapped, plain, batched, (L, b))
        columns = jnp.moveaxis(b, 0, -1)
        solved = wrapped(L, columns.reshape(len(L), -1))
        return jnp.moveaxis(solved.reshape(columns.shape), -1, 0), True

    return wrapped


_SUBSTITUTE = {transpose: _substitution(transpose=transpose) for transpose in (False, True)}


def _substitute(L: Array, b: Array, *, transpose: bool) -> Array:
    in_jax = _SUBSTITUTE[transpose]
    if in_c.suits(L, b):
        return in_c.substitute(L, b, in_jax, transpose=transpose)
    return in_jax(L, b)


def solve_lower(L: Float[Array, "n n"], b: Array, *, transpose: bool = False) -> Array:
    """Return L⁻¹ b, or L⁻ᵀ b, for a lower triangular L."""
    fixed = lax.stop_gradient(L)
    return lax.custom_linear_solve(
        precise(lambda x: (L.T if transpose else L) @ x),
        b,
        solve=lambda _, b: _substitute(fixed, b, transpose=transpose),
        transpose_solve=lambda _, b: _substitute(fixed, b, transpose=not transpose),
    )


def solve_cholesky(L: Float[Array, "n n"], b: Array) -> Array:
    """Return (L Lᵀ)⁻¹ b for a lower triangular L."""
    return solve_lower(L, solve_lower(L, b), transpose=True)


def lower_factor(matrix: Float[Array, "rows k"], columns: int) -> Float[Array, "rows columns"]:
    """Return the leading columns of a lower triangular L with L Lᵀ = matrix matrixᵀ.

    L holds the rows in an orthonormal basis, of which the first vectors span the first rows. For
    values without a derivative only.
    """
    in_jax = functools.partial(_lower_factor_in_jax, columns=columns)
    if in_c.suits(matrix):
        return in_c.lower_factor(matrix, columns, in_jax)
    return in_jax(matrix)


def _lower_factor_in_jax(matrix: Array, columns: int) -> Array:
    if columns == min(matrix.shape):
        return _upper_factor(matrix.T).T
    Q, R = _qr(matrix[:columns].T)
    return jnp.vstack([R.T, jnp.matmul(matrix[columns:], Q, precision="highest")])


def _factor_tangent(L: Array, whitened: Array) -> Array:
    """Return dL, given L⁻¹ d(L Lᵀ) L⁻ᵀ."""
    lower_half = np.tri(len(L)) - np.eye(len(L)) / 2
    return L @ (whitened * lower_half.astype(L.dtype))


def _or_identity(L: Array, regular: Array) -> Array:
    return jnp.where(regular, L, jnp.eye(len(L), dtype=L.dtype))


@jax.custom_jvp
def cholesky(P: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """Return the lower Cholesky factor and whether P is definite; if not, the identity."""
    L = _cholesky(P)
    definite = jnp.all(diagonal(L) ** 2 > rounding_error(diagonal(P)))
    return _or_identity(L, definite), definite


@cholesky.defjvp
@precise
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (P,) = primals
    (dP,) = tangents
    L, definite = cholesky(P)
    symmetric = jnp.where(definite, dP + dP.T, 0) / 2
    dL = _factor_tangent(L, solve_lower(L, solve_lower(L, symmetric).T))
    return (L, definite), (dL, _NO_TANGENT)


@jax.custom_jvp
def triangular_factor(
    matrix: Float[Array, "rows k"], tolerance: Float[Array, " rows"] | float
) -> tuple[Float[Array, "rows rows"], Bool[Array, ""]]:
    """Return a lower triangular L with L Lᵀ = matrix matrixᵀ, and whether it is regular.

    It is not if a row is within `tolerance`, relatively, of the span of those above; L is then
    the identity. QR keeps twice the digits of a Cholesky factorisation of the product.
    """
    L = lower_factor(matrix, min(matrix.shape))
    regular = jnp.all(jnp.abs(diagonal(L)) > tolerance * row_norms(L))
    return _or_identity(L, regular), regular


@triangular_factor.defjvp
@precise
def _triangular_factor_jvp(
    primals: tuple[Array, Any], tangents: tuple[Array, Any]
) -> tuple[Any, Any]:
    A, tolerance = primals
    dA, _ = tangents
    L, regular = triangular_factor(A, tolerance)
    orthonormal = solve_lower(L, jnp.where(regular, A, 0))
    half = solve_lower(L, dA @ orthonormal.T)
    dL = _factor_tangent(L, half + half.T)
    return (L, regular), (dL, _NO_TANGENT)


@jax.custom_jvp
def qr(matrix: Float[Array, "rows k"]) -> tuple[Float[Array, "rows k"], Float[Array, "k k"]]:
    """Return Q and R of a tall matrix. The derivative needs full column rank."""
    return _qr(matrix)


@qr.defjvp
@precise
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (A,) = primals
    (dA,) = tangents
    Q, R = qr(A)
    scaled = solve_lower(R.T, dA.T).T
    inner = Q.T @ scaled
    upper = jnp.triu(inner) + jnp.tril(inner, -1).T
    dQ = scaled - Q @ upper
    dR = upper @ R
    return (Q, R), (dQ, dR)


def solve_square(matrix: Float[Array, "n n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return matrix⁻¹ b."""
    if len(b) == 1:
        return b / matrix[0]
    Q, R = qr(matrix)
    return solve_lower(R.T, jnp.matmul(b, Q, precision="highest"), transpose=True)


@jax.custom_jvp
def compress(matrix: Float[Array, "rows columns"]) -> Float[Array, "rows rows"]:
    """Return a square C with C Cᵀ = H Hᵀ. Its derivative is right for functions of C Cᵀ alone."""
    return lower_factor(matrix, min(matrix.shape))


@compress.defjvp
@precise
def _compress_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (H,) = primals
    (dH,) = tangents
    # dC = dH Q is not triangular, but unlike QR's own derivative it is finite at any rank.
    Q, R = qr(H.T)
    return R.T, dH @ Q


@jax.custom_jvp
def pinv(
    matrix: Float[Array, "rows k"], tolerance: Float[Array, ""] | float
) -> Float[Array, "k rows"]:
    """Return the pseudo-inverse, with the derivative that holds while the rank stays the same."""
    U, values, Vt = svd(matrix)
    kept = values > tolerance * values[0]
    return (Vt.T * jnp.where(kept, 1 / values, 0)[None]) @ U.T


@pinv.defjvp
@precise
def _pinv_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    A, tolerance = primals
    dA, _ = tangents
    X = pinv(A, tolerance)
    # Golub and Pereyra (1973), bracketed so that a wide A never meets a square of its width.
    outside = X.T @ X @ dA
    turned = dA @ X
    left = X @ (turned.T @ (jnp.eye(len(A), dtype=A.dtype) - A @ X) - turned)
    return X, left + outside.T - X @ (A @ outside.T)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def truncate(matrix: Float[Array, "rows k"], rank: int) -> Float[Array, "rows k"]:
    """Return the nearest matrix of this rank. Its derivative needs only a gap at that rank."""
    U, _, _ = svd(matrix)
    kept = U[:, :rank]
    return kept @ (kept.T @ matrix)


@truncate.defjvp
@precise
def _truncate_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (A,) = primals
    (dA,) = tangents
    rows, columns = A.shape
    missing = max(rows - columns, 0)  # With zero columns for these, U is square.
    U, values, _ = svd(jnp.pad(A, ((0, 0), (0, missing))))
    kept = U[:, :rank]
    dropped = U[:, rank:]
    gaps = values[None, :rank] ** 2 - values[rank:, None] ** 2
    turn = dropped.T @ (dA @ A.T + A @ dA.T) @ kept * jnp.where(gaps > 0, 1 / gaps, 0)
    change = dropped @ turn @ kept.T
    nearest = kept @ (kept.T @ A)
    tangent = kept @ (kept.T @ dA) + (change + change.T) @ A
    return nearest, tangent
