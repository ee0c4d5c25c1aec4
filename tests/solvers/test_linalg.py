import jax
import jax.numpy as jnp
import numpy as np
import pytest

from djmpc.solvers import linalg
from tests.helpers import central_difference


def gram(C):
    return C @ C.T


FUNCTIONS = {
    "cholesky": (lambda A: linalg.cholesky(gram(A))[0], lambda A: np.linalg.cholesky(gram(A))),
    "factor": (lambda A: gram(linalg.triangular_factor(A, 1e-12)[0]), gram),
    "compress": (lambda A: gram(linalg.compress(A)), gram),
    "qr": (lambda A: gram(linalg.qr(A.T)[0]), lambda A: np.linalg.pinv(A) @ A),
    "pinv": (lambda A: linalg.pinv(A, 1e-12), np.linalg.pinv),
    "solve": (
        lambda A: linalg.solve_lower(jnp.tril(A[:, :3]), A, transpose=True),
        lambda A: np.linalg.solve(np.tril(A[:, :3]).T, A),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_batched_values_and_two_derivatives_without_batched_lapack(name):
    ours, reference = FUNCTIONS[name]
    rng = np.random.default_rng(0)
    A, direction = rng.normal(size=(2, 2, 3, 5)) + 2 * np.eye(3, 5)
    gradient = jax.grad(lambda A: jnp.sin(ours(A)).sum())

    def everything(A, direction):
        return ours(A), *jax.jvp(gradient, (A,), (direction,))

    batched = jax.jit(jax.vmap(everything))
    values, gradients, curvatures = batched(A, direction)
    np.testing.assert_allclose(values, [reference(a) for a in A], atol=1e-12)
    slope = central_difference(lambda A: np.sin(reference(A)).sum(), A[1], direction[1])
    np.testing.assert_allclose(np.sum(gradients[1] * direction[1]), slope, rtol=1e-6)
    expected = central_difference(lambda A: batched(A, direction)[1], A, direction)
    np.testing.assert_allclose(curvatures, expected, rtol=1e-5, atol=1e-7)
    text = batched.lower(A, direction).as_text()
    assert 'num_batch_dims = "0"' in text or "@djmpc_" in text
    assert 'num_batch_dims = "1"' not in text


def test_derivatives_at_deficient_rank():
    rng = np.random.default_rng(1)
    left, (right, direction) = rng.normal(size=(4, 2)), rng.normal(size=(2, 2, 7))
    actual = jax.jvp(
        lambda R: linalg.pinv(gram(linalg.compress(left @ R)), 1e-10), (right,), (direction,)
    )
    expected = central_difference(lambda R: np.linalg.pinv(gram(left @ R), 1e-10), right, direction)
    np.testing.assert_allclose(actual[1], expected, rtol=1e-6, atol=1e-9)
