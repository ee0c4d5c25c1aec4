import jax
import numpy as np
import pytest

import djmpc
from tests.helpers import System, random_system

KEY = jax.random.key(0)
PULSES = np.vstack([np.eye(2), np.zeros((30, 2))])


def error(model, system):
    found, expected = (
        System(*map(np.asarray, matrices)).respond(PULSES)[0]
        for matrices in (jax.tree.leaves(model), system)
    )
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("noise", [0.0, 1e-3, 0.05])
def test_surrogates_have_the_plants_order_and_scatter_like_their_error(noise):
    for seed in range(100, 105):
        rng = np.random.default_rng(seed)
        system = random_system(rng)
        logs = [system.log(rng, 200, noise, offset=50.0)[0] for _ in range(2)]
        first, *others = djmpc.surrogates(logs, count=6, key=KEY)
        assert first.states == 3
        assert error(first, system) < noise + 1e-9
        if noise:
            scatter = np.mean([error(other, jax.tree.leaves(first)) for other in others])
            assert 0.3 < scatter / error(first, system) < 4


def test_a_drifting_sensor_seldom_leaves_a_slow_pole():
    slow = 0
    for seed in range(100, 110):
        rng = np.random.default_rng(seed)
        log, _ = random_system(rng, n=2, m=2, p=1, radius=0.7).log(rng, 400, noise=0.03)
        drift = 0.03 * np.cumsum(rng.normal(size=(400, 1)), axis=0)
        (model,) = djmpc.surrogates(djmpc.Trajectory(log.u, log.y + drift), count=1, key=KEY)
        slow += np.abs(np.linalg.eigvals(model.A)).max() > 0.9
    assert slow <= 2


def test_a_log_without_samples_to_fit_is_refused():
    with pytest.raises(ValueError, match="too few samples"):
        djmpc.surrogates(djmpc.Trajectory([1.0, 2.0], [0.0, 1.0]), key=KEY)
