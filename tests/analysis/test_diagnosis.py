import jax
import numpy as np
import pytest

import djmpc
from tests.studies.test_simulation import PLANT, REFERENCE, workload_a


def test_the_four_tank_is_flagged_before_any_simulation():
    flagged = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = djmpc.record(
            PLANT, rng.uniform(-1, 1, (400, 2)), noise=rng.uniform(-2e-3, 2e-3, (400, 2))
        )
        good = workload_a(data)
        bad = good.replace(terminal=None, constraints=[])
        assert (report := djmpc.diagnose(good, REFERENCE)).ok, report
        report = djmpc.diagnose(bad, REFERENCE)
        y = djmpc.simulate(PLANT, bad, djmpc.Reference(), steps=600, x0=1.0).y
        growth = (np.linalg.norm(y[-1]) / np.linalg.norm(y[-101])) ** 0.01
        assert djmpc.diagnose(bad, plant=PLANT).spectral_radius == pytest.approx(growth, abs=1e-5)
        assert report.spectral_radius == pytest.approx(growth, abs=2e-3)
        assert str(report).startswith("Needs attention: stability.") == (growth > 1)
        flagged += not report.stable
    assert flagged >= 6
    assert "time-invariant" in str(report).split("Assumed, not checked")[1]
    assert "FAIL setpoint" in str(djmpc.diagnose(good, djmpc.Reference(1.0, [0.3, 0.77])))


@pytest.mark.parametrize(
    "changes",
    [
        {"steps_per_solve": 4},
        {
            "predictor": djmpc.OffsetFree(workload_a().predictor),
            "terminal": djmpc.ArtificialEquilibrium(100.0),
        },
    ],
)
def test_the_radius_of_an_n_step_and_an_offset_free_loop(changes):
    controller = workload_a().replace(constraints=[], **changes)
    y = djmpc.simulate(PLANT, controller, djmpc.Reference(), steps=1200, x0=1.0).y
    rate = (np.linalg.norm(y[-1]) / np.linalg.norm(y[-201])) ** 0.005
    assert djmpc.diagnose(controller, plant=PLANT).spectral_radius == pytest.approx(rate, abs=1e-4)


def test_a_short_horizon_destabilises_and_a_long_one_does_not():
    data = djmpc.record(PLANT, np.random.default_rng(0).uniform(-1, 1, (500, 2)))
    for horizon, stable in ((10, False), (120, True)):
        controller = djmpc.MPC(
            djmpc.NominalHankel(data, lag=2, horizon=horizon), djmpc.QuadraticCost(3.0, 1e-4)
        )
        report = djmpc.diagnose(controller)
        assert (report.stable, report.order, report.lag) == (stable, 4, 2)
        u = djmpc.simulate(PLANT, controller, djmpc.Reference(), steps=400, x0=1.0).u
        assert (np.abs(u[-1]).max() < np.abs(u[100]).max()) == stable


def test_the_error_shrinks_with_the_noise_and_with_stronger_excitation():
    def error(p, key):
        keys, noise = jax.random.split(key, 3), djmpc.BoundedNoise(p["noise"])
        data = djmpc.record(
            PLANT,
            p["amplitude"] * djmpc.signals.uniform(400, 2, key=keys[0]),
            noise=noise,
            key=keys[1],
        )
        predictor = djmpc.RobustHankel(data, lag=4, horizon=30, **djmpc.robust_weights(p["noise"]))
        controller = workload_a().replace(predictor=predictor, steps_per_solve=4)
        run = djmpc.simulate(PLANT, controller, REFERENCE, steps=800, noise=noise, key=keys[2])
        return abs(run.y - run.y_reference)[-100:].max()

    grid = {"noise": np.logspace(-6, -2, 5), "amplitude": [1.0, 4.0]}
    errors = np.median(djmpc.sweep(error, grid, runs=8, key=jax.random.key(0)), axis=-1)
    assert np.all(errors[1:] > 3 * errors[:-1])
    assert np.all(errors[:, 1] < errors[:, 0])
    assert errors[0, 0] < 1e-4
