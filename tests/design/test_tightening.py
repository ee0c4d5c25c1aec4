import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import djmpc
from djmpc.design.prediction_error import one_step_error
from djmpc.identification.one_step import OneStep
from tests.helpers import System, random_system

SYSTEM = System(
    np.array([[0.85, 0.4], [-0.4, 0.85]]),
    np.array([[0.1], [0.5]]),
    np.array([[1.0, 0]]),
    np.zeros((1, 1)),
)
PLANT, BOUND, KEY = SYSTEM.plant, 0.001, jax.random.key(0)
DATA = SYSTEM.log(np.random.default_rng(0), 300, noise=BOUND, amplitude=2.0)[0]
LIMITS = [djmpc.InputBounds(-2.0, 2.0), djmpc.OutputBounds(-1.0, 1.0)]
PLAIN = djmpc.MPC(
    djmpc.SPC(DATA, lag=2, horizon=8), djmpc.QuadraticCost(1.0, 0.01), constraints=LIMITS
)
REFERENCE = djmpc.Reference(y=1.2 * np.sign(np.sin(np.arange(60) / 6 + 0.1)))


def extreme(controller, key):
    noise = BOUND * jax.random.rademacher(key, (60, 1), float)
    return djmpc.simulate(PLANT, controller, REFERENCE, steps=60, noise=noise)


def study(experiment, controller, key=KEY):
    return djmpc.monte_carlo(eqx.Partial(experiment, controller), runs=256, key=key)


def test_no_violation_and_no_failed_solve_under_extreme_noise():
    assert np.mean(np.abs(study(extreme, PLAIN).y).max(axis=(1, 2)) > 1) > 0.9
    peaks = []
    for feedback in (True, False):
        runs = study(extreme, djmpc.tighten(PLAIN, BOUND, feedback=feedback))
        assert runs.ok.all()
        peaks.append(np.abs(runs.y).max())
    assert 0.5 < min(peaks) <= max(peaks) < 1
    last = [djmpc.tighten(PLAIN, BOUND, feedback=f).constraints[1].upper[-1] for f in (True, False)]
    assert last[0] > last[1]


@pytest.mark.parametrize("affine", [False, True])
def test_the_error_bound_covers_the_true_worst_case(affine):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        system, offset = random_system(rng, n=2, m=1, p=2), affine * np.array([3.0, -1.0])
        clean = system.log(rng, 150, offset=offset)[0]
        data = djmpc.Trajectory(clean.u, clean.y + 1e-3 * rng.choice([-1, 1], clean.y.shape))
        predictor = djmpc.SPC(data, lag=1, horizon=1, affine=affine)
        model, centre = OneStep.of(predictor), np.r_[0, offset, 0]
        bound = one_step_error(predictor, model, np.full(2, 1e-3), centre - 2, centre + 2)
        A, B, C, D = system
        past = C @ A @ np.linalg.inv(C)
        theta = np.hstack([C @ B - past @ D, past, D])
        at_centre = (theta - model.theta) @ centre + offset - past @ offset - model.offset
        worst = (
            np.abs(at_centre)
            + 2 * np.abs(theta - model.theta).sum(axis=1)
            + 1e-3 * (1 + np.abs(past).sum(axis=1))
        )
        assert np.all(bound >= worst * (1 - 1e-6))


@pytest.mark.parametrize(
    ("controller", "bound", "message"),
    [
        (
            PLAIN.replace(constraints=[LIMITS[0], djmpc.OutputBounds(-0.01, 0.01)]),
            BOUND,
            "tightened set is empty",
        ),
        (PLAIN, BOUND / 10, "contradict the noise bound"),
        (PLAIN, 1.0, "too large for these data"),
        (PLAIN.replace(constraints=LIMITS[1:]), BOUND, "bounded on both sides"),
    ],
)
def test_refusals(controller, bound, message):
    with pytest.raises(ValueError, match=message):
        djmpc.tighten(controller, bound)


def test_the_calibrated_rate_holds_on_fresh_runs():
    def uniform(controller, key):
        return djmpc.simulate(
            PLANT, controller, REFERENCE, steps=60, noise=djmpc.BoundedNoise(BOUND), key=key
        )

    soft = PLAIN.replace(constraints=[LIMITS[0], djmpc.Soft(LIMITS[1], 1e5)])
    found = djmpc.calibrate(soft, uniform, key=KEY, risk=0.2, confidence=0.99, runs=128)
    count = np.sum(
        np.abs(study(uniform, found.controller, jax.random.key(1)).y).max(axis=(1, 2)) > 1
    )
    assert 0 < count <= stats.binom.ppf(0.999, 256, 0.2)
    assert found.risk_bound <= 0.2
    with pytest.raises(ValueError, match="at least 459 runs"):
        djmpc.calibrate(soft, uniform, key=KEY, risk=0.01, runs=100)
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        djmpc.calibrate(soft, uniform, key=KEY, risk=1.0)
