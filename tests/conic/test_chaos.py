import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import sqrtm

import djmpc
from tests.disturbed import DELAYED, DELAYED_PLANT, REST, WIDE, template
from tests.literal import hankel

RNG = np.random.default_rng(0)
DATA, W = WIDE.log(RNG, 45, 0.3)
PAST, COVARIANCE = WIDE.log(RNG, 2, 0.1)[0], 1e-3 * np.array([[2.0, 0.5], [0.5, 1.0]])
HORIZON, TARGET, RISK = 4, np.array([1.0, 0.2]), 0.1
UPPER = np.c_[0.5, 9.0]
BOUNDS = [djmpc.InputBounds(-9.0, 0.8), djmpc.OutputBounds(-9.0, UPPER[0])]


def solved(gaussian):
    controller = djmpc.PolynomialChaosMPC(
        template(DATA, W, HORIZON, BOUNDS), risk=RISK, covariance=COVARIANCE, gaussian=gaussian
    )
    return controller, controller.plan(PAST, djmpc.Reference(y=TARGET))


def test_mean_and_variance_equal_those_through_the_true_model():
    found, zeros = solved(gaussian=False)[1], np.zeros((HORIZON, 2))
    np.testing.assert_allclose(found.y, WIDE.respond(found.u, zeros, PAST.u, PAST.y), atol=1e-10)
    kicks = np.kron(np.eye(HORIZON), sqrtm(COVARIANCE)).reshape(-1, HORIZON, 2)
    inputs = np.moveaxis(np.asarray(found.u_coefficients), -1, 0)
    variance = sum(WIDE.respond(u, w) ** 2 for u, w in zip(inputs, kicks, strict=True))
    np.testing.assert_allclose(found.y_variance, variance, rtol=1e-9)
    for step in range(HORIZON):
        assert not found.u_coefficients[step, :, 2 * step :].any()
    assert found.u_variance[1:].min() > 1e-6


@pytest.mark.parametrize("gaussian", [True, False])
def test_it_equals_the_literal_problem_on_hankel_matrices(gaussian):
    """It takes the terminal covariance as given. The set for the final mean is slack here."""
    controller, found = solved(gaussian)
    whiten = np.linalg.inv(sqrtm(controller.blueprint.result.covariance))
    Hu, Hy, Hw = (hankel(s, 2 + HORIZON) for s in (DATA.u, DATA.y, W))
    g, first = cp.Variable((Hu.shape[1], 1 + 2 * HORIZON)), np.eye(1, 1 + 2 * HORIZON)
    u, y, factor = Hu[2:] @ g, Hy[4:] @ g, stats.norm.isf(RISK) if gaussian else 3
    germs = np.kron(np.eye(HORIZON), sqrtm(COVARIANCE))
    constraints = [
        Hu[:2] @ g == np.reshape(PAST.u, (-1, 1)) @ first,
        Hy[:4] @ g == np.reshape(PAST.y, (-1, 1)) @ first,
        Hw[4:] @ g == np.c_[np.zeros(2 * HORIZON), germs],
        *(u[k, 1 + 2 * k :] == 0 for k in range(HORIZON)),
        cp.sigma_max(whiten @ cp.vstack([u[-2:], y[-4:]])[:, 1:]) <= 1,
        u[:, 0] + factor * cp.norm(u[:, 1:], axis=1) <= 0.8,
        y[::2, 0] + factor * cp.norm(y[::2, 1:], axis=1) <= 0.5,
    ]
    cost = cp.sum_squares(y - np.tile(TARGET, HORIZON)[:, None] @ first) + 0.01 * cp.sum_squares(u)
    value = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    assert constraints[-1].dual_value.max() > 0.1
    np.testing.assert_allclose(found.cost, value, rtol=1e-6)
    np.testing.assert_allclose(found.u[:, 0], u.value[:, 0], atol=1e-4)


def test_the_backup_carries_the_loop_through_a_disturbance_that_makes_it_infeasible():
    data, w = DELAYED.log(np.random.default_rng(1), 60, 0.05)
    controller = djmpc.PolynomialChaosMPC(template(data, w), risk=RISK, gaussian=True)
    reference, kicks = djmpc.Reference(y=1.2), np.zeros((14, 1))
    kicks[5] = 1.5
    state, u, backups = controller.init(REST), np.zeros((0, 1)), []
    for t in range(len(kicks)):
        now, state, info = controller.step(state, reference)
        u = np.vstack([u, now])
        y = DELAYED.respond(u, kicks[: t + 1])
        state = controller.observe(state, now, y[-1])
        assert info.ok
        backups.append(bool(info.details["backup"]))
        if t == 5:
            assert not controller.plan(djmpc.Trajectory(u, y), reference).ok
    assert backups[:7] == 6 * [False] + [True]
    assert not backups[-1]
    assert u[6, 0] < -1
    assert 0.8 < y[-1, 0] < 1


def test_it_runs_in_a_batch_is_saved_and_refuses_a_gradient(tmp_path):
    data, _ = DELAYED.log(np.random.default_rng(2), 200, 0.05)
    controller = djmpc.PolynomialChaosMPC(template(data), risk=0.2)
    djmpc.save(controller, tmp_path / "c")

    def run(key, target=1.2, controller=controller):
        settings = {"steps": 5, "noise": djmpc.BoundedNoise(process=[0.05, 0]), "key": key}
        return djmpc.simulate(DELAYED_PLANT, controller, djmpc.Reference(y=target), **settings)

    runs = djmpc.monte_carlo(run, runs=8, key=(key := jax.random.key(0)))
    again = run(jax.random.fold_in(key, 6), controller=djmpc.load(tmp_path / "c"))
    assert runs.ok.all()
    np.testing.assert_allclose(runs.y[6], again.y, atol=1e-5)
    with pytest.raises(ValueError, match="has no derivative"):
        jax.grad(lambda target: run(key, target).y.sum())(1.0)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda c: djmpc.PolynomialChaosMPC(template(data), risk=0.2, covariance=c))(1.0)
    lost = controller.init(eqx.tree_at(lambda past: past.y, REST, REST.y * np.nan))
    u, _, info = controller.step(lost, djmpc.Reference(y=1.0))
    assert info.status == djmpc.Status.not_finite
    assert np.isfinite(u).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 1.0}, "strictly between"),
        ({"risk": 0.7, "gaussian": True}, "not convex"),
        ({"risk": 0.1, "covariance": -1.0}, "semidefinite"),
        ({"risk": 0.1, "covariance": 0.0}, "are zero"),
        ({"risk": 0.1, "covariance": 100.0}, "set is empty"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        djmpc.PolynomialChaosMPC(template(DATA, W, HORIZON, BOUNDS), **options)


def test_a_missing_output_is_its_mean():
    controller, plan = solved(gaussian=True)
    reference = djmpc.Reference(y=TARGET)
    u, state, _ = controller.step(controller.init(PAST), reference)
    gappy = controller.observe(state, u, [None, 9.9e37])
    assert controller.missing(gappy).all()
    u_next, _, info = controller.step(gappy, reference)
    expected, _, _ = controller.step(controller.observe(state, u, plan.y[0]), reference)
    assert info.ok
    np.testing.assert_allclose(u_next, expected, atol=1e-5)
