import numpy as np
import pytest

from djmpc.identification.order import estimate_order
from tests.helpers import random_system


@pytest.mark.parametrize(("n", "p", "lag"), [(3, 1, 3), (5, 2, 3), (2, 3, 1)])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_order_and_lag(n, p, lag, noise):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        data = random_system(rng, n=n, p=p).log(rng, 1000, noise=noise, offset=3.0)[0]
        assert estimate_order(data) == (n, lag, noise == 0)
