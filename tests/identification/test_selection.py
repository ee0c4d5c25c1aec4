import numpy as np
import pytest

import djmpc
from tests.helpers import random_system
from tests.studies.test_simulation import PLANT, REFERENCE, workload_a


def test_exact_data_give_the_true_lag():
    rng = np.random.default_rng(0)
    data = random_system(rng, n=3, p=1).log(rng, 300)[0]
    assert djmpc.select_predictor(data, horizon=5).predictor.lag == 3
    with pytest.raises(ValueError, match="too few samples to validate"):
        djmpc.select_predictor(data[:30], horizon=10)


def test_the_choice_controls_the_four_tank_near_its_optimum():
    rng = np.random.default_rng(1)
    for _ in range(3):
        data = djmpc.record(
            PLANT, rng.uniform(-1, 1, (400, 2)), noise=rng.uniform(-2e-3, 2e-3, (400, 2))
        )
        predictor = djmpc.select_predictor(data, horizon=30, Q=3.0, lags=[1, 4]).predictor
        run = djmpc.simulate(PLANT, workload_a().replace(predictor=predictor), REFERENCE, steps=300)
        assert predictor.lag == 4
        assert run.cost(3.0, 1e-4) < 1.1 * 17.10
