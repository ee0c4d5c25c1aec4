import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import djmpc

A, B = np.array([[1.05, 0.3], [-0.1, 0.8]]), np.array([[0.2], [0.7]])
PLANT, X0 = djmpc.plants.LinearPlant(A, B, np.eye(2)), np.array([1.0, -0.5])
Q, R, ORIGIN = np.diag([1.0, 2.0]), 0.5, djmpc.Reference()
COST = djmpc.QuadraticCost(Q, R)


def log(bound):
    keys = jax.random.split(jax.random.key(0))
    noise = djmpc.BoundedNoise(process=bound / np.sqrt(2))
    return djmpc.record(PLANT, djmpc.signals.uniform(25, key=keys[0]), noise=noise, key=keys[1])


def first_step(controller, x=X0):
    u, _, info = controller.step(controller.sense(controller.init(), x), ORIGIN)
    return u, info


def test_it_becomes_the_regulator_of_the_true_model_as_the_noise_vanishes():
    u, info = first_step(djmpc.MinMaxMPC(log(1e-6), COST, disturbance_bound=1e-6))
    P = solve_discrete_are(A, B, Q, R)
    np.testing.assert_allclose(info.details["cost_bound"], X0 @ P @ X0, rtol=1e-4)
    np.testing.assert_allclose(u, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A @ X0), rtol=1e-2)


def test_its_bound_equals_that_of_the_unscaled_lmi():
    data, bound = log(0.05), 0.05
    x, u, tau = np.asarray(data.y), np.asarray(data.u), cp.Variable(24, nonneg=True)
    H, L, gamma = cp.Variable((2, 2), symmetric=True), cp.Variable((1, 2)), cp.Variable()
    Pi = 0
    for i in range(24):
        side = np.c_[np.eye(5, 2), np.r_[x[i + 1], -x[i], -u[i]]]
        Pi += tau[i] * (side @ np.diag([bound**2, bound**2, -1]) @ side.T)
    both, Phi = cp.vstack([np.zeros((2, 2)), H, L]), cp.vstack([np.sqrt(R) * L, np.sqrt(Q) @ H])
    lmi = cp.bmat(
        [
            [Pi - np.eye(5, 2) @ H @ np.eye(2, 5), both, np.zeros((5, 3))],
            [both.T, -H, Phi.T],
            [np.zeros((3, 5)), Phi, -gamma * np.eye(3)],
        ]
    )
    constraints = [
        lmi << 0,
        cp.bmat([[np.ones((1, 1)), X0[None]], [X0[:, None], H]]) >> 0,
        cp.bmat([[H, L.T], [L, np.array([[0.4**2]])]]) >> 0,
    ]
    expected = cp.Problem(cp.Minimize(gamma), constraints).solve(cp.CLARABEL)
    controller = djmpc.MinMaxMPC(
        data, COST, disturbance_bound=bound, constraints=djmpc.InputBounds(-0.4, 5.0)
    )
    assert constraints[-1].dual_value.max() > 1e-2
    np.testing.assert_allclose(first_step(controller)[1].details["cost_bound"], expected, rtol=1e-5)


def test_the_loop_keeps_its_constraints_and_its_bound(tmp_path):
    limits = {"constraints": [djmpc.InputBounds(-0.4, 0.4)], "ellipsoid": [0.7, 0.5]}
    djmpc.save(djmpc.MinMaxMPC(log(0.05), COST, disturbance_bound=0.05, **limits), tmp_path / "c")
    controller = djmpc.load(tmp_path / "c")
    run = djmpc.simulate(PLANT, controller, ORIGIN, steps=25, x0=X0)
    stage = np.sum(run.y @ Q * run.y, axis=1) + R * run.u[:, 0] ** 2
    assert run.ok.all()
    assert np.all(np.cumsum(stage[::-1])[::-1] <= run.details["cost_bound"])
    assert np.max(run.y**2 @ np.array([0.7, 0.5])) <= 1
    assert np.abs(run.y[-1]).max() < 1e-2
    assert first_step(controller, 2 * X0)[1].status == djmpc.Status.infeasible
    assert first_step(controller, 0 * X0)[0] == 0
    assert controller.step(controller.init(), ORIGIN)[2].status == djmpc.Status.not_finite
    with pytest.raises(ValueError, match="has no derivative"):
        jax.grad(lambda x: first_step(controller, x)[0].sum())(X0)
    with pytest.raises(ValueError, match="to the origin"):
        djmpc.simulate(PLANT, controller, djmpc.Reference(y=1.0), steps=2)
    with pytest.raises(ValueError, match="D must be zero"):
        djmpc.simulate(djmpc.plants.LinearPlant(A, B, np.eye(2), B), controller, ORIGIN, steps=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disturbance_bound": 0.01}, "contradict"),
        ({"data": log(0.05)[:3]}, "undetermined"),
        ({"constraints": djmpc.InputBounds(0.0, 1.0)}, "strictly inside"),
        ({"constraints": djmpc.RateBounds(-1.0, 1.0)}, "cannot take RateBounds"),
        ({"cost": djmpc.QuadraticCost([1.0, 0.0], 1.0)}, "positive definite Q"),
        ({"cost": djmpc.QuadraticCost(1.0, 1.0, cross=[[0.6], [0.8]])}, "positive definite Q"),
        ({"cost": djmpc.QuadraticCost(Q, R, Q_final=Q)}, "infinite horizon"),
        ({"cost": djmpc.QuadraticCost([Q], R)}, "infinite horizon"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        djmpc.MinMaxMPC(**{"data": log(0.05), "cost": COST, "disturbance_bound": 0.05} | options)


def test_a_missing_state_is_predicted():
    controller = djmpc.MinMaxMPC(log(1e-6), COST, disturbance_bound=1e-6)
    noise = np.array([[0, 0], [np.nan, 0], [0, 9.9e37], [0, 0]])
    gappy, clean = (
        djmpc.simulate(PLANT, controller, ORIGIN, steps=4, x0=X0, noise=given)
        for given in (noise, np.zeros((4, 2)))
    )
    assert gappy.ok.all()
    np.testing.assert_array_equal(gappy.missing, noise != 0)
    np.testing.assert_allclose(gappy.u, clean.u, atol=1e-3)


def test_a_cross_term_gives_the_regulator_with_that_term():
    cross = np.array([[0.4], [-0.5]])
    cost = djmpc.QuadraticCost(Q, R, cross=cross)
    u, info = first_step(djmpc.MinMaxMPC(log(1e-6), cost, disturbance_bound=1e-6))
    P = solve_discrete_are(A, B, Q, R, s=cross)
    gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + cross.T)
    np.testing.assert_allclose(info.details["cost_bound"], X0 @ P @ X0, rtol=1e-4)
    np.testing.assert_allclose(u, -gain @ X0, rtol=1e-2)
