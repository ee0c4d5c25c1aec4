import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import djmpc
from tests.analysis.oracle import Oracle
from tests.helpers import random_system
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


def failed(report):
    return [check.name for check in report.checks if not check.passed]


MOVES = djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(0.1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_radius_of_one_is_no_pass(dtype):
    for seed in range(3):
        u = np.random.default_rng(seed).uniform(-1, 1, 300)
        with jax.enable_x64(dtype == np.float64):
            data = djmpc.Trajectory(u, lfilter([0] * 6 + [0.1], [1, -0.9], u))
            report = djmpc.diagnose(djmpc.MPC(djmpc.SPC(data, lag=6, horizon=5), MOVES))
        assert not report.stable
        assert failed(report) == ["stability"]
        assert "dead time" in str(report)


def test_an_input_reference_without_effect_is_not_judged():
    system = random_system(np.random.default_rng(0), m=1, p=2)
    controller = djmpc.MPC(djmpc.StateSpace(system.plant, lag=2, horizon=8), MOVES)
    reachable = djmpc.Reference(y=system.steady([0.7]))
    assert djmpc.diagnose(controller, reachable).ok
    assert failed(djmpc.diagnose(controller, djmpc.Reference(y=[1.0, 1.0]))) == ["setpoint"]
    pulled = controller.replace(cost=djmpc.QuadraticCost(1.0, 0.1))
    assert failed(djmpc.diagnose(pulled, reachable)) == ["setpoint"]


@pytest.mark.parametrize("noise", [0.0, 0.002, 0.02])
def test_the_radius_from_the_log_alone_is_near_the_true_one(noise):
    for seed in range(100, 106):
        rng = np.random.default_rng(seed)
        system = random_system(rng, m=2, p=3, radius=rng.uniform(0.5, 1.0))
        data, _ = system.log(rng, 300, noise)
        controller = djmpc.MPC(djmpc.SPC(data, lag=2, horizon=6), djmpc.QuadraticCost(1.0, 1.0))
        found = djmpc.diagnose(controller).spectral_radius
        assert found == pytest.approx(Oracle(controller, system).radius, abs=5 * noise + 1e-7)


@pytest.mark.parametrize(("n", "m", "p", "lag"), [(3, 1, 2, 2), (4, 2, 2, 3), (2, 1, 1, 2)])
def test_the_least_horizon_is_the_lag_and_the_steps_that_reach_any_state(n, m, p, lag):
    system = random_system(np.random.default_rng(1), n=n, m=m, p=p, feedthrough=0)
    data, _ = system.log(np.random.default_rng(2), 150)
    least = lag + -(-n // m)
    target = djmpc.Reference(np.ones(m), system.steady(np.ones(m)))

    def controller(horizon, terminal):
        predictor = djmpc.NominalHankel(data, lag=lag, horizon=horizon)
        return djmpc.MPC(predictor, djmpc.QuadraticCost(1.0, 0.1), terminal=terminal)

    for horizon in (least - 1, least):
        fixed = controller(horizon, djmpc.TerminalEquality())
        assert fixed.plan(data, target).ok == (horizon == least)
        assert ("horizon" in failed(djmpc.diagnose(fixed))) == (horizon < least)

    free = djmpc.ArtificialEquilibrium(1e3)
    with pytest.raises(ValueError, match="too short for ArtificialEquilibrium"):
        controller(least, free)
    enough = controller(least + 1, free)
    assert djmpc.diagnose(enough).ok
    run = djmpc.simulate(system.plant, enough, target, steps=3000)
    np.testing.assert_allclose(run.y[-1], target.y, atol=1e-3)


def test_a_saved_controller_with_too_short_a_horizon_still_opens(tmp_path):
    system = random_system(np.random.default_rng(1), m=1, p=2)
    model = djmpc.StateSpace(system.plant, lag=2, horizon=5)
    controller = djmpc.MPC(model, djmpc.QuadraticCost(1.0, 0.1), terminal=djmpc.TerminalEquality())
    stuck = eqx.tree_at(lambda mpc: mpc.terminal, controller, djmpc.ArtificialEquilibrium(1.0))
    djmpc.save(stuck, tmp_path / "stuck")
    with pytest.warns(UserWarning, match="too short"):
        assert eqx.tree_equal(djmpc.load(tmp_path / "stuck"), stuck)
