import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc.data.hankel import hankel_factor
from tests import literal
from tests.helpers import central_difference


def test_several_experiments_stand_side_by_side():
    rng = np.random.default_rng(0)
    data = [djmpc.Trajectory(rng.normal(size=(n, 2)), rng.normal(size=(n, 3))) for n in (9, 4)]
    expected = np.block([[literal.hankel(getattr(d, s), 4) for d in data] for s in "uy"])
    np.testing.assert_array_equal(djmpc.hankel(data, 4), expected)
    with pytest.raises(ValueError, match="needs 5 samples"):
        djmpc.hankel(data, 5)


@pytest.mark.parametrize("samples", [20, 500, 5000])
def test_compression_keeps_the_gram_matrix_and_its_derivative(samples):
    signal, direction = np.random.default_rng(1).normal(size=(2, samples, 2))

    def ours(signal):
        factor = hankel_factor([[signal]], 3, affine=True)
        assert factor.shape[1] <= 4 * 7
        return factor @ factor.T

    def expected(signal):
        H = np.vstack([np.ones(samples - 2), literal.hankel(signal, 3)])
        return H @ H.T

    np.testing.assert_allclose(ours(signal), expected(signal), atol=1e-10)
    gradient = jax.grad(lambda s: jnp.sum(ours(s) ** 2))(signal)
    slope = central_difference(lambda s: np.sum(expected(s) ** 2), signal, direction)
    np.testing.assert_allclose(np.sum(gradient * direction), slope, rtol=1e-6)
